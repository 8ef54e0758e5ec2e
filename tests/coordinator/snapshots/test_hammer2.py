"""The stat cache on a file system whose ctime does not follow writes, as on DragonFly's HAMMER2."""

import os

import pytest
from world import makefile, put

from coordinator.runtime.processes import import_path

WRITTEN = 1_700_000_000_123_456_000

# Python loads this at start. It answers as HAMMER2 does, and the test sets the clock.
FILE_SYSTEM = """
import os, stat, time

def as_hammer2(real):
    def answer(*arguments, **options):
        fields, extra = real(*arguments, **options).__reduce__()[1]
        size = 0 if stat.S_ISDIR(fields[0]) else fields[6]
        return os.stat_result((*fields[:6], size, *fields[7:]), extra | {"st_ctime_ns": 1000})
    return answer

os.stat, os.lstat, os.fstat = map(as_hammer2, (os.stat, os.lstat, os.fstat))
time.time_ns = lambda: int(os.environ["NOW"])
"""


@pytest.fixture
def compose(plain_world):
    put(plain_world.home, {"site/sitecustomize.py": FILE_SYSTEM})
    site = os.pathsep.join([str(plain_world.home / "site"), import_path()])
    return lambda now: plain_world.compose(env={"PYTHONPATH": site, "NOW": str(now)})


def write(folder, name, text):
    """Write a file in the tick `WRITTEN`, which leaves it and its directory with that mtime."""
    put(folder, {name: text})
    for path in (folder / name, folder):
        os.utime(path, ns=(WRITTEN, WRITTEN))


@pytest.mark.parametrize("root", ["freebsd", "out"])
def test_a_second_write_in_the_tick_of_a_scan(plain_world, compose, root):
    port = plain_world.home / root / "net/ping"
    compose(WRITTEN)
    write(port, "Makefile", makefile("ping"))
    compose(WRITTEN + 1000)
    write(port, "Makefile", makefile("pong"))
    run = compose(WRITTEN + 10**10)
    assert plain_world.read("net/ping/Makefile") == makefile("ping" if root == "out" else "pong")
    assert ("W_COMPOSE_OUTPUT_EDITED" in run.codes) == (root == "out")


@pytest.mark.parametrize("root", ["freebsd", "out"])
def test_a_new_file_in_a_directory_whose_mtime_was_put_back(plain_world, compose, root):
    port, later = plain_world.home / root / "net/ping", WRITTEN + 10**10
    compose(later)
    write(port, "Makefile", makefile("ping"))
    compose(later)
    write(port, "new", "")
    compose(later)
    assert (plain_world.out / "net/ping/new").exists() == (root == "freebsd")
