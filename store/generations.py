"""Invalidating all that a recipe has made, here and wherever the remote cache reaches.

A recipe's *generation* is a timestamp that is part of its id, so a new one matches no old trace.
Traces cannot simply be deleted: those of the targets above vouch for the same results, and a pull
would bring them back. Of two generations, the later wins.
"""

import time

from store.database import Database, Table

SIZE = 8


class Generations:
    """The present generation of each recipe."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def of(self, recipe: bytes) -> bytes:
        """Return a recipe's generation. Its first is the empty string."""
        return self._database.get(Table.GENERATIONS, recipe) or b""

    def all(self) -> dict[bytes, bytes]:
        """Return the committed generation of each recipe that is past its first."""
        return {key: value for _, key, value in self._database.rows(Table.GENERATIONS) if value}

    def starting(self, prefix: bytes) -> dict[bytes, bytes]:
        """Return those of them whose names begin so."""
        return {name: each for name, each in self.all().items() if name.startswith(prefix)}

    def advance(self, recipe: bytes) -> bytes:
        """Give a recipe a later generation, so that none of its traces holds, and return that."""
        later = max(time.time_ns(), int.from_bytes(self.of(recipe)) + 1) % (1 << 8 * SIZE)
        self._database.put(Table.GENERATIONS, recipe, later.to_bytes(SIZE))
        return later.to_bytes(SIZE)
