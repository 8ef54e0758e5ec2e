"""`python -m store.salvage OLD NEW` copies a database's rows, and fails if any is damaged.

It is a process of its own because LMDB trusts its pages, so that altered ones can kill it. The new
file shares no page with the old, so damage that only a write would meet is left behind too.
"""

import resource
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lmdb

from store.damage import Damage
from store.database import unsealed, write_compact


def _rows(path: Path) -> Iterator[tuple[bytes, bytes]]:
    """Yield every row, or raise Damage. This takes no lock, so nobody may write meanwhile."""
    last, count = b"", 0
    with lmdb.open(bytes(path), subdir=False, readonly=True, lock=False) as environment:
        with environment.begin() as transaction:
            cursor: Any = transaction.cursor()
            for key, stored in cursor:
                if key <= last or (value := unsealed(key, stored)) is None:
                    raise Damage
                last, count = key, count + 1
                yield key, value
        if count != environment.stat()["entries"]:
            raise Damage


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    old, new = map(Path, sys.argv[1:])
    write_compact(new, _rows(old), old.stat().st_size)
