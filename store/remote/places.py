"""Places that keep named, immutable files. No message from this module holds a credential."""

import base64
import os
import re
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

from protocol.diagnostics import Code, Problem, show

_S3_CREDENTIALS = (
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_METADATA_ENDPOINT",
)
_REASONS = {
    r"timed out|TimedOut": "it did not answer in time",
    r"\b40[13]\b|PermissionDenied|Unauthenticated": "it refused the credentials, or needs some",
    r"NoSuchBucket": "there is no such bucket",
    r"\b405\b": "it does not allow WebDAV's PROPFIND, PUT and DELETE there",
    r"[Cc]onnect|dns error": "it cannot be reached",
}


class Unavailable(Exception):
    """The remote cannot be used. The message says why, and quotes nothing from a server."""


class Place(ABC):
    """A flat folder, safe for threads, in which each file is there whole or not at all."""

    name: str  # its location without credentials, for messages

    @abstractmethod
    def names(self) -> set[str]: ...

    @abstractmethod
    def get(self, name: str, limit: int) -> bytes | None:
        """Return a file's bytes, or None if it is absent or larger than `limit`."""

    @abstractmethod
    def put(self, name: str, data: bytes) -> None: ...

    @abstractmethod
    def delete(self, name: str) -> None: ...


def open_place(url: str, timeout: float) -> Place:
    """Return the place that a path or a URL names, without contacting it yet."""
    if "://" not in url and url:
        return _Directory(url)
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme == "file":
            return _Directory(unquote(parts.path))
        if parts.scheme in ("http", "https", "s3") and parts.hostname and parts.port != 0:
            return _ObjectStore(parts, timeout)
    remedy = "give a directory, http(s)://HOST/PATH or s3://BUCKET/PATH; %-escape a password"
    raise Problem(Code.E_USAGE, "the remote cache's URL is not one that dports knows", remedy)


class _Directory(Place):
    def __init__(self, path: str) -> None:
        self.name = show(path)
        self._path = os.path.abspath(os.path.expanduser(path))

    def names(self) -> set[str]:
        with self._explained(), suppress(FileNotFoundError):
            return set(os.listdir(self._path))
        return set()

    def get(self, name: str, limit: int) -> bytes | None:
        with self._explained(), suppress(FileNotFoundError), open(self._at(name), "rb") as file:
            return file.read() if os.fstat(file.fileno()).st_size <= limit else None
        return None

    def put(self, name: str, data: bytes) -> None:
        with self._explained():
            os.makedirs(self._path, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".part-", dir=self._path) as scratch:
                with open(part := os.path.join(scratch, name), "wb") as file:
                    file.write(data)
                os.replace(part, self._at(name))

    def delete(self, name: str) -> None:
        with self._explained(), suppress(FileNotFoundError):
            os.unlink(self._at(name))

    def _at(self, name: str) -> str:
        return os.path.join(self._path, name)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Unavailable(error.strerror) from None


class _ObjectStore(Place):
    def __init__(self, url: SplitResult, timeout: float) -> None:
        try:
            from obstore import store as obstore
        except ImportError:
            message = f"{url.scheme}:// needs the Python package obstore"
            raise Problem(Code.E_TOOL_MISSING, message, "pip install obstore") from None
        self.name = f"{url.scheme}://{url.netloc.rpartition('@')[2]}{url.path}"
        limit = timedelta(seconds=timeout)
        client: Any = {"allow_http": True, "timeout": limit, "connect_timeout": limit / 4}
        options: Any = {"retry_config": {"max_retries": 2, "retry_timeout": limit}}
        user, password = unquote(url.username or ""), unquote(url.password or "")
        if url.scheme == "s3":
            if user:
                options |= {"access_key_id": user, "secret_access_key": password}
            elif not any(map(os.environ.get, _S3_CREDENTIALS)):
                options["skip_signature"] = True  # or it would go looking for a metadata server
            kind: Any = obstore.S3Store
        else:
            if user:
                token = base64.b64encode(f"{user}:{password}".encode()).decode()
                client["default_headers"] = {"Authorization": f"Basic {token}"}
            kind = obstore.HTTPStore
        try:
            self._store = kind.from_url(self.name, client_options=client, **options)
        except Exception:
            message = f"{self.name} cannot be used with these settings"
            raise Problem(Code.E_USAGE, message, "check the URL and the AWS_ variables") from None

    def names(self) -> set[str]:
        with self._explained(), suppress(FileNotFoundError):
            found = self._store.list_with_delimiter()["objects"]
            return {entry["path"].rpartition("/")[2] for entry in found}
        return set()

    def get(self, name: str, limit: int) -> bytes | None:
        with self._explained(), suppress(FileNotFoundError):
            reply = self._store.get(name)
            return bytes(reply.bytes()) if reply.meta["size"] <= limit else None
        return None

    def put(self, name: str, data: bytes) -> None:
        with self._explained():
            self._store.put(name, data, use_multipart=False)

    def delete(self, name: str) -> None:
        with self._explained(), suppress(FileNotFoundError):
            self._store.delete(name)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn any error into Unavailable, in our own words.

        The library's text may quote a server's reply, which may quote a key.
        """
        try:
            yield
        except Exception as error:
            text = f"{type(error).__name__} {error}"
            known = (reason for pattern, reason in _REASONS.items() if re.search(pattern, text))
            status = re.search(r"status(?: code)?:? (\d{3})\b", text)
            other = f"it answered with status {status[1]}" if status else "its answer made no sense"
            raise Unavailable(next(known, other)) from None
