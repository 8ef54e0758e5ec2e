"""How far a request has come. The work writes to it; whoever displays it looks now and then."""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from protocol.diagnostics import Diagnostic


class Abandoned(Exception):
    """Raised in the work of a request that nobody waits for any more."""


class Span(NamedTuple):
    """One piece of work in a profile. Its times are of `time.monotonic`, which processes share."""

    track: str
    name: str
    start: float
    end: float


class Progress:
    """One request's present phase, its counts, and the messages that are yet to be shown.

    If it is given a list of `spans`, the work is profiled into that.
    """

    def __init__(self, spans: list[Span] | None = None) -> None:
        self.spans = spans
        self._phase_began = 0.0
        self.phase = ""
        self.done = 0
        self.total: int | None = None
        self.messages: deque[str | Diagnostic] = deque()
        self.abandoned = False
        self.on_abandon: list[Callable[[], None]] = []  # to wake threads that wait on something

    def begin(self, phase: str, total: int | None = None) -> None:
        self.end_phase()
        self.phase, self.done, self.total = phase, 0, total
        self._phase_began = time.monotonic()

    def end_phase(self) -> None:
        if self.spans is not None and self._phase_began:
            self.spans.append(Span("phases", self.phase, self._phase_began, time.monotonic()))
        self._phase_began = 0

    def abandon(self) -> None:
        """Make the request's work raise `Abandoned` when it next reports progress."""
        self.abandoned = True
        for wake in self.on_abandon:
            wake()

    def waiting(self, message: str) -> Callable[[], None]:
        """Return a function to call all through a wait. Its first call shows `message`."""
        pending = [message]

        def wait() -> None:
            if pending:
                self.messages.append(pending.pop())
            self.advance(0)

        return wait

    def drain(self) -> list[str | Diagnostic]:
        """Remove and return the messages."""
        return [self.messages.popleft() for _ in range(len(self.messages))]

    def advance(self, count: int = 1) -> None:
        """Count work done, and raise `Abandoned` if the request was abandoned.

        This is how work in a thread, which cannot be cancelled, comes to stop.
        """
        self.done += count
        if self.abandoned:
            raise Abandoned
