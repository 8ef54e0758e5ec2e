"""Turning the archives that Python cannot read into plain tars, with a confined `bsdtar`."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable
from functools import partial
from typing import IO

from protocol import limits
from protocol.client import Client
from protocol.diagnostics import Code, Problem, quote
from protocol.sandbox.config import SandboxConfig
from recipes import keys
from recipes.bmake.box import parent_and_reaper
from recipes.bmake.process import Launch, Overtime, run_tool
from recipes.host import installation_of, is_bsd
from recipes.scratch import scratch
from recipes.stages.archives import Converter
from recipes.work.box import LIMITS
from recipes.work.system import SEARCH_PATH

_SUFFIX = re.compile(rb"(?i).*\.(?:z|taz|lz|tlz|zst|tzst|7z)")


async def converter_for(client: Client, archives: Iterable[bytes]) -> Converter:
    """Return what `Unpacker` needs for these archives. Most then depend on no sandbox."""
    is_needed = any(map(_SUFFIX.fullmatch, archives))
    sandbox = SandboxConfig.decode(await client.config_get(keys.SANDBOX)) if is_needed else None
    return partial(_as_tar, client, sandbox)


def _as_tar(
    client: Client, sandbox: SandboxConfig | None, name: bytes, stream: IO[bytes]
) -> IO[bytes] | None:
    """Return an archive as a tar, or None if it is none that `bsdtar` can read. This blocks."""
    if not _SUFFIX.fullmatch(name):
        return None
    if not (program := shutil.which(b"tar" if is_bsd() else b"bsdtar")):
        remedy = "install it. Debian has it in libarchive-tools"
        raise Problem(Code.E_TOOL_MISSING, f"{quote(name)} needs `bsdtar`", remedy)
    parent, reaper = parent_and_reaper()
    tar = tempfile.TemporaryFile(dir=scratch())  # noqa: SIM115

    def keep(data: bytes) -> None:
        tar.write(data)
        if tar.tell() > limits.UNPACKED_BYTES:
            message = f"{quote(name)} unpacks to over the limit of {limits.UNPACKED_BYTES:,} bytes"
            raise Problem(Code.E_LIMIT, message, "use the framework's own `make extract`")

    with tempfile.TemporaryDirectory(dir=parent or scratch()) as box:
        with open(box + b"/archive", "wb") as copy:
            shutil.copyfileobj(stream, copy, 1 << 20)
        # With -P, a name that escapes stays as it is, and so is refused like that of any tar.
        command = [os.path.abspath(program), b"-cPf", b"-", b"--format=gnutar", b"@archive"]
        environment = {b"PATH": SEARCH_PATH, b"LC_ALL": b"C.UTF-8"}
        launch = Launch(command, box, environment, box, installation_of(program), LIMITS, False)
        try:
            status = run_tool(
                client, launch, sandbox, reaper, client.advice.build_seconds, keep, len
            )
        except Overtime:
            message = f"`bsdtar` ran past the limit of time on {quote(name)}"
            raise Problem(Code.E_BUILD_OVERTIME, message, "raise --build-timeout") from None
    client.has_host_failed |= bool(status)  # another version of it may read the archive
    tar.seek(0)
    return None if status else tar
