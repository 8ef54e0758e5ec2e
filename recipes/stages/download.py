"""Getting one distfile from the distdir or a site, and checking it against distinfo."""

import ftplib
import hashlib
import http.client
import os
import shutil
import tempfile
import time
import urllib.error
import urllib.parse
import urllib.request
from contextlib import suppress
from typing import IO

from protocol import limits
from protocol.client import Client
from protocol.diagnostics import Code, Problem, quote, show
from recipes import keys
from recipes.scratch import scratch
from recipes.stages.spec import Distfile

_SCHEMES = ("http", "https", "ftp")
_PAUSES = (0, 0.3, 1.5)  # before each try at one site
_CHUNK = 1 << 18
_PROGRESS_SECONDS = 3
_NETWORK = (OSError, http.client.HTTPException, ftplib.Error, EOFError, ValueError)
_TRANSIENT = (TimeoutError, ConnectionResetError, http.client.IncompleteRead)


class _Miss(Exception):
    """The reason why one place did not give the file. A transient one is worth another try."""

    def __init__(self, why: str, transient: bool = False, mismatch: bool = False) -> None:
        self.why, self.transient, self.mismatch = why, transient, mismatch


def require_checksum(file: Distfile) -> None:
    """Raise a Problem if distinfo has no SHA-256 for the file."""
    if file.sha256 is None:
        message = f"distinfo has no SHA256 for {quote(file.name)}"
        raise Problem(Code.E_CHECKSUM_MISSING, message, "for a dport, run `dports makesum`")


def mismatch(file: Distfile, stream: IO[bytes]) -> str:
    """Return how a stream differs from distinfo, or the empty string. It is left at its start."""
    size, sha256 = measure(stream)
    if file.size not in (None, size):
        return f"it has {size:,} bytes, and distinfo says {file.size:,}"
    if file.sha256 not in (None, sha256):
        return f"its SHA-256 is {sha256}, and distinfo says {file.sha256}"
    return ""


def measure(stream: IO[bytes]) -> tuple[int, str]:
    """Return a stream's size and SHA-256, and leave it at its start."""
    stream.seek(0)
    sha256 = hashlib.sha256()
    while chunk := stream.read(_CHUNK):
        sha256.update(chunk)
    size = stream.tell()
    stream.seek(0)
    return size, sha256.hexdigest()


def obtain(client: Client, file: Distfile) -> IO[bytes]:
    """Return an open stream of a distfile that agrees with all that is known of it.

    This blocks, so call it in a thread. The caller closes the stream. If the file cannot be had, it
    raises a Problem, which must not be cached.
    """
    advice, misses = client.advice, list[tuple[str, _Miss]]()
    # Only a checksum can tell whether a file of that name outside DIST_SUBDIR is the same one.
    basename = os.path.basename(file.name)
    names = [file.name, basename] if file.sha256 and basename != file.name else [file.name]
    for name in names:
        if advice.distdir and os.path.isfile(path := os.path.join(advice.distdir, name)):
            stream = open(path, "rb")  # noqa: SIM115
            if not (why := mismatch(file, stream)):
                return stream
            stream.close()
            if name == file.name:
                misses.append((show(path), _Miss(why, mismatch=True)))
    mirrored = [f"{m.rstrip('/')}/{urllib.parse.quote(n)}" for m in advice.mirrors for n in names]
    for url in [] if advice.offline else mirrored or file.urls:
        try:
            return _from_site(client, file, url)
        except _Miss as miss:
            misses.append((_site(url), miss))
    if advice.distdir and not os.path.isdir(advice.distdir):
        misses.insert(0, (show(advice.distdir), _Miss("there is no such directory")))
    raise _failure(file, misses, advice.offline)


def _site(url: str) -> str:
    """Return a URL as it may be shown: without a password, a query or the file's name."""
    scheme, _, rest = url.partition("://")
    host, _, path = rest.partition("/")
    return f"{scheme}://{host.rpartition('@')[2]}/{os.path.dirname(path.partition('?')[0])}"


def _failure(file: Distfile, misses: list[tuple[str, _Miss]], offline: bool) -> Problem:
    tried = "".join(f"\n    | {place}: {miss.why}" for place, miss in misses)
    if any(miss.mismatch for _, miss in misses):
        remedy = "delete a bad copy. If the release was replaced, review it, and update distinfo"
        message = f"{quote(file.name)} does not match distinfo{tried}"
        return Problem(Code.E_CHECKSUM_MISMATCH, message, remedy)
    why = "it is not in a --distdir, and --offline was given" if offline else "it has no site"
    remedy = "put it in a --distdir, or name a --mirror that has it; nothing was cached"
    message = f"cannot fetch {quote(file.name)}{tried or f': {why}'}"
    return Problem(Code.E_FETCH_FAILED, message, remedy)


def _from_site(client: Client, file: Distfile, url: str) -> IO[bytes]:
    """Download and check a file, trying again after a transient miss, and save a copy."""
    if url.partition(":")[0].lower() not in _SCHEMES:
        raise _Miss("only HTTP, HTTPS and FTP are spoken")
    for pause in _PAUSES:
        time.sleep(pause)
        _raise_if_cancelled(client)
        stream = tempfile.TemporaryFile(dir=scratch())  # noqa: SIM115
        try:
            _download(client, file, url, stream)
            if why := mismatch(file, stream):
                raise _Miss(why, mismatch=True)
        except _Miss as miss:
            stream.close()
            if not miss.transient or pause == _PAUSES[-1]:
                raise
        else:
            break
    client.tally(keys.FETCHED)
    if client.advice.distdir:
        _save(stream, os.path.join(client.advice.distdir, file.name))
    return stream


def _download(client: Client, file: Distfile, url: str, stream: IO[bytes]) -> None:
    most = limits.UNPACKED_BYTES if file.size is None else file.size
    request = urllib.parse.quote(url, safe="%/:=&?~#+!$,;'@()*[]")
    logged = time.monotonic()
    try:
        with _opener().open(request, timeout=client.advice.fetch_seconds) as response:
            client.log(f"fetching {show(file.name)} from {_site(url)}")
            promised = int(response.headers.get("Content-Length") or 0)
            while stream.tell() <= most and (chunk := response.read1(_CHUNK)):
                stream.write(chunk)
                _raise_if_cancelled(client)
                if time.monotonic() > logged + _PROGRESS_SECONDS:
                    logged, whole = time.monotonic(), file.size or promised
                    share = f"{stream.tell() / whole:.0%}" if whole else f"{stream.tell():,} bytes"
                    client.log(f"fetching {show(file.name)}: {share}")
    except urllib.error.HTTPError as error:
        raise _Miss(f"HTTP {error.code}", error.code >= 500 or error.code in (408, 429)) from None
    except _NETWORK as error:
        cause = getattr(error, "reason", error)
        transient = isinstance(cause, _TRANSIENT)
        why = getattr(cause, "strerror", None) or str(cause) or type(cause).__name__
        raise _Miss("the URL is malformed" if "@" in why else show(why), transient) from None
    if stream.tell() > most:
        raise _Miss(f"it has more than {most:,} bytes", mismatch=file.size is not None)
    if stream.tell() < promised:
        raise _Miss(f"it was cut off after {stream.tell():,} of {promised:,} bytes", True)


def _raise_if_cancelled(client: Client) -> None:
    if client.cancelled:
        raise Problem(Code.E_FETCH_FAILED, "the request was cancelled", "run it again")


def _opener() -> urllib.request.OpenerDirector:
    opener = urllib.request.build_opener()
    opener.addheaders = [("User-Agent", "dports")]  # some sites refuse Python's own name
    return opener


def _save(stream: IO[bytes], path: bytes) -> None:
    """Copy a download into the distdir, but never over a file that is there.

    Errors are ignored, since a distdir that cannot be written only costs another download.
    """
    with suppress(OSError):
        os.makedirs(folder := os.path.dirname(path), exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, prefix=b".dports-") as copy:
            shutil.copyfileobj(stream, copy, _CHUNK)
            copy.flush()
            os.fchmod(copy.fileno(), 0o644)
            os.link(copy.name, path)
    stream.seek(0)
