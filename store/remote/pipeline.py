"""Keeping a few requests to the remote in progress at once."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_AT_ONCE = 3


def ahead(items: Iterable[T], work: Callable[[T], R]) -> Iterator[R]:
    """Yield the result for each item in order, while threads work on the next few."""
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        for item in items:
            pending.append(threads.submit(work, item))
            if len(pending) >= _AT_ONCE:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
