"""Cutting a writer short at a chosen call to the operating system."""

import os
import re
import shutil
import sys
from collections import Counter

from world import DPORTS, finish

# The real program, which signals itself just before its Nth rename of a temporary file.
_SIGNALLED = """import os
real, left = os.replace, %d
def replace(source, destination):
    global left
    if b"/.dports-" in os.fsencode(source) + os.fsencode(destination):
        left -= 1
        if not left:
            os.kill(os.getpid(), %d)
    return real(source, destination)
os.replace = replace
from coordinator.cli import dports
dports()
"""
_PURE = {"fspath", "urandom", "geteuid"}  # these touch no file


def signalled(number, rename):
    """Return a `program` for `World.run` that gets a signal just before that rename."""
    return [sys.executable, "-P", "-c", _SIGNALLED % (rename, number)]


def disturbed(work, call, fault, among=None):
    """Run `work` in a fork, and `fault` just before its `call`th call of a function of `os`.

    `among` names the functions that count, which otherwise are all that touch a file.
    Return "spared" if it made fewer calls, and else "returned", "raised" or "ended".
    """
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        return {0: "spared", 1: "returned", 2: "raised"}.get(status, "ended")
    calls, status = 0, 3

    def count(_frame, event, function):
        nonlocal calls
        if event != "c_call" or function.__module__ != "posix":
            return
        if function.__name__ in among if among else function.__name__ not in _PURE:
            calls += 1
            if calls == call:
                fault()

    try:
        sys.setprofile(count)
        work()
        sys.setprofile(None)
        status = int(calls >= call)
    except Exception:
        status = 2
    finally:
        sys.setprofile(None)
        os._exit(status)


def system_calls(world, arguments):
    """Run a command under strace. Return each call's name, number among its kind, and line."""
    log = world.home / "calls"
    finish(world.start(*arguments, program=[shutil.which("strace"), "-o", log, *DPORTS]))
    seen, calls = Counter(), []
    for line in log.read_text().splitlines():
        if found := re.match(r"(\w+)\(", line):
            seen[found[1]] += 1
            calls.append((found[1], seen[found[1]], line))
    return calls


def killed_at(world, arguments, name, number):
    """Run a command, have it killed as it enters that system call, and return its status."""
    injection = f"inject={name}:signal=KILL:when={number}"
    strace = [shutil.which("strace"), "-o", os.devnull, "-e", f"trace={name}", "-e", injection]
    return finish(world.start(*arguments, program=[*strace, *DPORTS]), None).status
