"""Running functions in other processes, for long work that is mostly short system calls.

Threads share the interpreter badly on such work. A helper runs this module: it reads one pickled
call, and reports its progress and then its result in frames.
"""

import gc
import os
import pickle
import selectors
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

from coordinator.runtime.processes import CRASH_SIGNALS, start_python, usable_cores
from coordinator.runtime.progress import Abandoned, Progress
from protocol.diagnostics import Code, Problem
from protocol.framing import Deframer, frame

T = TypeVar("T")

_REPORT_EVERY = 256
_REPORT_SECONDS = 0.05
_MOST_SHARES = 4


class HelperDied(Problem):
    """A helper ended without a result. `crashed` tells whether a crash signal ended it."""

    def __init__(self, status: int) -> None:
        message = f"a helper process ended early, with status {status}"
        super().__init__(Code.E_IO, message, "check the free memory, and run again")
        self.crashed = -status in CRASH_SIGNALS


def in_shares(sizes: Mapping[T, int], least: int) -> list[list[T]]:
    """Divide some items evenly, into a share for each core, unless one would be under `least`."""
    count = max(1, min(_MOST_SHARES, usable_cores(), len(sizes), sum(sizes.values()) // least))
    shares: list[list[T]] = [[] for _ in range(count)]
    for item in sorted(sizes, key=sizes.__getitem__, reverse=True):
        min(shares, key=lambda share: sum(map(sizes.__getitem__, share))).append(item)
    return shares


def in_helpers(
    calls: Sequence[Callable[[Progress], T]], progress: Progress, keep: Sequence[int] = ()
) -> list[T]:
    """Run each call in a process of its own, and return the results in any order.

    The helpers inherit the descriptors in `keep`. If this process fails or dies, each helper stops
    when it next reports progress.
    """
    results: list[T] = []
    with ExitStack() as stack, selectors.DefaultSelector() as selector:
        for call in calls:
            helper = stack.enter_context(start_python(__name__, keep=keep, piped=True))
            assert helper.stdin and helper.stdout
            with suppress(BrokenPipeError), helper.stdin as pipe:
                pickle.dump(call, pipe)
            frames = Deframer[int | list[str] | bytes](int | list[str] | bytes)
            selector.register(helper.stdout, selectors.EVENT_READ, (helper, frames))
        while len(results) < len(calls):
            progress.advance(0)
            for key, _ in selector.select(0.1):
                helper, frames = key.data
                if not (data := os.read(key.fd, 1 << 16)):
                    raise HelperDied(helper.wait())
                for report in frames.feed(data):
                    if isinstance(report, int):
                        progress.advance(report)
                    elif isinstance(report, list):
                        progress.messages.extend(report)
                    elif isinstance(result := pickle.loads(report), Exception):
                        raise result
                    else:
                        results.append(result)
                        selector.unregister(key.fileobj)
    return results


class _PipedProgress(Progress):
    """A helper's progress, which it sends to its parent every so often."""

    _next_report = 0.0

    def advance(self, count: int = 1) -> None:
        self.done += count
        if self.done >= _REPORT_EVERY or (not count and time.monotonic() > self._next_report):
            self._next_report = time.monotonic() + _REPORT_SECONDS
            if self.messages:
                _send(list(map(str, self.drain())))
            _send(self.done)
            self.done = 0


def _send(report: int | list[str] | bytes) -> None:
    """Send the parent a count of work done, some messages, or the pickled result."""
    try:
        with open(sys.stdout.fileno(), "wb", closefd=False) as pipe:
            pipe.write(frame(report))
    except BrokenPipeError:
        raise Abandoned from None


def _main() -> None:
    gc.disable()
    call: Callable[[Progress], Any] = pickle.load(sys.stdin.buffer)
    try:
        result = call(_PipedProgress())
    except Exception as error:
        result = error
    _send(pickle.dumps(result))


if __name__ == "__main__":
    with suppress(Abandoned, EOFError):
        _main()
    os._exit(0)  # freeing what it built would keep its parent waiting
