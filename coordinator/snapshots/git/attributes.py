"""Where git may commit something other than what is on disk.

Asking git about a file loads its whole index. Most checkouts convert nothing, so the attribute
files are first searched for a few words, and git is asked only if that does not rule it out.
"""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

from coordinator.snapshots.git.repository import Repository
from protocol.objects import join

ATTRIBUTES = b".gitattributes"
_SYSTEM_FILES = (b"/etc/gitattributes", b"/usr/local/etc/gitattributes")
_CONVERTIBLE = re.compile(rb"\r|\$Id")


def has_convertible_text(data: bytes) -> bool:
    """Return whether the conversion of line ends, or of `$Id$`, could change these bytes."""
    return _CONVERTIBLE.search(data) is not None


def attribute_files(repository: Repository) -> list[bytes]:
    """Return the files outside the work tree that may give attributes to any path."""
    personal = repository.personal_file(b"core.attributesfile", b"attributes")
    return [repository.info + b"/attributes", personal, *_SYSTEM_FILES]


class Attributes:
    """What one request knows of the settings and attribute files of one checkout."""

    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self._rules: dict[bytes, bytes] = {}

    @cached_property
    def trusts_executable_bit(self) -> bool:
        return self._repository.is_enabled(b"core.filemode", True)

    @cached_property
    def has_symlinks(self) -> bool:
        return self._repository.is_enabled(b"core.symlinks", True)

    @property
    def trusts_modes(self) -> bool:
        return self.trusts_executable_bit and self.has_symlinks

    def may_filter(self, folder: bytes) -> bool:
        """Return False only if no file directly in `folder` has a filter."""
        return b"filter=" in self._rules_in(folder)

    def may_convert(self, path: bytes, data: bytes) -> bool:
        """Return False only if git would commit `data` at `path` as it is."""
        rules = self._rules_in(os.path.dirname(path))
        if b"filter=" in rules or b"encoding=" in rules:
            return True
        is_set_up = bool(rules) or self._repository.is_enabled(b"core.autocrlf", False)
        return is_set_up and has_convertible_text(data)

    def filtered(self, paths: Iterable[bytes]) -> set[bytes]:
        """Return the paths that have a `filter` attribute, whether or not its program is set up."""
        asked = b"\0".join(path for path in paths if self.may_filter(os.path.dirname(path)))
        if not asked:
            return set()
        fields = self._repository.run("check-attr", "-z", "--stdin", "filter", feed=asked)
        words = fields.split(b"\0")
        return {
            path
            for path, value in zip(words[::3], words[2::3], strict=False)
            if value not in (b"unspecified", b"unset", b"set")
        }

    def _rules_in(self, folder: bytes) -> bytes:
        """Return the text of every attribute file that applies in `folder`."""
        if folder not in self._rules:
            if folder:
                outer = self._rules_in(os.path.dirname(folder))
            else:
                outer = b"".join(map(_text, attribute_files(self._repository)))
            own = _text(join(self._repository.root, join(folder, ATTRIBUTES)))
            self._rules[folder] = outer + own
        return self._rules[folder]


def _text(path: bytes) -> bytes:
    """Return a file's bytes, or none if it cannot be read, since git also passes over it."""
    if os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            return file.read()
    return b""
