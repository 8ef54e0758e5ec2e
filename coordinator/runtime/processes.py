"""Starting and ending our own processes, and their signals, cores and memory."""

import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

from protocol.diagnostics import Diagnostic

CRASH_SIGNALS = (signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def ending_signals() -> list[signal.Signals]:
    """Return the signals that ask us to end. SIGHUP is left out if it is ignored, as by nohup."""
    hangup = [] if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN else [signal.SIGHUP]
    return [signal.SIGINT, signal.SIGTERM, signal.SIGQUIT, *hangup]


def end_waits_on_signals() -> None:
    """Have each of the `ending_signals` end the waits for locks, which may block the event loop.

    Call it just inside `anyio.open_signal_receiver`. The receiver still gets the signals, through
    its wake-up descriptor, and restores the handlers when it closes.
    """
    from store.locks import give_up_waits  # most helper processes never load the store

    for number in ending_signals():
        signal.signal(number, lambda *_: give_up_waits())
        signal.siginterrupt(number, False)  # as the receiver had it


def kill_group(process: subprocess.Popen[bytes]) -> None:
    """Kill a process and whatever it has started. It must lead a process group."""
    if process.returncode is None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)


def give_back_memory() -> None:
    """Return freed memory to the system. Glibc keeps it until asked; the BSDs need no asking."""
    import ctypes

    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


@cache  # which also keeps the handler alive
def explain_crashes(cause: Diagnostic) -> object:
    """End with a message and status 1 on a memory fault. Call it before `faulthandler.enable`.

    A handler set with `signal.signal` would never run: Python defers it, and the fault recurs.
    This one needs the interpreter's lock, so it can hang if another process sends the signal just
    as that lock changes hands. The daemon, which service managers abort, therefore does without.
    """
    import ctypes

    def end(_signal: int) -> None:
        with suppress(OSError):
            os.write(2, f"{cause}\n    remedy: {cause.remedy}\n".encode())
        os._exit(1)

    handler = ctypes.CFUNCTYPE(None, ctypes.c_int)(end)
    for number in CRASH_SIGNALS:
        ctypes.CDLL(None).signal(number, handler)
    return handler


def import_path() -> str:
    """Return a PYTHONPATH with which another Python imports what this one does."""
    return os.pathsep.join(filter(os.path.isabs, sys.path))


def start_python(
    module: str, *arguments: str, keep: Sequence[int], piped: bool = False, scratch: str = ""
) -> subprocess.Popen[bytes]:
    """Start Python on one of our modules. It inherits the descriptors in `keep`.

    It imports from where we did; -P and the working directory keep the user's folders out.
    `scratch`, if given, is its working directory and its TMPDIR.
    """
    settings = {"PYTHONPATH": import_path()}
    stream = subprocess.PIPE if piped else subprocess.DEVNULL
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=stream,
        stdout=stream,
        pass_fds=keep,
        cwd=scratch or "/",
        env=os.environ | settings | ({"TMPDIR": scratch} if scratch else {}),
        process_group=0,  # Ctrl-C is ours to handle
    )
