"""Running `dports` in a fork of a process that has loaded it. Loading is most of a small run.

Its first worker is a fork too. Tests that signal the program, or set up its interpreter or its
limits, start it afresh. `make thorough` starts every run afresh, but for the state machine's.
"""

import json
import multiprocessing
import os
import runpy
import socket
import sys
import tempfile
import traceback
from functools import cache
from multiprocessing import forkserver
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["preloaded"])


@cache
def _start_server():
    """It is given our `sys.path` only after it has loaded its modules."""
    from unittest import mock

    with mock.patch.dict(os.environ, PYTHONPATH=str(Path(__file__).parent)):
        forkserver.ensure_running()


def run_forked(arguments, environment, folder):
    """Its exit status, stdout and stderr."""
    _start_server()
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
    spare, afresh = _SpareWorker(), workers.start_python

    def start_worker(*arguments, **options):
        workers.start_python = afresh
        return spare.start(*arguments, **options)

    workers.start_python = start_worker
    dports()


class _SpareWorker:
    """It is forked before the program has threads or locks, and waits in case it is wanted."""

    def __init__(self):
        self.returncode = None
        self._orders, theirs = socket.socketpair()
        self.pid = os.fork()
        if not self.pid:
            try:
                self._orders.close()
                _work(theirs)
            except BaseException:
                traceback.print_exc()
            os._exit(1)
        theirs.close()
        os.setpgid(self.pid, self.pid)

    def start(self, module, _descriptor, *arguments, keep, scratch):
        """Stands for `start_python`, and this object for the process that it returns."""
        socket.send_fds(self._orders, [json.dumps([scratch, module, *arguments]).encode()], keep)
        return self

    def wait(self):
        self.returncode = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])


def _work(orders):
    order, descriptors, _, _ = socket.recv_fds(orders, 1 << 16, 1)
    if order:
        scratch, module, *arguments = json.loads(order)
        os.dup2(0, 1)
        os.chdir(scratch)
        os.environ["TMPDIR"] = scratch
        sys.argv = [module, str(*descriptors), *arguments]
        sys.orig_argv = [sys.executable, "-m", *sys.argv]
        if (customizer := Path(sys.path[0], "sitecustomize.py")).exists():
            runpy.run_path(str(customizer))
        sys.modules[module].main()
