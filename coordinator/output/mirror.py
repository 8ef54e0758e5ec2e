"""The store's bare repository for one destination URL, in which commits are made and pushed."""

import os
import shutil
from collections.abc import Mapping
from contextlib import suppress

from coordinator.snapshots.git.repository import Repository, git_message
from protocol.diagnostics import Code, Problem
from protocol.objects import digest
from store import Store

_FORMATS = {40: "sha1", 64: "sha256"}  # by the length of an id in hex


class Mirror:
    """The local stand-in for one URL. Call its methods only with `repository.root` locked."""

    def __init__(self, store: Store, url: bytes, settings: Mapping[bytes, bytes]) -> None:
        root = os.fsencode(store.mirrors / digest(b"mirror", url).hex()[:32])
        os.makedirs(root, exist_ok=True)
        self._url = url
        # Naming the directory satisfies safe.bareRepository=explicit.
        self.repository = Repository(root, settings, {b"GIT_DIR": root})

    def fetch(self, ref: bytes) -> None:
        """Make `ref` what it is at the destination, or remove it if there is none there."""
        self._remove_leftovers()
        if self._format() is None:
            self._reinitialize("sha1")
        heads = self._run("ls-remote", "--heads", "--", self._url)
        rows = [row.split(b"\t") for row in heads.splitlines()]
        wanted = _FORMATS[len(rows[0][0])] if rows else self._format_of_empty_destination(ref)
        if self._format() != wanted:
            self._reinitialize(wanted)
        self._run("update-ref", "-d", ref)
        if any(name == ref for _, name in rows):
            self._run("fetch", "--depth=1", "--no-tags", "--", self._url, b"+%b:%b" % (ref, ref))

    def push(self, commit: bytes, ref: bytes) -> None:
        self._run("push", "--quiet", "--", self._url, commit + b":" + ref)

    def _run(self, verb: str, *arguments: str | bytes) -> bytes:
        # Housekeeping that went on in the background would hold locks that look stale to us.
        attached = ("gc.autoDetach=false", "maintenance.autoDetach=false")
        return run_for_destination(self.repository, verb, *arguments, config=attached)

    def _remove_leftovers(self) -> None:
        """Remove what a killed git leaves: half a pack, and locks that would stop a later git."""
        for folder, _, names in os.walk(self.repository.root):
            for name in names:
                if name.endswith(b".lock") or name.startswith(b"tmp_pack_"):
                    with suppress(FileNotFoundError):
                        os.unlink(os.path.join(folder, name))

    def _format(self) -> str | None:
        """Return the mirror's object format, or None if it is not yet a whole repository."""
        with suppress(Problem):
            return self.repository.run("rev-parse", "--show-object-format").strip().decode()
        return None

    def _reinitialize(self, object_format: str) -> None:
        """Make the mirror an empty repository. The directory itself stays, since it is the lock."""
        for entry in list(os.scandir(self.repository.root)):
            if entry.is_dir(follow_symlinks=False):
                shutil.rmtree(entry.path)
            else:
                os.unlink(entry.path)
        self._run("init", "--quiet", "--bare", f"--object-format={object_format}")

    def _format_of_empty_destination(self, ref: bytes) -> str:
        """Find the object format of a destination with no ids, by a dry-run push in each."""
        for object_format in _FORMATS.values():
            self._reinitialize(object_format)
            with suppress(Problem):
                self._run("push", "--dry-run", "--no-verify", "--", self._url, b":" + ref)
                return object_format
        return "sha1"  # the refusal has another cause, which the real push will report


def run_for_destination(
    repository: Repository, verb: str, *arguments: str | bytes, config: tuple[str, ...] = ()
) -> bytes:
    """Run git, and report a failure as one of publishing."""
    process = repository.start(verb, *arguments, config=config)
    output, errors = process.communicate()
    if process.returncode:
        remedy = "check the repository, the branch and your access, and publish again"
        raise Problem(Code.E_PUBLISH, f"`git {verb}` failed: {git_message(errors)}", remedy)
    return output
