"""How far a request has come. The work writes to it; whoever displays it looks now and then."""

from collections import deque
from collections.abc import Callable

from protocol.diagnostics import Diagnostic


class Abandoned(Exception):
    """Nobody waits for the request any more."""


class Progress:
    def __init__(self) -> None:
        self.phase = ""
        self.done = 0
        self.total: int | None = None
        self.messages: deque[str | Diagnostic] = deque()
        self.abandoned = False
        self.on_abandon: list[Callable[[], None]] = []  # to wake threads that wait on something

    def begin(self, phase: str, total: int | None = None) -> None:
        self.phase, self.done, self.total = phase, 0, total

    def abandon(self) -> None:
        self.abandoned = True
        for wake in self.on_abandon:
            wake()

    def waiting(self, message: str) -> Callable[[], None]:
        """To be called all through a wait. It tells of it once."""
        untold = [message]

        def wait() -> None:
            if untold:
                self.messages.append(untold.pop())
            self.advance(0)

        return wait

    def drain(self) -> list[str | Diagnostic]:
        return [self.messages.popleft() for _ in range(len(self.messages))]

    def advance(self, count: int = 1) -> None:
        """Also the place where work in a thread, which cannot be cancelled, gives up."""
        self.done += count
        if self.abandoned:
            raise Abandoned
