"""Past a limit there is a quick refusal that names it; below one, no input is a crash."""

import os
import random

import fuzz
import pytest
from world import commit, put

from protocol import limits


@pytest.mark.parametrize("target", fuzz.TARGETS)
def test_mutated_input_is_never_a_crash(target):
    for seed in range(1000):
        target(random.Random(seed))


@pytest.mark.parametrize(
    ("statements", "words"),
    [
        (["#" * limits.OVERLAY_BYTES], "1,048,576"),
        (["mk add USES a"] * (limits.OVERLAY_OPS + 1), "2,000"),
        (["file copy Makefile -> " + "a/" * limits.DEPTH + "b"], "64 directories"),
    ],
    ids=["size", "ops", "depth"],
)
def test_an_overlay_past_a_limit_fails_alone(plain_world, statements, words):
    plain_world.overlay("net/ping", *statements)
    run = plain_world.compose(status=2)
    assert (run.codes, run.report["failed"], words in run.stderr) == (
        ["E_LIMIT"],
        ["net/ping"],
        True,
    )


@pytest.mark.parametrize("committed", [False, True])
@pytest.mark.parametrize("what", ["large", "deep"])
def test_a_file_past_a_limit_refuses_the_request(world, committed, what):
    name = "net/ping/" + "deep/" * limits.DEPTH * (what == "deep") + what
    put(world.freebsd, {name: ""})
    os.truncate(world.freebsd / name, (limits.FILE_BYTES + 1) * (what == "large"))
    if committed:
        commit(world.freebsd)
    run = world.compose(status=1)
    assert (run.codes, what in run.stderr, world.out.exists()) == (["E_LIMIT"], True, False)
