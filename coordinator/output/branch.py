"""A tree as the next commit of a branch, through `git fast-import`."""

import re
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from coordinator.output.mirror import Mirror, run_for_destination
from coordinator.runtime.progress import Progress
from coordinator.runtime.signatures import SigningKey
from coordinator.runtime.urls import is_url
from coordinator.snapshots.content import Content
from coordinator.snapshots.git.refs import work_trees_using
from coordinator.snapshots.git.repository import Commit, Repository, is_repository
from protocol.diagnostics import Code, Problem, quote, show
from protocol.objects import Kind, TreeId, directory
from store import MissingContent, Store, Table
from store.locks import held
from store.trees import Change

_MODES = {Kind.FILE: b"100644", Kind.EXECUTABLE: b"100755", Kind.SYMLINK: b"120000"}
_SCRATCH_REF = b"refs/dports/publishing"  # never written, since the stream ends by resetting it
_SIGNATURE = re.compile(rb"(?m)^gpgsig(?:-sha256)? (.*\n(?: .*\n)*)")
_DEFAULT_COMMITTER = b"dports <dports@localhost>"


class Pushed(NamedTuple):
    """The branch's tip after publishing, whether that commit is new, and what was sent for it."""

    commit: str
    is_new: bool
    changes: list[Change]


class GitBranch:
    """A branch to publish to, in a repository on this machine or at a URL.

    For a URL, the store keeps a mirror in which the commits are made.
    """

    def __init__(
        self,
        store: Store,
        place: bytes,
        name: bytes,
        settings: Mapping[bytes, bytes],
        key: SigningKey | None,
    ):
        self._key = key
        self._store = store
        self._mirror = Mirror(store, place, settings) if is_url(place) else None
        self._ref = b"refs/heads/" + name
        if not self._mirror and not is_repository(place):
            message = f"{show(place)} is not a git repository"
            raise Problem(Code.E_PUBLISH, message, "make one with `git init --bare`")
        self.repository = self._mirror.repository if self._mirror else Repository(place, settings)
        normal = self.repository.run("check-ref-format", "--normalize", self._ref, tolerate=1)
        if normal != self._ref + b"\n" or name == b"HEAD" or name.startswith(b"-"):
            raise Problem(Code.E_USAGE, f"{quote(name)} is not a branch's name", "check --branch")
        if not self._mirror and work_trees_using(self.repository, self._ref):
            message = f"{quote(name)} is checked out in {show(place)}, and would be left behind"
            raise Problem(Code.E_PUBLISH, message, "use a bare repository, or switch away from it")

    def publish(
        self,
        content: Content,
        tree: TreeId,
        message: str,
        is_local: Callable[[bytes], bool],
        progress: Progress,
    ) -> Pushed:
        """Commit `tree` to the branch, unless its tip has that content, and any signature wanted.

        `is_local` picks the top-level names that the branch keeps as they are.
        """
        waiting = progress.waiting("waiting for another run to finish publishing")
        with held(self.repository.root, True, waiting):
            if self._mirror:
                self._mirror.fetch(self._ref)
            tip = self.repository.commit(self._ref)
            removals, changes = self._difference(tip, tree, is_local)
            made, lacks_signature = (
                tip,
                bool(tip and self._key and not self._is_signed(tip, self._key)),
            )
            if removals or changes or not tip or lacks_signature:
                files = self._stream(removals, changes, content, progress)
                made = self._commit(tip, files, message)
            assert made
            self._store.database.put(Table.PUBLISHED, made.tree, tree)
            if tip and made.tree == tip.tree and not lacks_signature:
                return Pushed(tip.id.hex(), False, [])
            made = self._signed(made, self._key) if self._key else made
            self._advance(tip, made)
            return Pushed(made.id.hex(), True, changes)

    def _advance(self, tip: Commit | None, made: Commit) -> None:
        """Move the branch to `made`, but only from `tip`, so as not to lose another's commit."""
        if self._mirror:
            self._mirror.push(made.id.hex().encode(), self._ref)
        old = tip.id.hex() if tip else ""
        run_for_destination(self.repository, "update-ref", self._ref, made.id.hex(), old)

    def _difference(
        self, tip: Commit | None, tree: TreeId, is_local: Callable[[bytes], bool]
    ) -> tuple[list[bytes], list[Change]]:
        """Return the paths to remove from the tip, and the changes that make it `tree`.

        If we do not know what the tip holds, all is sent, and git keeps only what is new.
        """
        trees = self._store.trees
        if tip and (known := self._store.database.get(Table.PUBLISHED, tip.tree)):
            with suppress(MissingContent):
                changes = list(trees.diff(directory(TreeId(known)), directory(tree)))
                return [change.path for change in changes if not change.new], changes
        names = self.repository.run("ls-tree", "-z", "--name-only", tip.id.hex()) if tip else b""
        removals = [name for name in names.split(b"\0") if name and not is_local(name)]
        return removals, list(trees.diff(None, directory(tree)))

    def _stream(
        self, removals: list[bytes], changes: list[Change], content: Content, progress: Progress
    ) -> Iterator[bytes]:
        """Yield the commands of `git fast-import` that remove and write the files."""
        yield from (b"D %b\n" % _quoted(path) for path in removals)
        writes = [(path, new) for path, _, new in changes if new]
        progress.begin("publishing", len(writes))
        contents = content.read([node.blob for _, node in writes])
        for (path, node), data in zip(writes, contents, strict=True):
            mode = _MODES[node.kind]
            yield b"M %b inline %b\ndata %d\n%b\n" % (mode, _quoted(path), len(data), data)
            progress.advance()

    def _commit(self, tip: Commit | None, files: Iterator[bytes], message: str) -> Commit:
        text = message.encode()
        head = b"commit %b\nmark :1\n" % _SCRATCH_REF
        head += b"committer %b\ndata %d\n%b\n" % (self._committer(), len(text), text)
        head += b"from %b\n" % tip.id.hex().encode() if tip else b""
        # Deltas against the file before would cost time, and neighbours are seldom alike.
        with self.repository.start("fast-import", "--quiet", "--done", "--depth=0") as process:
            assert process.stdin
            with suppress(BrokenPipeError):  # its status says why
                process.stdin.write(head)
                process.stdin.writelines(files)
                process.stdin.write(b"\nget-mark :1\nreset %b\n\ndone\n" % _SCRATCH_REF)
            name = self.repository.finish(process).strip()
        self.repository.close()
        if made := self.repository.commit(name):
            return made
        raise self.repository.problem("`git fast-import` made no commit")

    def _is_signed(self, commit: Commit, key: SigningKey) -> bool:
        text = self.repository.run("cat-file", "commit", commit.id.hex())
        if not (found := _SIGNATURE.search(text.partition(b"\n\n")[0] + b"\n")):
            return False
        signed = text[: found.start()] + text[found.end() :]
        return key.has_signed("git", signed, found[1].replace(b"\n ", b"\n"))

    def _signed(self, commit: Commit, key: SigningKey) -> Commit:
        """Return a copy of a commit with a signature in its head, as `git commit -S` puts it."""
        text = self.repository.run("cat-file", "commit", commit.id.hex())
        head, _, message = text.partition(b"\n\n")
        field = b"gpgsig" if len(commit.id) == 20 else b"gpgsig-sha256"
        signature = key.sign("git", text).strip().replace(b"\n", b"\n ")
        signed = b"%b\n%b %b\n\n%b" % (head, field, signature, message)
        name = self.repository.run("hash-object", "-t", "commit", "-w", "--stdin", feed=signed)
        if made := self.repository.commit(name.strip()):
            return made
        raise self.repository.problem("`git hash-object` made no commit")

    def _committer(self) -> bytes:
        """Return the user's identity if git knows one, or else ours, with the present time."""
        found = self.repository.start("var", "GIT_COMMITTER_IDENT", stdin=subprocess.DEVNULL)
        return found.communicate()[0].strip() or b"%b %d +0000" % (_DEFAULT_COMMITTER, time.time())


def _quoted(path: bytes) -> bytes:
    return b'"%b"' % re.sub(rb'[\0-\x1f"\\]', lambda found: b"\\%03o" % found[0][0], path)
