"""Which paths of a checkout may differ from a commit.

`git status` names most. It compares whole seconds, though, so it misses for good an edit of the
same size, with the mtime put back, made in the second of a `git add`; and it never looks at files
marked assume-unchanged. The index holds nanoseconds, so an audit of it finds those. Once the
index is a little old no later edit can share a second with it, and the audit is kept until the
index changes.
"""

import os
import re
import stat
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import msgspec

from coordinator.runtime.helpers import in_helpers
from coordinator.runtime.progress import Progress
from coordinator.snapshots.git.attributes import ATTRIBUTES, Attributes, attribute_files
from coordinator.snapshots.git.repository import GitId, Repository
from coordinator.snapshots.scan import SECOND, Stamp, settled, stamp_of
from store import Store, Table

_INDEX_ENTRY = re.compile(
    rb"(\d+) (\w+) \d\t([^\0]*)\0 *ctime: (\d+):(\d+)\n.*\n.*\n.*\n.*flags: (\w+)\n"
)
_ASSUME_UNCHANGED, _SKIP_WORKTREE = 0x8000, 0x40000000
_SUBMODULE = b"160000"  # the commit has none of its files, so it is read from the work tree
_ARGUMENTS = 200
_LARGE_INDEX = 2 << 20  # some 20,000 files


class WorkTreeStatus(NamedTuple):
    """How a work tree differs from a commit."""

    changed: dict[bytes, bool]  # to take from the work tree; False for one that is to be absent
    filtered: list[bytes]  # those of them that are there only because they have a filter
    ignored: list[bytes]  # files, and whole directories


class _Suspect(msgspec.Struct, array_like=True):
    """An entry of the index whose file may have an edit that `git status` does not see."""

    path: bytes
    mode: bytes
    id: bytes  # in hex
    sparse: bool  # it is not expected on disk


class _Audit(msgspec.Struct, array_like=True):
    """What was found in the index that had the stamp `index`."""

    index: Stamp
    suspects: list[_Suspect]
    attribute_files: list[bytes] | None = None  # None in the records of earlier releases


class _Unmerged(msgspec.Struct, array_like=True):
    index: Stamp
    paths: list[bytes]


def uncommitted(
    store: Store,
    repository: Repository,
    attributes: Attributes,
    commit: GitId | None,
    scope: Sequence[bytes],
    progress: Progress,
    *,
    with_ignored: bool,
) -> WorkTreeStatus:
    """Compare the work tree with `commit`, at and below the paths in `scope`."""
    pathspec = [b"--", *(b":(literal)" + path for path in scope if b"" not in scope)]
    options = ["--porcelain=v2", "-z", "--branch", "--no-ahead-behind", "--no-renames", "-uall"]
    options += ["--ignore-submodules=all", "--ignored=matching" if with_ignored else "--ignored=no"]
    with repository.start("status", *options, *pathspec) as status:
        audit = _audit(store, repository, pathspec, any(b"/" not in p for p in scope), progress)
        paths = dict.fromkeys(_hidden_edits(repository, audit.suspects), True)
        rows = repository.finish(status).split(b"\0")
    ignored = []
    for row in rows:
        if row.startswith(b"1 "):
            *fields, path = row.split(b" ", 8)
            # A file may have left only the index. A directory's files have rows of their own.
            paths[path] = fields[5] != b"000000" or _is_file(repository.root + b"/" + path)
        elif row.startswith(b"u "):
            paths[row.split(b" ", 10)[10]] = True
        elif row.startswith(b"? "):
            paths[row[2:].removesuffix(b"/")] = True
        elif row.startswith(b"! "):
            ignored.append(row[2:].removesuffix(b"/"))
        elif commit and row.startswith(b"# branch.oid ") and row[13:] != commit.hex().encode():
            # Someone has just committed, so status was measured from elsewhere.
            commits = commit.hex(), row[13:]
            names = repository.run("diff-tree", "-rz", "--name-only", *commits, *pathspec)
            paths.update(dict.fromkeys(filter(None, names.split(b"\0")), True))
    seen = [*(audit.attribute_files or ()), *paths, *ignored]
    folders = [*scope, *(os.path.dirname(path) for path in seen if path.endswith(ATTRIBUTES))]
    filtered = []
    if any(map(attributes.may_filter, folders)):
        tracked = repository.run("ls-files", "-z", *pathspec).split(b"\0")[:-1]
        with_filter = attributes.filtered(path for path in tracked if path not in paths)
        filtered = [path for path in with_filter if _is_file(repository.root + b"/" + path)]
    return WorkTreeStatus(paths | dict.fromkeys(filtered, True), filtered, ignored)


def unmerged(store: Store, repository: Repository) -> list[bytes]:
    """Return the paths that have a merge conflict. Git is asked once for each index."""
    now, key = time.time_ns(), repository.root + b"\0unmerged"
    if (index := _stamp(repository.index)) is None:
        return []
    if body := store.database.get(Table.AUDITS, key):
        known = msgspec.msgpack.decode(body, type=_Unmerged)
        if known.index == index:
            return known.paths
    rows = repository.run("ls-files", "-z", "--unmerged").split(b"\0")[:-1]
    paths = sorted({row.partition(b"\t")[2] for row in rows})
    if settled(index, now):
        store.database.put(Table.AUDITS, key, msgspec.msgpack.encode(_Unmerged(index, paths)))
    return paths


def status_basis(repository: Repository) -> object:
    """Return all that `uncommitted` depends on, but for the commit and the work tree."""
    files = [
        repository.index,
        repository.info + b"/exclude",
        repository.personal_file(b"core.excludesfile", b"ignore"),
        *attribute_files(repository),
    ]
    return repository.config, list(map(_stamp, files))


def _stamp(path: bytes) -> Stamp | None:
    try:
        return stamp_of(os.stat(path))
    except OSError:
        return None


def _is_file(path: bytes) -> bool:
    return os.path.islink(path) or os.path.isfile(path)


def _audit(
    store: Store, repository: Repository, pathspec: list[bytes], wide: bool, progress: Progress
) -> _Audit:
    """Return the audit of the index, from the store if it is there. With no index, it is empty."""
    now = time.time_ns()
    try:
        index = os.stat(repository.index)
    except FileNotFoundError:
        return _Audit((0, 0, 0, 0, 0), [])
    key = b"\0".join([repository.root, *pathspec])
    if body := store.database.get(Table.AUDITS, key):
        audit = msgspec.msgpack.decode(body, type=_Audit)
        if audit.index == stamp_of(index) and audit.attribute_files is not None:
            return audit
    call = partial(_read_index, repository, pathspec, index)
    use_helper = wide and index.st_size > _LARGE_INDEX
    audit = in_helpers([call], progress)[0] if use_helper else call(progress)
    if max(index.st_ctime_ns, index.st_mtime_ns) < now - 2 * SECOND:
        store.database.put(Table.AUDITS, key, msgspec.msgpack.encode(audit))
    return audit


def _read_index(
    repository: Repository, pathspec: list[bytes], index: os.stat_result, _: Progress
) -> _Audit:
    """Audit the index, by comparing each entry's ctime with its file's to the nanosecond."""
    suspects, attributes, written = [], [], index.st_mtime_ns
    listing = repository.run("ls-files", "-z", "--stage", "--debug", *pathspec)
    prefix, seen = repository.root + b"/", 0
    for entry in _INDEX_ENTRY.finditer(listing):
        seen += 1
        mode, name, path, seconds, nanoseconds, flags = entry.groups()
        marks = int(flags, 16)
        if path.endswith(ATTRIBUTES):
            attributes.append(path)
        if not marks & (_ASSUME_UNCHANGED | _SKIP_WORKTREE) and mode != _SUBMODULE:
            try:
                changed = os.lstat(prefix + path).st_ctime_ns
            except OSError:
                continue  # status sees that
            second, fraction = divmod(changed, SECOND)
            if second != int(seconds) or (fraction == int(nanoseconds) and changed < written):
                continue
        suspects.append(_Suspect(path, mode, name, bool(marks & _SKIP_WORKTREE)))
    if seen != listing.count(b"\0"):
        raise repository.problem("`git ls-files --debug` has a form that this release cannot read")
    return _Audit(stamp_of(index), suspects, attributes)


def _hidden_edits(repository: Repository, suspects: list[_Suspect]) -> Iterator[bytes]:
    """Yield the suspects that do differ from the index.

    Git does the hashing, so a file that only its filters have changed stays clean.
    """
    files = []
    for suspect in suspects:
        try:
            mode = os.lstat(repository.root + b"/" + suspect.path).st_mode
        except (FileNotFoundError, NotADirectoryError):
            if not suspect.sparse:
                yield suspect.path
            continue
        if stat.S_ISREG(mode) and suspect.mode == (b"100755" if mode & stat.S_IXUSR else b"100644"):
            files.append(suspect)
        else:
            yield suspect.path
    for start in range(0, len(files), _ARGUMENTS):
        batch = files[start : start + _ARGUMENTS]
        ids = repository.run("hash-object", "--", *(suspect.path for suspect in batch)).split()
        yield from (file.path for file, found in zip(batch, ids, strict=True) if found != file.id)
