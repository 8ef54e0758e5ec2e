import random

import pytest
from generate import random_makefile

from recipes.makefile import Form, Makefile, split_value

PIECES = [
    *(b"\n", b"\n", b"\\", b"\\\n", b"\r", b"\t", b" ", b"\x0c", b"\0", b"\xff", b"#", b"="),
    *(b":", b"${", b"}", b"$(", b")", b'"', b"A", b".", b".if ", b".endif", b".for ", b".else"),
]


@pytest.mark.parametrize("seed", range(4))
def test_the_model_gives_back_any_input(seed):
    chance = random.Random(seed)
    for _ in range(1000):
        noise = b"".join(chance.choices(PIECES, k=chance.randrange(40)))
        for data in (noise, chance.randbytes(60), random_makefile(chance)):
            model = Makefile(data)
            assert bytes(model) == data
            numbers = [line.number for line in model.lines]
            assert numbers == [1, *(line.last_number + 1 for line in model.lines)][:-1]


@pytest.mark.parametrize(
    ("text", "form", "name"),
    [
        (b"A =1", Form.ASSIGNMENT, b"A"),
        (b"  A.b-c+=1", Form.ASSIGNMENT, b"A.b-c"),
        (b"${a:S/ /=/}_B:=1", Form.ASSIGNMENT, b"${a:S/ /=/}_B"),
        (b"A_${b:${c}}?= x:y", Form.ASSIGNMENT, b"A_${b:${c}}"),
        (b"a  b: c=d", Form.RULE, b"a b"),
        (b"do-${x:tl}:", Form.RULE, b"do-${x:tl}"),
        (b"\tA=1", Form.RECIPE, b""),
        (b".  ifndef A", Form.IF, b"ifndef"),
        (b".if!defined(A)", Form.IF, b"if"),
        (b".elifdef A", Form.ELIF, b"elifdef"),
        (b".include<a>", Form.INCLUDE, b"include"),
        (b".sinclude <a>", Form.RAW, b""),
        (b".format: a", Form.RAW, b""),
        (b" # A=1 \\\nB=2", Form.RAW, b""),
        (b"two words = 1", Form.RAW, b""),
    ],
)
def test_each_line_has_its_form(text, form, name):
    (line,) = Makefile(text + b"\n").lines
    assert (line.form, line.name) == (form, name)


def test_an_escaped_backslash_does_not_continue_a_line():
    assert len(Makefile(b"A= x\\\\\nB= y\n").lines) == 2


@pytest.mark.parametrize(
    ("value", "words", "comment"),
    [
        (b"\ta -D\"b c\" \\\n\t'd e'\n", [b"a", b'-D"b c"', b"'d e'"], b""),
        (b" it's fine\n", [b"it's", b"fine"], b""),
        (b' "a # b"\n', [b'"a'], b'# b"'),
        (b" a\\#b ${c:[#]} #d\r\n", [b"a\\#b", b"${c:[#]}"], b"#d"),
    ],
)
def test_words(value, words, comment):
    assert split_value(value) == (words, comment)


def test_an_earlier_version_changes_nothing_but_the_cost():
    chance, reused = random.Random(1), 0
    for _ in range(3000):
        old = random_makefile(chance)
        at, noise = chance.randint(0, len(old)), chance.choices(PIECES, k=chance.randrange(3))
        new = old[:at] + b"".join(noise) + old[at + chance.choice([0, 1, 9, 999]) :]
        earlier = Makefile(old)
        model, fresh = Makefile(new, earlier), Makefile(new)
        assert (model.lines, model.imbalance) == (fresh.lines, fresh.imbalance)
        assert earlier.lines == Makefile(old).lines
        reused += any(a is b for a, b in zip(model.lines, earlier.lines, strict=False))
    assert reused > 500
