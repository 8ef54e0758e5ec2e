"""Proposing changes to the overlay root. Only the command line ever writes them."""

from collections.abc import Iterable, Mapping
from contextlib import closing, suppress

from coordinator import api
from coordinator.app.report import conclude, describe_change
from coordinator.app.roots import OVERLAY
from coordinator.app.session import Session
from coordinator.snapshots.git.conversion import would_convert
from protocol.diagnostics import Code, Diagnostic, Problem, show
from protocol.messages import NewFile
from protocol.objects import Kind, Node
from recipes.compose import file_diff
from store.trees import Change


def files_at(session: Session, node: Node | None) -> dict[bytes, Node]:
    """Return every file below `node`, by its path from there."""
    changes = session.store.trees.diff(None, node)
    return {change.path: change.new for change in changes if change.new}


def read_files(session: Session, nodes: Mapping[bytes, Node]) -> dict[bytes, NewFile]:
    texts = session.content.read([node.blob for node in nodes.values()])
    return {path: NewFile(nodes[path].kind, text) for path, text in zip(nodes, texts, strict=True)}


class Draft:
    """A proposal in the making. `files` has the new content by path, and None for a removal."""

    def __init__(self, session: Session, branch: str) -> None:
        self.files: dict[bytes, NewFile | None] = {}
        self.result = api.Proposal(target=branch)
        self.overlay = session.roots.on(branch)[OVERLAY]
        self._session = session

    def present(self, path: bytes) -> NewFile | None:
        """Return the file that the overlay root now has at this path, if any."""
        node = self.overlay.node(path)
        return None if node and node.is_tree else self._session.read_file(node)

    def rewrite(self, path: bytes, data: bytes) -> None:
        """Propose this text for a file, which stays executable if it is."""
        old = self.overlay.node(path)
        self.files[path] = NewFile(old.kind if old and old.kind.is_regular else Kind.FILE, data)

    def trial_session(
        self, more: Mapping[bytes, NewFile | None] = {}, **changes: object
    ) -> "closing[Session]":
        """Return a session that reads the overlays as if these files, and `more`, had been written.

        `changes` replace further fields of its setup.
        """
        return self._session.varied(overlay_edits=self._nodes({**self.files, **more}), **changes)

    def answer(self, diagnostics: Iterable[Diagnostic]) -> api.Proposed:
        """Return the finished proposal. If one of the diagnostics is an error, it has no edits."""
        result, edits = conclude(self._session, self.result, diagnostics), []
        for path, node in sorted(self._nodes(self.files).items()) if result.ok else ():
            if (old := self.overlay.node(path)) != node:
                edits.append(api.Edit(path, self.present(path), self.files[path]))
                result.changes.append(describe_change(Change(path, old, node)))
        self._require_read_back(edits)
        text = b"".join(file_diff(edit.path, edit.old, edit.new) for edit in edits)
        return api.Proposed(result, text, edits, self._uncommitted(edits))

    def _require_read_back(self, edits: list[api.Edit]) -> None:
        """Raise a `Problem` if git would keep a file from being read as it is written."""
        repository = self._session.roots.repositories.get(OVERLAY[:1])
        if not (edits and repository and repository.has_work_tree):
            return
        new = b"\0".join(edit.path for edit in edits if edit.old is None)
        if ignored := new and repository.run("check-ignore", "-z", "--stdin", tolerate=1, feed=new):
            path = show(ignored.partition(b"\0")[0])
            message = f"git ignores {path}, so writing it would change nothing"
            raise Problem(Code.E_MIGRATE, message, "mend .gitignore, or leave that file out")
        for edit in edits:
            if edit.old and b"\r" in edit.old.data:
                continue  # git has left its line ends alone, and will go on doing so
            if edit.new and would_convert(repository, edit.path, edit.new.data):
                message = f"git would change the line ends or the `$Id$` of {show(edit.path)}"
                remedy = f"add the line `{show(edit.path)} -text -ident` to .gitattributes"
                raise Problem(Code.E_MIGRATE, f"{message}, so nothing was written", remedy)

    def _uncommitted(self, edits: list[api.Edit]) -> list[bytes]:
        """Return the files that these edits delete or replace, and git could not bring back."""
        paths = [edit.path for edit in edits if edit.old]
        with suppress(Problem):  # the overlays may be a plain directory, or have no commit
            if paths:
                head = self._session.roots.overlay_at(b"HEAD")
                head.capture(paths)
                return [path for path in paths if head.node(path) != self.overlay.node(path)]
        return paths

    def _nodes(self, files: Mapping[bytes, NewFile | None]) -> dict[bytes, Node | None]:
        put = self._session.store.blobs.put
        return {
            path: Node(file.kind, put(file.data)) if file else None for path, file in files.items()
        }
