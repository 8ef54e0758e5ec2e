"""Following a port that upstream has moved."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from protocol.diagnostics import show
from protocol.messages import NewFile
from protocol.objects import Kind
from protocol.typed_files import edited_text
from recipes.migrate.quarters import with_removed_in
from recipes.overlay.manifest import read_manifest
from recipes.overlay.spelling import DOPS, STATUS, TOML
from recipes.repair.choices import Choice
from recipes.repair.loaded import Files, LoadedOverlay
from recipes.repair.revision import Mend

# MOVED also names a port to use in place of one that has gone, which is another program.
_REPLACED = re.compile(
    rb"(?i)\b(?:expired|eol|end.of.life|obsolete|deprecated|superseded|replaced|removed|instead"
    rb"|merged|integrated|included|flavou?r\w*)\b"
)
_RENAMED = re.compile(rb"(?i)\b(?:renam|mov)(?:e|ed|ing)\b")


def why_not_moved(entries: dict[bytes, tuple[bytes, bytes]], origin: bytes) -> bytes:
    """Return MOVED's reason if one of a port's moves is not that of the port itself, or nothing."""
    seen = set()
    while origin in entries and origin not in seen:
        seen.add(origin)
        origin, reason = entries[origin]
        if b"@" in origin or (_REPLACED.search(reason) and not _RENAMED.search(reason)):
            return reason
    return b""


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

    def __post_init__(self) -> None:
        files = {**self.new.files, **_renamed(self.old.files, self.old.name, self.new.name)}
        # A branch that has yet to make the move keeps the old overlay, and does not get the new.
        pairs = zip(self.old_elsewhere, self.new_elsewhere, strict=True)
        off = [
            new.branch
            for old, new in pairs
            if old.upstream or new.with_files(files).composed is None
        ]
        self.overlay = self.new.with_files(_switched_off(files, off))
        self.others = [each.with_files(self.overlay.files) for each in self.new_elsewhere]

    def completed(self, choice: Choice) -> Choice:
        """Return a choice for the new overlay, with what becomes of the old."""
        users = [each.branch for each in self.old_elsewhere if each.upstream and each.is_used]
        left = _switched_off(self.old.files, [self.old.branch]) if users else {}
        detail = f"from {show(self.old.name)}, as MOVED says"
        detail += f"; the old one stays for {', '.join(users)}" if users else ""
        mends = [Mend("moved", show(self.new.home), None, detail), *choice.mends]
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


def _switched_off(files: Files, branches: Iterable[str]) -> Files:
    """Return an overlay's files with these branches in its `removed_in`."""
    old = files.get(TOML) or NewFile(Kind.FILE, b"")
    text = old.data
    for branch in sorted(set(branches).difference(read_manifest(text).removed_in)):
        text = with_removed_in(text, branch)
    return {**files, TOML: NewFile(old.kind, text)} if text != old.data else files
