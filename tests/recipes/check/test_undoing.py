"""The search for ops that a later one undoes, beside the search that tries every op."""

import random

import pytest
from generate import random_makefile, random_statement
from world import rounds

from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.check import undoing
from recipes.check.replay import Replay
from recipes.ops import Folder, apply_steps
from recipes.overlay import dsl


def folder(makefile):
    files = {b"Makefile": NewFile(Kind.FILE, makefile), b"extra": NewFile(Kind.FILE, b"x\n")}
    return Folder("the port", files, bytes)


def ops_of(*statements):
    return tuple(dsl.parse(b"\n".join([b"port a/b", *statements, b""])).overlay.ops)


def outcome(makefile, ops):
    """Return the port's files, or None if an op fails."""
    remarks = apply_steps(ops, port := folder(makefile), folder(b""))
    return None if any(remark.status == "failed" for remark in remarks) else port.entries


def by_trying_each(makefile, ops):
    """Yield each op, and the first after which it makes no difference, unless that does nothing."""
    states = [outcome(makefile, ops[:count]) for count in range(len(ops) + 1)]
    for index in (n for n in range(len(ops)) if states[n] != states[n + 1]):
        for later in range(index + 1, len(ops)):
            if outcome(makefile, ops[:index] + ops[index + 1 : later + 1]) == states[later + 1]:
                if states[later] != states[later + 1]:
                    yield index, later
                break


def test_no_finding_is_wrong_and_few_are_missed():
    found = missed = 0
    for seed in range(rounds(150, 5000)):
        chance = random.Random(seed)
        makefile, ops = random_makefile(chance), ()
        for _ in range(12):
            if outcome(makefile, longer := ops + ops_of(random_statement(chance))):
                ops = longer
        ours = undoing.find_undone(Replay(ops, folder(makefile), folder(b""))).items()
        exact = set(by_trying_each(makefile, ops))
        assert ours <= exact, seed
        found, missed = found + len(ours), missed + len(exact - ours)
    assert found > 20 * missed and found > 30


@pytest.mark.parametrize(
    ("statements", "undone"),
    [
        ([b"mk add A x", b"mk add A y", b'mk set A "x z"'], {0: 2, 1: 2}),
        ([b"mk add A x", b"mk add A y", b"mk remove A x on-missing noop"], {0: 2}),
        ([b"mk unset A", b'mk set B "1"', b"file materialize extra -> Makefile"], {0: 2, 1: 2}),
        (
            [b'text line-remove file Makefile exact "\\tb"', b"mk add A x", b"mk target remove t"],
            {0: 2},
        ),
        ([b'mk set A "2"', b"file copy Makefile -> copy", b'mk set A "3"'], {}),
    ],
)
def test_the_step_that_undoes_is_the_one_named(statements, undone):
    played = Replay(ops_of(*statements), folder(b"A= 1\nt:\n\ta\n\tb\n"), folder(b""))
    assert undoing.find_undone(played) == undone


@pytest.mark.parametrize(
    "statement", [b'mk set V%d "x"', b'mk set A "%d"', b"mk add A w%d", b"mk unset U%d"]
)
def test_each_op_is_run_again_once_at_most(monkeypatch, statement):
    runs = []

    def counted(steps, *folders):
        runs.extend(steps)
        return apply_steps(steps, *folders)

    monkeypatch.setattr(undoing, "apply_steps", counted)
    makefile = b"".join(b"U%d= 1\n" % number for number in range(100))
    ops = ops_of(*(statement % number for number in range(100)))
    undone = undoing.find_undone(Replay(ops, folder(makefile), folder(b"")))
    assert len(undone) == (99 if statement.startswith(b"mk set A") else 0)
    assert len(runs) < len(ops)
