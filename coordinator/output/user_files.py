"""The one way to write a user's own files: all of an edit, or none of it.

A command that has worked out its `Edit`s calls `make_edits`, and one that owns a single file calls
`update_file`. One that reads files which these may have written calls `recover` first.

Whatever ends an edit early, be it an error, a signal or a kill, the remedy is the same: the undoing
that `edit_journal` describes. After a kill, it is the next run that does it.
"""

import os
import signal
import stat
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from coordinator.api import Edit
from coordinator.output import edit_journal
from coordinator.output.edit_journal import Journal, JournalEntry, fingerprint, is_editable
from coordinator.output.files import create_users_file, is_real_folder, read_file, real_ancestor
from coordinator.runtime.locks import lock_directory
from coordinator.runtime.processes import ending_signals
from coordinator.runtime.progress import Progress
from protocol.diagnostics import Code, Problem, quote, show
from protocol.messages import NewFile
from protocol.objects import Kind, join


def make_edits(
    root: bytes,
    edits: Sequence[Edit],
    progress: Progress | None = None,
    before: Callable[[], None] = lambda: None,
) -> None:
    """Make all of these edits below `root`, or raise and make none.

    Each file must still be as its edit's `old` says. One that is replaced keeps its mode and owner,
    unless the edit changes its kind. Folders are made as needed, and those that are emptied go.
    `progress` is told of a wait for another writer, and of an earlier edit that was undone.
    `before` is called once the edits are known to fit, while the old files are still there.
    """
    with _locked(root := os.path.realpath(root), progress or Progress()):
        journal = _plan(root, edits)
        before()
        _write(journal, edits)


def update_file(
    path: bytes, change: Callable[[bytes | None], bytes | None], new_mode: int | None = None
) -> bool:
    """Give a file the content that `change` makes of its present one, and say if that differed.

    `change` gets None if there is no file, and returns None to leave things as they are. No other
    run writes in between. A symlink is followed. A new file gets `new_mode`, or goes by the umask.
    """
    folder, name = os.path.split(os.path.realpath(path))
    with _locked(folder, Progress()):
        old = read_file(folder, name)
        data = change(old.data if old else None)
        if data is None or (old and old.data == data):
            return False
        edits = [Edit(name, old, NewFile(old.kind if old else Kind.FILE, data))]
        _write(_plan(folder, edits), edits, new_mode)
    return True


def replace_file(path: bytes, data: bytes) -> bool:
    """Write a file that all may read, unless it has this content. Return whether it was written.

    A device or a pipe is simply written to.
    """
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as file:
            return bool(file.write(data))
    return update_file(path, lambda _: data, 0o644)


def recover(root: bytes, progress: Progress) -> None:
    """Wait for an edit of `root` that is under way, or undo one that was cut short."""
    if edit_journal.is_present(root):
        with _locked(os.path.realpath(root), progress):
            pass


@contextmanager
def _locked(root: bytes, progress: Progress) -> Iterator[None]:
    """Hold the lock of `root`. A journal that is found then belongs to no living process."""
    descriptor = lock_directory(root, progress)
    try:
        if warning := edit_journal.settle_abandoned(root):
            progress.messages.append(warning)
        yield
    finally:
        os.close(descriptor)


def _write(journal: Journal, edits: Sequence[Edit], new_mode: int | None = None) -> None:
    root, by_path = journal.root, {edit.path: edit for edit in edits}
    with _deferring_signals() as end_if_signalled:
        try:
            journal.begin()
            for step in journal.steps:
                with journal.blaming(step):
                    _prepare(journal, step, by_path[step.path], new_mode)
                end_if_signalled()
            for step in journal.steps:  # preparing a large edit takes seconds
                if fingerprint(read_file(root, step.path)) != step.old:
                    raise _not_as_read(root, step.path)
            journal.swap()
        except BaseException:
            journal.settle()
            raise
        with suppress(Problem):  # the edit is made, and the next run removes what is left
            journal.settle()


def _plan(root: bytes, edits: Sequence[Edit]) -> Journal:
    """Check that the edits fit what is on disk, and choose where their temporary files go."""
    removed = {edit.path for edit in edits if edit.old and not edit.new}
    written = {edit.path for edit in edits if edit.new}
    steps: list[JournalEntry] = []
    new_folders: set[bytes] = set()
    # Removals come first, since a file may take the place of a folder, or a folder that of a file.
    for edit in sorted(edits, key=lambda edit: (edit.new is not None, edit.path)):
        if not is_editable(edit.path):
            message = f"{quote(edit.path)} is not a path that dports may write in {show(root)}"
            raise Problem(Code.E_MIGRATE, message, "give the file another name")
        if not (edit.old or edit.new):
            continue
        found, folder = read_file(root, edit.path), real_ancestor(root, edit.path)
        missing = _folders_between(folder, edit.path)
        # A new file is blocked by whatever stands in its place, or in that of its first new folder.
        obstacles = [] if found else missing[:1] or list(_occupants(root, edit.path))
        is_blocked = any(p not in removed and os.path.lexists(join(root, p)) for p in obstacles)
        if is_blocked or not _is_as_read(found, edit.old):
            raise _not_as_read(root, edit.path)
        for above in _folders_between(b"", edit.path):
            if above in written:  # that folder is about to go
                folder = os.path.dirname(above)
        new_folders.update(missing)
        steps.append(JournalEntry(edit.path, folder, fingerprint(found), fingerprint(edit.new)))
    return Journal.new(root, steps, sorted(new_folders))


def _folders_between(folder: bytes, path: bytes) -> list[bytes]:
    """Return the folders below `folder` that lead to `path`, the outermost first."""
    return [path[:at] for at in range(len(folder) + 1, len(path)) if path[at : at + 1] == b"/"]


def _occupants(root: bytes, path: bytes) -> Iterator[bytes]:
    """Yield `path`, or if it is a folder, all that is below it but folders."""
    if is_real_folder(place := join(root, path)):
        for name in os.listdir(place):
            yield from _occupants(root, join(path, name))
    else:
        yield path


def _is_as_read(found: NewFile | None, expected: NewFile | None) -> bool:
    """Tell whether a file is as it was read. In a checkout, that may have been without its CRLF."""
    if found is None or expected is None:
        return found is expected
    return expected.data == found.data or expected.data == found.data.replace(b"\r\n", b"\n")


def _not_as_read(root: bytes, path: bytes) -> Problem:
    message = f"{show(join(root, path))} is not as it was read, so nothing was written"
    remedy = "run again. If git ignores it, or it lies below a symlink, move it away first"
    return Problem(Code.E_MIGRATE, message, remedy)


def _prepare(journal: Journal, step: JournalEntry, edit: Edit, new_mode: int | None) -> None:
    """Write the new version beside the old, and keep the old under a second name."""
    if edit.new is None:
        return
    path, mode, owner = join(journal.root, step.path), new_mode, None
    if edit.old and stat.S_ISREG((status := os.lstat(path)).st_mode):
        mode, owner = stat.S_IMODE(status.st_mode), (status.st_uid, status.st_gid)
    if edit.old and journal.needs_undo:
        try:
            os.link(path, journal.backup(step), follow_symlinks=False)
        except OSError:  # not every file system has hard links
            if old := read_file(journal.root, step.path):
                create_users_file(journal.backup(step), old, mode, owner)
    if edit.old and mode is not None and edit.new.kind is not edit.old.kind:
        executable = mode | ((mode & 0o444) >> 2)  # by whoever may read it
        mode = executable if edit.new.kind is Kind.EXECUTABLE else mode & ~0o111
    create_users_file(journal.new_version(step), edit.new, mode, owner)


@contextmanager
def _deferring_signals() -> Iterator[Callable[[], None]]:
    """Put off the signals that would end the process until the yielded function, or the end.

    A signal that an event loop has taken over interrupts nothing, and is left to that loop.
    """
    caught: list[int] = []

    def end_if_signalled() -> None:
        if caught:
            raise SystemExit(128 + caught[0])

    is_main = threading.current_thread() is threading.main_thread()
    handlers = {
        number: signal.signal(number, lambda which, _: caught.append(which))
        for number in (ending_signals() if is_main else ())
        if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler)
    }
    try:
        yield end_if_signalled
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    end_if_signalled()
