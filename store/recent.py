"""A cache in memory that is bounded by weight."""

from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Recent(Generic[K, V]):
    """A cache that drops the least recently used entries, in bulk.

    It has a young half and an old half, each of about `capacity` in weight. When the young one is
    full, the old one is dropped. Threads that race may lose entries, but do no other harm.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._young: dict[K, tuple[V, int]] = {}
        self._old: dict[K, tuple[V, int]] = {}
        self._weight = 0

    def get(self, key: K) -> V | None:
        if entry := self._young.get(key):
            return entry[0]
        return self.put(key, *entry) if (entry := self._old.get(key)) else None

    def put(self, key: K, value: V, weight: int) -> V:
        if self._weight > self._capacity:
            self._old, self._young, self._weight = self._young, {}, 0
        self._young[key] = value, weight
        self._weight += weight
        return value
