"""`--trace FILE`: a profile of a command, in Chrome's trace format, which Perfetto reads."""

import heapq
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby

import click
import msgspec

from coordinator.output.user_files import replace_file
from coordinator.runtime.progress import Span
from protocol.diagnostics import Code, Problem, show

_TRACKS = ["command", "phases", "tools", "recipes"]  # from the top of the page down


@contextmanager
def profiled(name: str) -> Iterator[list[Span]]:
    """Give a list for the spans of the block, and write them to a file however that ends."""
    path = os.fsencode(os.path.abspath(name))
    if (
        name == "-"
        or os.path.isdir(path)
        or not os.access(os.path.dirname(path), os.W_OK | os.X_OK)
    ):
        remedy = "give --trace the name of a file, in a directory that you can write"
        raise Problem(Code.E_USAGE, f"cannot write a profile to `{show(name)}`", remedy)
    spans, start = list[Span](), time.monotonic()
    try:
        yield spans
    finally:
        command = click.get_current_context().command_path
        spans.append(Span("command", command, start, time.monotonic()))
        events = list(_events(spans, start))
        replace_file(path, msgspec.json.encode({"traceEvents": events}) + b"\n")


def _events(spans: list[Span], zero: float) -> Iterator[dict[str, object]]:
    """Yield each track as a process. Spans that overlap go to different threads of it."""
    ordered = sorted(spans, key=lambda span: (_TRACKS.index(span.track), span.start))
    for track, members in groupby(ordered, lambda span: span.track):
        pid = _TRACKS.index(track) + 1
        yield {"ph": "M", "name": "process_name", "pid": pid, "args": {"name": track}}
        busy: list[tuple[int, int]] = []  # when each thread is free again
        for span in members:
            start, end = (round((each - zero) * 1e6) for each in (span.start, span.end))
            thread = heapq.heappop(busy)[1] if busy and busy[0][0] <= start else len(busy) + 1
            heapq.heappush(busy, (end, thread))
            times = {"ts": start, "dur": end - start}
            name = show(span.name)
            yield {"ph": "X", "name": name, "cat": track, "pid": pid, "tid": thread, **times}
