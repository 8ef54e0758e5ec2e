"""Comparing a staged tree with the port's *packing list*: the files that its package is to have."""

import posixpath
import re
from collections.abc import Iterator
from typing import NamedTuple

from protocol.diagnostics import Code, Diagnostic, diagnose, show

_LINE = re.compile(rb"(?:@([\w-]*)(?:\([^)]*\))?(?:\s+|$))?(.*)")
_NAMING_A_FILE = (b"", b"config", b"info", b"shell", b"xmlcatmgr")
_NAMING_A_FOLDER = (b"dir", b"dirrm", b"dirrmtry", b"fc", b"fcfontsdir", b"fontsdir")
# The framework's own check passes over these: litter, and indexes that installing will make.
_UNLISTED = re.compile(
    rb".*(?:\.(?:bak|orig|DS_Store|cvsignore|svnignore|git(?:attributes|ignore|modules))"
    rb"|/(?:\.git|\.svn|CVS|lib/debug|share/licenses)/.*|/info/(?:.*/)?dir|/fonts\.(?:dir|scale)"
    rb"|/mimeinfo\.cache|/share/mime/[^/]+)"
)
_MOST_NAMED = 50


class _Entry(NamedTuple):
    path: bytes
    is_folder: bool = False
    is_optional: bool = False  # it may be staged, and need not be


def compare(text: bytes, prefix: bytes, files: set[bytes], folders: set[bytes]) -> list[Diagnostic]:
    """Return errors for what is listed but not staged, and what is staged but not listed.

    `text` is the list as the framework has expanded it. The paths are absolute.
    """
    entries = list(_entries(text, prefix))
    missing = [
        each.path + (b"/" if each.is_folder else b"")
        for each in entries
        if not each.is_optional and each.path not in (folders if each.is_folder else files)
    ]
    orphans = [p for p in files - {each.path for each in entries} if not _UNLISTED.fullmatch(p)]
    errors = []
    if missing:
        message = f"the packing list names what was not staged:{_lines(missing, prefix)}"
        remedy = "install those, or take them out of pkg-plist. A directory needs `@dir`"
        errors.append(diagnose(Code.E_PLIST_MISSING, message, remedy))
    if orphans:
        message = f"files were staged that the packing list lacks:{_lines(orphans, prefix)}"
        remedy = "add them to pkg-plist or PLIST_FILES, or do not install them"
        errors.append(diagnose(Code.E_PLIST_ORPHANED, message, remedy))
    return errors


def _entries(text: bytes, prefix: bytes) -> Iterator[_Entry]:
    here = prefix
    for line in text.splitlines():
        # The lines of an option that is off become comments.
        is_off = line.startswith(b"@comment ")
        parts = _LINE.fullmatch(
            line.rpartition(b"@comment ")[2].strip() if is_off else line.strip()
        )
        assert parts
        keyword, rest = parts[1] or b"", parts[2]
        if keyword in (b"cwd", b"cd") and not is_off:
            here = rest or prefix
        elif rest and keyword in (*_NAMING_A_FILE, *_NAMING_A_FOLDER):
            yield _Entry(_path(here, rest), keyword in _NAMING_A_FOLDER, is_off)
        elif rest and keyword == b"sample":
            sample, *copy = rest.split()
            yield _Entry(_path(here, sample), False, is_off)
            yield _Entry(
                _path(here, copy[0] if copy else sample.removesuffix(b".sample")), False, True
            )


def _path(here: bytes, name: bytes) -> bytes:
    return b"/" + posixpath.normpath(posixpath.join(here, name)).lstrip(b"/")


def _lines(paths: list[bytes], prefix: bytes) -> str:
    """Return some paths on lines of their own, as a packing list would have them."""
    names = [show(path.removeprefix(prefix + b"/")) for path in sorted(set(paths))]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED:] = [f"and {len(names) - _MOST_NAMED:,} more"]
    return "".join(f"\n    | {name}" for name in names)
