"""Writing a revision into an overlay's files, for every branch or for one.

A *scoped* revision leaves the other branches their old steps. There is no scope for "all but one",
so a step that was for every branch is kept for each of the others that is known.
"""

from collections.abc import Container, Iterator, Sequence
from functools import partial
from itertools import count

from msgspec.structs import replace

from protocol.messages import NewFile
from protocol.objects import Kind
from protocol.typed_files import edited_text
from recipes.overlay import ir
from recipes.overlay.spelling import DOPS, FRAGMENT, REMOVE
from recipes.patch.model import physical_lines
from recipes.repair.loaded import Files, LoadedOverlay, Style
from recipes.repair.revision import Revision
from recipes.repair.statements import EVERY, OpsText, Scope, TomlOpsText


def shared(overlay: LoadedOverlay, revision: Revision, may_change: Container[str] = ()) -> Files:
    """Return the overlay's files with each step changed where it stands.

    A step that names another branch stays for that branch, unless that one `may_change`.
    """
    return _Writing(overlay, revision, None, may_change=may_change).files


def scoped(overlay: LoadedOverlay, revision: Revision, others: Sequence[str]) -> Iterator[Files]:
    """Yield ways to make the revision for the overlay's branch alone, the smallest first.

    A branch's own ops run after those of `@any`. If that order matters, the second way keeps it, by
    scoping all the later ops too.
    """
    yield _Writing(overlay, revision, others).files
    if overlay.style is Style.OPS:
        yield _Writing(overlay, revision, others, keeps_order=True).files


def in_scope(path: bytes, branch: str) -> bytes:
    """Return the path that a file of an overlay has if it is for one branch."""
    if path.startswith(FRAGMENT) and b"/" not in path:
        return FRAGMENT + b"." + branch.encode()
    top, _, rest = path.partition(b"/")
    inner = rest.partition(b"/")[2] if rest.startswith(b"@") else rest
    return b"/".join([top, branch.encode(), inner] if rest else [branch.encode(), top])


def unused_name(stem: bytes, suffix: bytes, *taken: Container[bytes]) -> bytes:
    """Return `stem` and `suffix` as a path that is in none of the `taken` mappings."""
    names = (b"%b-%d%b" % (stem, n, suffix) if n > 1 else stem + suffix for n in count(1))
    return next(name for name in names if not any(name in each for each in taken))


class _Writing:
    """One way of writing a revision. It is scoped if there are `others`, even none."""

    def __init__(
        self,
        overlay: LoadedOverlay,
        revision: Revision,
        others: Sequence[str] | None,
        keeps_order: bool = False,
        may_change: Container[str] = (),
    ) -> None:
        self._overlay = overlay
        self._revision = revision
        self._is_scoped = others is not None
        named = overlay.directory.branches if overlay.directory else ()
        self._others = tuple(sorted({*(others or ()), *named} - {overlay.branch}))
        self._keeps_order = keeps_order
        self._may_change = may_change
        self.files = dict(overlay.files)
        for path, file in revision.files.items():
            self._put(path, file)
        ops = {step for step in revision.steps if overlay.site(step).is_op}
        purges = {step for step in revision.steps if isinstance(overlay.steps[step], ir.Purge)}
        if overlay.style is Style.SPECIAL and self._is_scoped:
            self._copy_special()
        for step in sorted(revision.steps - ops - purges):
            self._write_file(step)
        if purges:
            self._drop_purges(purges)
        if ops or revision.added:
            name = (
                overlay.directory.facts.file
                if overlay.style is Style.OPS and overlay.directory
                else DOPS
            )
            old = self.files[name]
            edit = partial(self._write_ops, OpsText if name == DOPS else TomlOpsText, ops)
            self.files[name] = NewFile(old.kind, edited_text(old.data, edit))
            self._drop_unread({overlay.source(step) for step in ops})

    def _put(self, path: bytes, file: NewFile | None) -> None:
        if file is None:
            self.files.pop(path, None)
        else:
            self.files[path] = file

    def _copy_special(self) -> None:
        """Give the branch its own `diffs/` or `replacements/`, which stand in place of the flat."""
        overlay, revision = self._overlay, self._revision
        changed = {*map(overlay.source, revision.steps), *revision.files}
        folders = {path.partition(b"/")[0] for path in changed}
        for path in map(overlay.source, range(len(overlay.steps))):
            if path.partition(b"/")[0] in folders:
                self.files.setdefault(in_scope(path, overlay.branch), overlay.files[path])

    def _write_file(self, step: int) -> None:
        """Change a step that a file implies by being there."""
        overlay = self._overlay
        path, new = overlay.source(step), self._revision.contents.get(step)
        own = in_scope(path, overlay.branch) if self._is_scoped else path
        if own != path and overlay.style is not Style.SPECIAL:
            old = self.files.pop(path)
            for branch in self._others:
                self.files.setdefault(in_scope(path, branch), old)
        self._put(own, new)

    def _drop_purges(self, steps: set[int]) -> None:
        dropped = {self._overlay.site(step).position.line for step in steps}

        def without(text: bytes) -> bytes:
            lines = enumerate(physical_lines(text), 1)
            return b"".join(line for number, line in lines if number not in dropped)

        data = edited_text(self.files[REMOVE].data, without)
        self._put(REMOVE, NewFile(Kind.FILE, data) if data.strip() else None)

    def _write_ops(self, form: type[OpsText], steps: set[int], old: bytes) -> bytes:
        text, overlay, revision = form(old), self._overlay, self._revision
        own = (overlay.branch,)
        passages = {
            step: text.at(overlay.site(step).position.line)
            for step in {*steps, *revision.hoisted.values()}
        }
        if self._keeps_order:
            first = min((each.line for each in passages.values()), default=len(old))
            for each in text.passages:
                if each.op and each.scope == EVERY and each.line >= first:
                    each.scope = tuple(sorted({*self._others, *own}))
        read_elsewhere = {
            ir.overlay_source(each.op)
            for each in text.passages
            if each.op and each.scope != EVERY and self._kept(each.scope)
        }
        for step in sorted(steps):
            passage, op = passages[step], overlay.steps[step]
            assert not isinstance(op, ir.Purge)
            kept = self._kept(passage.scope)
            if step in revision.contents:
                is_shared = bool(kept) or overlay.source(step) in read_elsewhere
                op = self._reading(op, step, revision.contents[step], is_shared)
            ops = revision.replaced.get(step, [op])
            if kept:
                rest = tuple(branch for branch in passage.scope if branch not in kept)
                passage.scope = kept
                new = text.insert_after(passage, ops, own if self._is_scoped else rest)
                passage = new[-1] if new else passage
            else:
                text.replace(passage, ops)
            if step in revision.hoisted:
                text.hoist(passage, passages[revision.hoisted[step]])
        text.append(revision.added, own if self._is_scoped else EVERY)
        return bytes(text)

    def _kept(self, scope: Scope) -> Scope:
        """Return the branches for which a step of this scope must stay as it is."""
        if scope == EVERY:
            return self._others if self._is_scoped else ()
        return tuple(b for b in scope if b != self._overlay.branch and b not in self._may_change)

    def _reading(self, op: ir.Op, step: int, content: NewFile, is_shared: bool) -> ir.Op:
        """Write the new content of the file that an op reads, and return the op that reads that."""
        path = self._overlay.source(step)
        if is_shared or (self._is_scoped and path != in_scope(path, self._overlay.branch)):
            path = unused_name(in_scope(path, self._overlay.branch), b"", self.files)
            op = replace(op, **{"src" if isinstance(op, ir.FileMaterialize) else "path": path})
        self.files[path] = content
        return op

    def _drop_unread(self, paths: set[bytes]) -> None:
        directory = self._overlay.with_files(dict(self.files)).directory
        for path in paths.difference(directory.read_files if directory else ()):
            self.files.pop(path, None)
