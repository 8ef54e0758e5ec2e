"""Shards: equal shares of the ports, for the jobs of a CI matrix."""

import re
from typing import NamedTuple

from protocol.diagnostics import Code, Problem, show
from protocol.objects import digest


class Shard(NamedTuple):
    """The `number`th of `total` shares, counted from 1. A port's share follows from its name."""

    number: int
    total: int

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"

    @classmethod
    def parse(cls, text: str | None) -> "Shard":
        """Read `K/N`. None stands for the one shard that has every port."""
        found = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", "1/1" if text is None else text.strip())
        if not (found and 1 <= int(found[1]) <= int(found[2])):
            remedy = "write K/N, with K from 1 to N, such as 2/4"
            raise Problem(Code.E_USAGE, f"`{show(text or '')}` is not a shard", remedy)
        return cls(int(found[1]), int(found[2]))

    def has(self, origin: bytes) -> bool:
        return int.from_bytes(digest(b"shard", origin)[:8]) % self.total + 1 == self.number
