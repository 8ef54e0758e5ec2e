"""Running `dports` in a fork of a process that has loaded it. Loading is most of a small run.

Its first worker is a fork too. Tests that signal the program, or set up its interpreter or its
limits, start it afresh. `make thorough` starts every run afresh, but for the state machine's.
"""

import gc
import multiprocessing
import os
import pkgutil
import runpy
import signal
import sys
import tempfile
import threading
import traceback
from contextlib import suppress
from pathlib import Path

_PROJECT = Path(__file__).parent.parent
_PACKAGES = ["protocol", "store", "recipes", "coordinator"]
_LIBRARIES = ["anyio._backends._asyncio", "concurrent.futures.thread", "ctypes", "pkgutil"]


def _modules(package):
    for found in pkgutil.iter_modules([_PROJECT / package.replace(".", "/")], f"{package}."):
        if found.ispkg:
            yield from _modules(found.name)
        elif not found.name.endswith("__main__"):
            yield found.name


_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [*_LIBRARIES, *(name for package in _PACKAGES for name in _modules(package))]
)


def run_forked(arguments, environment, folder):
    """Its exit status, stdout and stderr."""
    with tempfile.TemporaryDirectory() as scratch:
        streams = [Path(scratch, name) for name in ("stdout", "stderr")]
        process = _CONTEXT.Process(target=_main, args=(arguments, environment, folder, streams))
        process.start()
        process.join(120)
        if process.exitcode is None:
            process.kill()
        return process.exitcode, *(path.read_bytes() for path in streams)


def _main(arguments, environment, folder, streams):
    from coordinator.cli import dports
    from coordinator.engine import workers

    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for number, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    sys.argv = ["-m", *arguments]
    sys.path[:0] = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))

    def start_worker(*arguments, afresh=workers.start_python, **options):
        is_safe = threading.active_count() == 1
        return (_ForkedWorker if is_safe else afresh)(*arguments, **options)

    workers.start_python = start_worker
    dports()


class _ForkedWorker:
    """What `start_python` gives, as far as the pool of workers uses it."""

    def __init__(self, module, *arguments, keep, scratch):
        self.returncode = None
        self.pid = os.fork()
        if self.pid:
            with suppress(ProcessLookupError):
                os.setpgid(self.pid, self.pid)
            return
        try:
            _shed_the_parent(*keep)
            os.chdir(scratch)
            os.environ["TMPDIR"] = tempfile.tempdir = scratch
            sys.argv = sys.orig_argv = [module, *arguments]
            if (customizer := Path(sys.path[0], "sitecustomize.py")).exists():
                runpy.run_path(str(customizer))
            sys.modules[module].main()
        finally:
            traceback.print_exc()
            os._exit(1)

    def wait(self):
        self.returncode = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])


def _shed_the_parent(socket):
    """Drop its signal handlers, and its descriptors, which hold its locks."""
    os.setpgid(0, 0)
    signal.set_wakeup_fd(-1)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGQUIT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    gc.freeze()  # or the parent's garbage could close descriptors whose numbers are in use again
    gc.enable()
    os.dup2(0, 1)
    os.closerange(3, socket)
    os.closerange(socket + 1, os.sysconf("SC_OPEN_MAX"))
