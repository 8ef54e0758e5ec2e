"""Waiting for targets, and detecting the cycles that such waits could form.

A target waits for those that it needs. A request also waits for another that is at work on the same
target: it then *follows* that request's work, which is the *leader*.
"""

from collections.abc import Mapping, Sequence

import anyio

from protocol.diagnostics import Code, Problem
from protocol.labels import Label


class Building:
    """One request's work on one target. `peers` is all that the request is building."""

    __slots__ = ("_following", "_needs", "_peers", "_waiters", "depth", "label")

    def __init__(self, label: Label, depth: int, peers: Mapping[Label, "Building"]) -> None:
        self.label = label
        self.depth = depth
        self._peers = peers
        self._needs: Sequence[Label] = ()
        self._following: tuple[Building, anyio.Event] | None = None
        self._waiters: list[anyio.Event] = []

    def finish(self) -> None:
        """Wake all who wait for this work."""
        for waiter in self._waiters:
            waiter.set()

    async def finished(self) -> None:
        """Wait until `finish` is called."""
        await self._new_waiter().wait()

    def now_needs(self, labels: Sequence[Label]) -> None:
        """Record which targets this one is waiting for. Raise `Problem` if they need it in turn."""
        self._needs = labels
        if any(map(self._peers.__contains__, labels)):
            self._break_cycles()

    async def follow(self, leader: "Building") -> bool:
        """Wait for another request's work on this target. Return False if that would deadlock."""
        woken = leader._new_waiter()
        self._following = leader, woken
        try:
            self._break_cycles()
            await woken.wait()
            return self._following is not None
        finally:
            self._following = None

    def _new_waiter(self) -> anyio.Event:
        self._waiters.append(anyio.Event())
        return self._waiters[-1]

    def _break_cycles(self) -> None:
        """Wake a follower in each cycle, to build its target itself. With no follower, raise."""
        while cycle := self._cycle():
            follower = next((step for step in cycle if step._following), None)
            if follower is None or follower._following is None:
                path = " -> ".join(str(step.label) for step in [*cycle, self])
                remedy = "remove one of these needs"
                raise Problem(Code.E_CYCLE, f"targets need each other: {path}", remedy)
            follower._following[1].set()
            follower._following = None

    def _cycle(self) -> list["Building"]:
        """Return a cycle of waits that starts here, or an empty list.

        Every wait is checked as it begins, so a new cycle must pass through this one.
        """
        paths, seen = [[self]], set()
        while paths:
            path = paths.pop()
            last = path[-1]
            awaited = [last._following[0]] if last._following else map(last._peers.get, last._needs)
            for step in filter(None, awaited):
                if step is self:
                    return path
                if step not in seen:
                    seen.add(step)
                    paths.append([*path, step])
        return []
