"""The store's directory: its layout, its format version, and who is using it."""

import faulthandler
import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Self

from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, show
from store.blobs import Blobs
from store.database import CRASHES, Database, Table
from store.generations import Generations
from store.locks import Waiting, held
from store.traces import Traces
from store.trees import Trees
from store.usage import Usage

FORMAT = 1
_STAMP = "format"
_DATABASE = "store.mdb"
SAVED = "saved"  # the folder of the user's own files, which are not a cache


class Store:
    """An open store. Open one per process and directory, and close it to commit.

    Work on it only under a `lease`, or `alone`. In between, its database may be replaced.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.scratch = path / "tmp"
        self.tree_cache = path / "trees"
        self.mirrors = path / "mirrors"
        self.logs = path / "logs"
        self.saved = path / SAVED
        self._lay_out()
        self.database = Database(path / _DATABASE)
        self.blobs = Blobs(self.database, path / "blobs", self.scratch)
        self.trees = Trees(self.database)
        self.traces = Traces(self.database)
        self.generations = Generations(self.database)
        self.usage = Usage(self.database)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.database.commit()
        finally:
            self.database.close()

    def lease(self, waiting: Waiting) -> AbstractContextManager[None]:
        """Hold a shared lock on the store. Commit before the block ends."""
        return self._entered(False, waiting)

    def alone(self, waiting: Waiting) -> AbstractContextManager[None]:
        """Hold an exclusive lock on the store, once every lease has ended."""
        return self._entered(True, waiting)

    def forget(self) -> None:
        """Drop every shortcut, so that the next build reads and stores all of its content anew."""
        self.database.clear(Table.DEEP, Table.SHALLOW, Table.IMPORTED_TREES, Table.LISTINGS)

    def take_warnings(self) -> list[Diagnostic]:
        """Return a warning, only once, if opening the store discarded a damaged database."""
        discarded, self.database.was_unreadable = self.database.was_unreadable, False
        if not discarded:
            return []
        message = f"the database of {show(str(self.path))} was damaged, so a new one was started"
        remedy = "all is built again as it is wanted; if this recurs, check the disk"
        return [diagnose(Code.W_STORE_REPAIRED, message, remedy)]

    def expect_crashes(self) -> None:
        """Record any crash of this process, so that the next one checks the database.

        LMDB trusts its pages, so altered ones can kill the process that reads them.
        """
        descriptor = os.open(self.path / CRASHES, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)
        faulthandler.enable(descriptor, all_threads=False)

    @contextmanager
    def _entered(self, exclusive: bool, waiting: Waiting) -> Iterator[None]:
        self._lay_out()
        with ExitStack() as stack:
            # Whoever waits to be alone keeps the stamp locked, so new leases cannot starve it.
            with held(self.path / _STAMP, exclusive, waiting):
                stack.enter_context(held(self.path, exclusive, waiting))
            self.database.follow()
            yield

    def _lay_out(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._check_format()
            for folder in (self.scratch, self.tree_cache, self.path / "blobs"):
                folder.mkdir(exist_ok=True)
        except OSError as error:
            raise Problem(
                Code.E_STORE,
                f"cannot use {show(str(self.path))} as the store: {error.strerror}",
                "give --store or DPORTS_STORE a directory that you can write",
            ) from None

    def _check_format(self) -> None:
        names = set(os.listdir(self.path)) - {"lost+found"}
        stamp = self.path / _STAMP
        text = stamp.read_bytes() if _STAMP in names else None
        if found := re.match(rb"dports-store (\d{1,9})\n", text or b""):
            if int(found[1]) > FORMAT:
                raise Problem(
                    Code.E_FORMAT_TOO_NEW,
                    f"the store {show(str(self.path))} has format {int(found[1])}, "
                    f"and this release reads up to {FORMAT}",
                    "upgrade dports-coord, or give --store another directory",
                )
        elif not names or _DATABASE in names or text == b"":  # empty while another writes it
            # No truncation, so a process that reads meanwhile sees nothing or all of it.
            descriptor = os.open(stamp, os.O_WRONLY | os.O_CREAT, 0o644)
            with open(descriptor, "wb") as file:
                file.write(b"dports-store %d\n" % FORMAT)
        else:
            raise Problem(
                Code.E_STORE,
                f"{show(str(self.path))} is not empty, and is not a store",
                "give --store or DPORTS_STORE a new or empty directory",
            )
