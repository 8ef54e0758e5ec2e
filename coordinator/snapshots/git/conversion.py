"""Uncommitted files as git would commit them, so that committing one never changes a tree.

A file with a `filter` attribute keeps the bytes that it has on disk, because what a filter commits
is a pointer or a cipher text. Such a file is read from disk after it is committed, too.
"""

import os
import tempfile
from collections.abc import Collection, Mapping
from contextlib import closing
from typing import NamedTuple

from coordinator.snapshots.git.attributes import Attributes, has_convertible_text
from coordinator.snapshots.git.repository import GitId, Repository
from protocol.objects import Kind, Node
from store import Store

_MOST_ARGUMENTS = 200
# These stop git from refusing or skipping a file, running a hook, or writing to the repository.
_SCRATCH_SETTINGS = (
    "core.safecrlf=false",
    "core.ignoreStat=false",
    "core.sparseCheckout=false",
    "core.splitIndex=false",
    f"core.hooksPath={os.devnull}",
)


class _IndexEntry(NamedTuple):
    mode: bytes
    id: GitId


def as_committed(
    store: Store, repository: Repository, attributes: Attributes, files: Mapping[bytes, Node]
) -> dict[bytes, Node]:
    """Take regular files as they are on disk, and return those that git may commit otherwise."""
    convertible = {
        path
        for path, node in files.items()
        if attributes.may_convert(path, store.blobs.get(node.blob) or b"")
    }
    convertible -= attributes.filtered(convertible)
    paths = convertible if attributes.trusts_modes else files.keys()
    if not paths:
        return {}
    indexed = _index_entries(repository, paths)
    texts = _converted(store, repository, convertible, indexed) if convertible else {}
    return {
        path: Node(
            _kind(attributes, files[path].kind, indexed.get(path)),
            store.blobs.put(texts[path]) if path in texts else files[path].id,
        )
        for path in paths
    }


def would_convert(repository: Repository, path: bytes, data: bytes) -> bool:
    """Tell whether a new file of the work tree would be read as other bytes than these."""
    if not has_convertible_text(data) or Attributes(repository).filtered([path]):
        return False
    forms = (b"--no-filters", b"--path=" + path)
    started = (
        repository.start("hash-object", "--stdin", f, config=_SCRATCH_SETTINGS) for f in forms
    )
    return len({repository.finish(process, feed=data) for process in started}) > 1


def _kind(attributes: Attributes, on_disk: Kind, indexed: _IndexEntry | None) -> Kind:
    """Return the kind that git would commit. Where it distrusts modes, it keeps the index's."""
    mode = indexed.mode if indexed else b""
    if mode == b"120000" and not attributes.has_symlinks:
        return Kind.SYMLINK
    if attributes.trusts_executable_bit:
        return on_disk
    return Kind.EXECUTABLE if mode == b"100755" else Kind.FILE


def _index_entries(repository: Repository, paths: Collection[bytes]) -> dict[bytes, _IndexEntry]:
    named = [b":(literal)" + path for path in paths] if len(paths) <= _MOST_ARGUMENTS else []
    entries = {}
    for row in repository.run("ls-files", "-z", "--stage", "--", *named).split(b"\0"):
        fields, _, path = row.partition(b"\t")
        if path in paths:
            mode, name, _ = fields.split()
            entries[path] = _IndexEntry(mode, GitId(bytes.fromhex(name.decode())))
    return entries


def _converted(
    store: Store, repository: Repository, paths: set[bytes], indexed: Mapping[bytes, _IndexEntry]
) -> dict[bytes, bytes]:
    """Have git add the files to an index and an object database of our own, and read them back."""
    with tempfile.TemporaryDirectory(dir=os.fsencode(store.scratch)) as folder:
        os.mkdir(objects := folder + b"/objects")
        places = {b"GIT_INDEX_FILE": folder + b"/index", b"GIT_OBJECT_DIRECTORY": objects}
        with closing(repository.with_variables(places)) as scratch:
            # Git leaves a file's line ends alone if it guesses at text and the index has CRLF.
            known = sorted(paths & indexed.keys())
            earlier = repository.read([indexed[path].id for path in known])
            for path, text in zip(known, earlier, strict=True):
                if text and b"\r" in text:
                    name = scratch.run("hash-object", "-w", "--stdin", feed=text).strip()
                    _update(scratch, "--index-info", b"100644 %b\t%b\0" % (name, path))
            _update(scratch, "--stdin", b"".join(path + b"\0" for path in paths))
            added = _index_entries(scratch, paths)
            texts = scratch.read([entry.id for entry in added.values()])
            return {path: text for path, text in zip(added, texts, strict=True) if text is not None}


def _update(scratch: Repository, form: str, feed: bytes) -> None:
    arguments = ("update-index", "--add", "--remove", "-z", form)
    scratch.finish(scratch.start(*arguments, config=_SCRATCH_SETTINGS), feed=feed)
