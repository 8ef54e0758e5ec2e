"""Coverage of every Python process that the tests start.

`make coverage` has a venv of its own, whose interpreter calls `start` as it starts. Variables would
not do, since users' recipes get none of ours.
"""

import os
import signal
import sys
import time

import coverage

PROJECT = os.path.normpath(os.path.join(os.path.realpath(__file__), "../../.."))
PACKAGES = ("protocol", "store", "recipes", "coordinator")


def start():
    if sys.orig_argv[1:3] in (["-m", "coverage"], ["-m", "pip"]) or coverage.Coverage.current():
        return
    coverage.Coverage(
        data_file=os.path.join(sys.prefix, "data", "coverage"),
        data_suffix=True,
        auto_data=True,
        config_file=os.path.join(PROJECT, "pyproject.toml"),
        source_dirs=[os.path.join(PROJECT, name) for name in PACKAGES],
    ).start()
    os.killpg = _kill_after_saving


def _kill_after_saving(group, number, real=os.killpg):
    """The coordinator ends its workers with SIGKILL. SIGTERM first has them save their data."""
    if number == signal.SIGKILL and _is_worker(group):
        os.kill(group, signal.SIGTERM)
        deadline = time.monotonic() + 10
        while time.monotonic() < deadline and _is_worker(group):
            time.sleep(0.01)
    real(group, number)


def _is_worker(pid):
    import psutil

    try:
        command = psutil.Process(pid).cmdline()
        return "recipes.worker" in command or command == psutil.Process().cmdline()  # a fork
    except psutil.Error:  # it has ended
        return False
