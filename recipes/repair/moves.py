"""Giving an overlay to another origin: its port's new name, or a new version of that port."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from protocol.diagnostics import show
from protocol.messages import NewFile
from protocol.objects import Kind
from protocol.typed_files import edited_text
from recipes.migrate.quarters import with_removed_in, without_removed_in
from recipes.overlay import ir
from recipes.overlay.manifest import read_manifest
from recipes.overlay.spelling import DOPS, STATUS, TOML
from recipes.repair.choices import Choice
from recipes.repair.failed_ops import subject_lines
from recipes.repair.loaded import Files, LoadedOverlay
from recipes.repair.revision import Mend

# MOVED also names a port to use in place of one that has gone, which is another program.
_REPLACED = re.compile(
    rb"(?i)\b(?:expired?|eol|end.of.life|obsolete|deprecated|unmaintained|supersede|replace|remove"
    rb"|instead|merge|integrate|include|flavou?r|succe|newer|fork|split|duplicate|migrate|upgrade"
    rb"|no longer (?:supported|maintained|needed)|rewritten|reimplement)"
)
_RENAMED = re.compile(
    rb"(?i)\b(?:renam|naming|(?:re)?categor|lowercase|typo|name change)|^moved?(?: to \S+/\S+)?$"
    rb"|\b(?:upstream|project|port|package|canonical|correct|better|new) name\b"
)
_NUMBER, _VERSION = re.compile(rb"\d+"), re.compile(rb"\d[\d.]*")


def why_not_moved(entries: dict[bytes, tuple[bytes, bytes]], origin: bytes) -> bytes:
    """Return MOVED's reason if one of a port's moves is not surely a rename, or else nothing."""
    seen = set()
    while origin in entries and origin not in seen:
        seen.add(origin)
        place, reason = entries[origin]
        if not _is_rename(origin, place, reason):
            return reason or b"MOVED gives no reason"
        origin = place
    return b""


def _is_rename(old: bytes, new: bytes, reason: bytes) -> bool:
    was, now = (origin.rpartition(b"/")[2].lower() for origin in (old, new))
    is_other_version = was != now and _VERSION.split(was) == _VERSION.split(now)
    if b"@" in new or is_other_version or _REPLACED.search(reason):
        return False
    return was == now or _RENAMED.search(reason) is not None


def earlier_versions(origins: Iterable[bytes], patched: Iterable[bytes]) -> dict[bytes, bytes]:
    """Map each of `origins` to the `patched` port of the same name with the next lower numbers."""

    def numbers(origin: bytes) -> list[float]:
        """Read a number that begins with a zero, such as `029`, as the version 0.29."""
        return [float(re.sub(rb"^0", b"0.", each)) for each in _NUMBER.findall(origin)]

    versions: dict[bytes, list[bytes]] = defaultdict(list)
    for origin in patched:
        versions[_NUMBER.sub(b"0", origin)].append(origin)
    found = {}
    for origin in origins:
        others = versions.get(_NUMBER.sub(b"0", origin), ())
        if lower := [other for other in others if numbers(other) < numbers(origin)]:
            found[origin] = max(lower, key=numbers)
    return found


def is_plain(files: Files) -> bool:
    """Tell whether an overlay's directory has no more than the build bot's STATUS of a port."""
    return not files or (list(files) == [STATUS] and files[STATUS].data.startswith(b"PORT"))


@dataclass
class Move:
    """The move of the overlay `old` to the origin of `new`, with each on the other branches."""

    old: LoadedOverlay
    new: LoadedOverlay
    old_elsewhere: Sequence[LoadedOverlay]
    new_elsewhere: Sequence[LoadedOverlay]
    is_copy: bool = False  # the old overlay stays as it is

    def __post_init__(self) -> None:
        files = _renamed(self.old.files, self.old.name, self.new.name)
        if self.is_copy:
            files = _without_history(files)
        files = {**self.new.files, **files}
        # A branch that has yet to make the move keeps the old overlay, and does not get the new.
        # Nothing is known of one that is named and not pinned, so that counts as such a branch.
        named = self.old.directory.branches if self.old.directory else set()
        unknown = named - {each.branch for each in (self.old, *self.old_elsewhere)}
        users = (each for each in self.old_elsewhere if each.upstream and each.is_used)
        self._users = sorted({*unknown, *(each.branch for each in users)})
        off = set(unknown)
        for old, new in zip(self.old_elsewhere, self.new_elsewhere, strict=True):
            if (old.upstream and not self.is_copy) or new.with_files(files).composed is None:
                off.add(new.branch)
        self.overlay = self.new.with_files(_switched_off(files, off))
        self.others = [each.with_files(self.overlay.files) for each in self.new_elsewhere]

    def overridden(self) -> list[bytes]:
        """Return the variables that the overlay sets, and that differ between the two ports."""
        old, new = self.old.upstream, self.new.upstream
        return [
            op.name
            for op in self.overlay.steps
            if isinstance(op, ir.VarSet) and op.file in old and op.file in new
            if subject_lines(op, old[op.file].data) != subject_lines(op, new[op.file].data)
        ]

    def completed(self, choice: Choice) -> Choice:
        """Return a choice for the new overlay, with what becomes of the old."""
        home, origin = show(self.new.home), show(self.old.name)
        if self.is_copy:
            return choice._replace(
                mends=[Mend("copied", home, None, f"from {origin}"), *choice.mends]
            )
        left = _switched_off(self.old.files, [self.old.branch]) if self._users else {}
        detail = f"from {origin}, as MOVED says"
        detail += f"; the old one stays for {', '.join(self._users)}" if self._users else ""
        mends = [Mend("moved", home, None, detail), *choice.mends]
        return choice._replace(mends=mends, elsewhere={self.old.name: left})


def _renamed(files: Files, old: bytes, new: bytes) -> Files:
    """Return an overlay's files as they must be under another origin."""
    statement = re.compile(rb"""(?m)^([ \t]*port[ \t=]+["']?)%b(?![^\s"'#])""" % re.escape(old))
    rename = partial(statement.sub, lambda found: found[1] + new)
    typed = (path for path in (DOPS, TOML) if path in files)
    return {
        **files,
        **{p: NewFile(files[p].kind, edited_text(files[p].data, rename)) for p in typed},
    }


def _without_history(files: Files) -> Files:
    """Return an overlay's files without what they tell of its port's builds and removal."""
    kept = {path: file for path, file in files.items() if path not in (STATUS, TOML)}
    if TOML in files and (text := without_removed_in(files[TOML].data)).strip():
        kept[TOML] = NewFile(files[TOML].kind, text)
    return kept


def _switched_off(files: Files, branches: Iterable[str]) -> Files:
    """Return an overlay's files with these branches in its `removed_in`."""
    old = files.get(TOML) or NewFile(Kind.FILE, b"")
    text = old.data
    for branch in sorted(set(branches).difference(read_manifest(text).removed_in)):
        text = with_removed_in(text, branch)
    return {**files, TOML: NewFile(old.kind, text)} if text != old.data else files
