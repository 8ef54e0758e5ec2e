"""Showing a request's progress and messages on stderr while it runs."""

import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Self

from coordinator.cli.terminal import diagnostic_lines, print_lines
from coordinator.runtime.progress import Progress, Span
from protocol.diagnostics import Diagnostic

_QUIET_SECONDS = 0.4  # quick work shows no bar, and does not pay for loading one


class Display:
    """A thread that prints a request's messages, and a progress bar if stderr is a terminal.

    `shown` has the diagnostics that were printed, so that none is printed twice.
    """

    def __init__(self, spans: list[Span] | None = None) -> None:
        self.progress = Progress(spans)
        self.shown: set[Diagnostic] = set()
        self._finished = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.progress.end_phase()
        self.finish()

    def finish(self) -> None:
        """Remove the bar, and print the remaining messages. It is safe to call again."""
        self._finished.set()
        self._thread.join()
        print_lines(self._unshown_lines(self.progress.drain()), sys.stderr)

    def print_unshown(self, diagnostics: Iterable[Diagnostic]) -> None:
        print_lines(self._unshown_lines(diagnostics), sys.stderr)

    def _unshown_lines(self, messages: Iterable[str | Diagnostic]) -> list[str]:
        fresh = [message for message in messages if message not in self.shown]
        self.shown.update(message for message in fresh if isinstance(message, Diagnostic))
        return [
            line
            for message in fresh
            for line in ([message] if isinstance(message, str) else diagnostic_lines(message))
        ]

    def _run(self) -> None:
        while not self._finished.wait(_QUIET_SECONDS):
            if sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
                return self._show_bar()
            print_lines(self._unshown_lines(self.progress.drain()), sys.stderr)
        return None

    def _show_bar(self) -> None:
        from rich import progress as bars
        from rich.console import Console
        from rich.text import Text

        console, progress = Console(stderr=True), self.progress
        columns = (
            bars.TextColumn("{task.description:<16}"),
            bars.BarColumn(),
            bars.TextColumn("{task.fields[count]}"),
            bars.TimeElapsedColumn(),
        )
        with bars.Progress(*columns, console=console, transient=True, auto_refresh=False) as bar:
            task = bar.add_task("", total=None, count="")
            while not self._finished.wait(0.1):
                if lines := self._unshown_lines(progress.drain()):
                    console.print(Text.from_ansi("\n".join(lines)), soft_wrap=True)
                done, total = progress.done, progress.total
                bar.tasks[0].total = total or None
                text = f"{done:,} of {total:,}" if total else f"{done:,}"
                bar.update(task, description=progress.phase, completed=done, count=text)
                bar.refresh()


@contextmanager
def shown_progress(spans: list[Span] | None = None) -> Iterator[Progress]:
    """Give a `Progress` that is displayed while the block lasts."""
    with Display(spans) as display:
        yield display.progress
