"""Cutting a patch into one section per file.

`patch` is then shown each section under a harmless name. So the choice of file is ours, and is
the same with GNU and BSD patch, and no header can lead either of them out of the port.
"""

import codecs
import re
from typing import NamedTuple

from protocol.diagnostics import Code, Problem, quote

NO_FILE = b"/dev/null"
ALREADY_THERE = "upstream seems to have the change already"

_HUNK = re.compile(rb"@@ -(\d{1,9})(?:,(\d{1,9}))? \+\d{1,9}(?:,(\d{1,9}))? @@")
_NAME = re.compile(rb'\s*(?:"((?:[^"\\]|\\.)*)"|([^\t]*?) *(?=\t)|(\S*))(.*)', re.DOTALL)
_CONTEXT_LINE = re.compile(rb"\*{15}|\*\*\* \d|--- \d|[-+! ][ \t]|\\|[-+! ]?\r?\n")
_OUTWARD_HEADER = re.compile(rb"[ \tX]*(?:\*\*\*|---|\+\+\+|Index:)\s+\S*(?:(?<=\s)/|\.\./)")
_GIT_ONLY = re.compile(
    rb"(?:rename|copy) from |old mode |new file mode 12|GIT binary patch|Binary files .* differ"
    rb"|index (?:0+\.\.e69de29|e69de29\w*\.\.0+)"  # an empty file, which has no hunk
)


class Header(NamedTuple):
    mark: bytes
    name: bytes
    stamp: bytes  # patch takes a date of 1970 to mean that there is no such file

    def renamed(self, name: bytes) -> bytes:
        return b"%s %s%s\n" % (self.mark, NO_FILE if self.name == NO_FILE else name, self.stamp)


class Section(NamedTuple):
    old: Header
    new: Header
    hunks: bytes
    crlf: bool  # the patch itself was saved with CRLF
    executable: bool  # git says so of a new file
    line: int  # of its header
    indexed: bytes  # the name on an `Index:` line before it, if any

    @property
    def names(self) -> list[bytes]:
        return [header.name for header in (self.old, self.new) if header.name != NO_FILE]

    @property
    def unified(self) -> bool:
        return self.old.mark == b"---"

    @property
    def creates(self) -> bool:
        from_nothing = re.match(rb"@@ -0[, ]|\*{15}.*\n\*\*\* 0(?:,0)? ", self.hunks)
        return self.old.name == NO_FILE or from_nothing is not None


def sections(patch: bytes) -> list[Section]:
    patch = patch.removeprefix(codecs.BOM_UTF8).removesuffix(b"\n") + b"\n"
    lines = re.findall(rb"[^\n]*\n", patch)
    if first := re.search(rb"(?m)^([ \t]*)(?:---|\*\*\*) \S", patch):  # it may all be indented
        lines = [line.removeprefix(first[1]) for line in lines]
    found, indexed = [], b""
    index, executable, in_git_header = 0, False, False
    while index < len(lines):
        if _opens_section(lines, index):
            end = _unified_end if lines[index].startswith(b"---") else _context_end
            stop = end(lines, index + 2)
            old, new = map(_header, lines[index : index + 2])
            hunks, crlf = b"".join(lines[index + 2 : stop]), lines[index + 1].endswith(b"\r\n")
            found.append(Section(old, new, hunks, crlf, executable, index + 1, indexed))
            indexed = b""
            index, executable, in_git_header = stop, False, False
            continue
        line = lines[index]
        if _HUNK.match(line) or (found and line.rstrip() == b"*" * 15):
            raise _malformed(index, "a hunk has no file header, or the counts before it are wrong")
        indexed = line[len(b"Index:") :].strip() if line.startswith(b"Index:") else indexed
        in_git_header |= line.startswith(b"diff ")
        if in_git_header and _GIT_ONLY.match(line):
            message = f"line {index + 1}: BSD patch cannot do {quote(line.rstrip())}"
            raise Problem(Code.E_APPLY_PATCH_FAILED, message, "use a `file` op for that change")
        executable |= line.startswith(b"new file mode 100755")
        index += 1
    if not found:
        raise _malformed(0, "there is no unified or context diff here")
    return found


def _opens_section(lines: list[bytes], index: int) -> bool:
    marks = tuple(line[:4] for line in lines[index : index + 3])
    return marks in ((b"--- ", b"+++ ", b"@@ -"), (b"*** ", b"--- ", b"****"))


def _header(line: bytes) -> Header:
    found = _NAME.match(line[4:].rstrip(b"\r\n"))
    assert found
    name = found[2] or found[3] or b""
    if found[1] is not None:
        name = re.sub(rb"\\([0-3][0-7]{2}|.)", _unescape, found[1])
    return Header(line[:3], name, found[4] and b"\t" + found[4].strip())


def _unescape(escape: re.Match[bytes]) -> bytes:
    code = escape[1]
    return bytes([int(code, 8)]) if len(code) == 3 else {b"n": b"\n", b"t": b"\t"}.get(code, code)


def _unified_end(lines: list[bytes], index: int) -> int:
    """Go by the counts: a patch of a patch has lines that look like headers."""
    if not _HUNK.match(lines[index]):
        raise _malformed(index, "the hunk's first line is garbled")
    while index < len(lines) and (hunk := _HUNK.match(lines[index])):
        old, new = int(hunk[2] or 1), int(hunk[3] or 1)
        index += 1
        while index < len(lines) and (old or new or lines[index].startswith(b"\\")):
            mark = lines[index][:1]
            old -= mark in b"- \t\r\n"
            new -= mark in b"+ \t\r\n"
            if mark not in b"-+\\ \t\r\n" or old < 0 or new < 0:
                raise _malformed(index, "the hunk does not have the lines that its counts promise")
            index += 1
    return index


def _context_end(lines: list[bytes], index: int) -> int:
    while index < len(lines) and _CONTEXT_LINE.match(line := lines[index]):
        if _opens_section(lines, index):
            break
        if _OUTWARD_HEADER.match(line):
            raise _malformed(index, "patch could take this line for a header")
        index += 1
    return index


def _malformed(index: int, reason: str) -> Problem:
    remedy = "make the patch again with `diff -u`, from the port's directory"
    return Problem(Code.E_APPLY_PATCH_FAILED, f"line {index + 1}: {reason}", remedy)
