"""An INDEX that is made from the last one equals one made from nothing."""

import random

import pytest

from recipes.bmake import Package, make_index, reach


def package(chance, number):
    def words():
        return " ".join(f"a/p{chance.randrange(14)}" for _ in range(chance.choice([0, 0, 1, 2])))

    name = f"p{chance.choice([number] * 9 + [0])}-{chance.randrange(2)}"
    return Package(
        f"a/p{number}", "", True, name, str(chance.randrange(2)), "", [words() for _ in range(8)]
    )


def test_a_cycle_is_named_alike_whichever_flavor_led_to_it_before():
    def flavor(name, needs):
        return Package(f"a/{name[0]}", "", True, name, "", "", [""] * 6 + [needs, ""])

    rest = [flavor("a-two", ""), flavor("y", "a/z"), flavor("z", "a/y")]
    last, now = make_index([flavor("a-one", "a/y"), *rest]), [flavor("a-one", "a/z"), *rest]
    assert make_index(now, last).warnings == make_index(now).warnings != last.warnings


@pytest.mark.parametrize("seed", range(30))
def test_after_any_edits(seed):
    chance, last = random.Random(seed), None
    ports = {number: package(chance, number) for number in range(12)}
    for _ in range(30):
        if ports.pop(number := chance.randrange(12), None) is None or chance.random() < 0.8:
            ports[number] = package(chance, number)
        packages = [ports[number] for number in sorted(ports)]
        last, fresh = make_index(packages, last), make_index(packages)
        assert (last.text, last.warnings) == (fresh.text, fresh.warnings)
    name_of = {each.origin: each.name for each in packages}
    by_name = {each.name: each for each in packages}

    def to_run(name):
        return [name_of[w] for w in " ".join(by_name[name].needs[5:7]).split() if w in name_of]

    for name, _, _, run, *_ in (line.split("|") for line in last.text.decode().splitlines()):
        assert run.split() == sorted(reach([name], to_run))
