"""Applying a patch with the system's `patch`, to one scratch copy of one file at a time."""

import os
import re
import subprocess
import tempfile
from pathlib import Path

from protocol import limits
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, did_you_mean, quote, show
from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.ops.diffs import ALREADY_THERE, NO_FILE, Section, sections
from recipes.ops.folder import Folder, clean_path
from recipes.ops.lines import line_end

_SUBJECT = b"subject"
_REJECTED = re.compile(rb"Hunk #(\d+) (?:FAILED|failed)")
_APPLIED = re.compile(rb"previously applied|already exists|Assume -R|Assuming -R")
_MALFORMED = re.compile(rb"(?i)malformed|garbage|unexpected|mangled|misordered|premature|hunk")


class _Rejection(Exception):
    """What patch printed."""


def apply_patch(port: Folder, patch: bytes) -> list[Diagnostic]:
    """All of it or none. Returns warnings."""
    return apply_sections(port, sections(patch))


def apply_sections(port: Folder, parts: list[Section]) -> list[Diagnostic]:
    before = dict(port.entries)
    try:
        fuzzy = [path for section in parts if (path := _apply_section(port, section))]
    except Problem:
        port.entries = before
        raise
    warnings = []
    if fuzzy:
        message = f"it fits {', '.join(map(quote, fuzzy))} only with fuzz"
        remedy = "check that it landed in the right place, and make the patch again"
        warnings.append(diagnose(Code.W_LINT_PATCH_FUZZ, message, remedy))
    if any(section.crlf for section in parts):
        message = "the patch was saved with CRLF line ends"
        remedy = "save it with LF line ends, as diff wrote it"
        warnings.append(diagnose(Code.W_APPLY_PATCH_CRLF, message, remedy))
    return warnings


def _apply_section(port: Folder, section: Section) -> bytes | None:
    """The file's path, if it took fuzz."""
    path = _choose(port, section)
    entry = port.entries.get(path)
    old = port.read(path) if entry else None
    if section.crlf and (line_end(old or b"") == b"\n" or b"\r\r\n" in section.hunks):
        section = section._replace(hunks=section.hunks.replace(b"\r\n", b"\n"))
    try:
        # Unless the header says /dev/null, patch would put a second copy above the first.
        if section.creates and old and reverses(section, old):
            raise _Rejection(b"")
        new, said = _run(section, old)
    except _Rejection as rejection:
        raise _explain(path, section, old, rejection.args[0]) from None
    if new is None or (not new and section.new.name == NO_FILE):  # BSD patch only empties it
        port.entries.pop(path, None)
    else:
        kind = entry.kind if entry else Kind.EXECUTABLE if section.executable else Kind.FILE
        port.place(path, NewFile(kind, new))
    return path if b" with fuzz " in said else None


def _choose(port: Folder, section: Section) -> bytes:
    """As patch would: the simplest of the names that exist, or of all if the file is new."""
    # An old name outside the port only tells where its author kept the original.
    names = [name for name in section.names[:-1] if clean_path(name)] + section.names[-1:]
    paths = [port.resolve(name) for name in names or [NO_FILE]]
    present = [path for path in paths if path in port.entries]
    if len(names) < len(section.names) and not present:
        port.resolve(section.old.name)
    if not present and not section.creates:
        wanted = paths[-1]
        remedy = did_you_mean(wanted, port.entries) + "drop this part of the patch"
        if wanted.partition(b"/")[2] in port.entries:
            remedy = "paths in a patch start at the port's directory: use `git diff --no-prefix`"
        gone = f": {ALREADY_THERE}" * (section.new.name == NO_FILE)
        message = f"there is no {quote(wanted)} in {port.what}{gone}"
        raise Problem(Code.E_APPLY_PATCH_FAILED, message, remedy)
    return min(
        present or paths,
        key=lambda path: (path.count(b"/"), len(path.rpartition(b"/")[2]), len(path)),
    )


def _run(section: Section, data: bytes | None, *flags: str) -> tuple[bytes | None, bytes]:
    """The file afterwards, if any, and what patch said. Backups die with the directory."""
    with tempfile.TemporaryDirectory(prefix="patch-") as scratch:
        subject = Path(scratch, _SUBJECT.decode())
        if data is not None:
            subject.write_bytes(data)
        # Naming the format keeps patch from taking anything for an ed script.
        form = "--unified" if section.unified else "--context"
        try:
            done = subprocess.run(
                ["patch", "-p0", "--batch", "--forward", form, *flags],
                input=section.old.renamed(_SUBJECT) + section.new.renamed(_SUBJECT) + section.hunks,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                cwd=scratch,
                env={"PATH": os.environ.get("PATH", os.defpath), "LC_ALL": "C", "TMPDIR": scratch},
                timeout=limits.PATCH_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise TimeoutError(
                f"patch ran past its limit of {limits.PATCH_SECONDS} seconds"
            ) from None
        if done.returncode == 0 and not _APPLIED.search(done.stdout):
            return subject.read_bytes() if subject.exists() else None, done.stdout
    verdict = done.stdout.rpartition(b"****")[2] if done.returncode == 2 else b""
    if done.returncode in (0, 1) or _MALFORMED.search(verdict):
        raise _Rejection(done.stdout)
    # A signal or a full disk says nothing about the patch, so it must not become a result.
    raise OSError(f"patch ended with status {done.returncode}: {show(done.stdout.strip())}")


def _explain(path: bytes, section: Section, data: bytes | None, output: bytes) -> Problem:
    numbers = [number.decode() for number in _REJECTED.findall(output)]
    which = "hunks #{} do" if len(numbers) > 1 else "hunk #{} does"
    what = f"{which.format(', #'.join(numbers or ['1']))} not apply to {quote(path)}"
    if reverses(section, data) or _APPLIED.search(output):
        message = f"{what}: {ALREADY_THERE}"
        return Problem(Code.E_APPLY_PATCH_FAILED, message, "check that it does, and drop the hunk")
    remedy = "make the patch again against the port as it is now, or use `mk` and `text` ops"
    if line_end(data or b"") != line_end(section.hunks.partition(b"\n")[2]):
        what += ": one has CRLF line ends and the other LF"
    elif section.crlf:
        what += " (the patch was saved with CRLF line ends)"
    elif not numbers:
        what += f" (patch says: {show(output.strip().splitlines()[-1])})" if output.strip() else ""
    message = f"{what}; upstream does not seem to have the change"
    return Problem(Code.E_APPLY_PATCH_FAILED, message, remedy)


def reverses(section: Section, data: bytes | None) -> bool:
    try:
        _run(section, data, "--reverse", "--fuzz=1")
    except _Rejection:
        return False
    return True
