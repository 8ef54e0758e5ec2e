"""Seeded makers of Makefiles and statements. Few names, so that they often meet."""

NAMES = [b"A", b"B", b"USES"]
WORDS = [b"x", b"y", b"z:q", b"'a b'", b"${A}", b"${B:Nx}", b"\xe9", b"it's"]
RULES = [b"all", b"post-patch"]
CONDITIONS = [b"1", b"${A} == x", b"defined(B)"]


def _lines(chance, depth):
    pick = chance.choice
    for _ in range(chance.randrange(6)):
        words = b" ".join(chance.choices(WORDS, k=chance.randrange(4)))
        form = chance.randrange(10 if depth < 2 else 8)
        if form < 4:
            tail = pick([b"", b"", b" # why", b" \\\n\tx"])
            yield pick(NAMES) + pick([b"=", b"+=", b"?=", b":=", b"!="]) + b"\t" + words + tail
        elif form == 4:
            yield pick(RULES) + pick([b":", b": other"]) + b"\n\techo " + words
        elif form == 5:
            yield pick([b".include <bsd.port.mk>", b'. include "x.mk"'])
        elif form < 8:
            yield pick([b"", b"# note", b"\ttrue", b".error no", b"PORTREVISION=\t1"])
        elif form == 8:
            yield b".if " + pick(CONDITIONS)
            yield from _lines(chance, depth + 1)
            yield pick([b".else", b".elif " + pick(CONDITIONS)])
            yield from _lines(chance, depth + 1)
            yield b".endif"
        else:
            yield b".for i in x"
            yield from _lines(chance, depth + 1)
            yield b".endfor"


def random_makefile(chance):
    text = b"".join(line + b"\n" for line in _lines(chance, 0))
    text = text.removesuffix(b"\n") if chance.random() < 0.2 else text
    return text.replace(b"\n", b"\r\n") if chance.random() < 0.2 else text


def quoted(text):
    for plain, escaped in ((b"\\", b"\\\\"), (b'"', b'\\"'), (b"\n", b"\\n")):
        text = text.replace(plain, escaped)
    return b'"' + text + b'"'


def random_statement(chance, texts=WORDS):
    """Any statement but `patch apply`, which needs a patch that fits."""
    pick = chance.choice
    name, rule = pick(NAMES), pick(RULES)
    value = quoted(b" ".join(chance.choices(texts, k=chance.randrange(1, 3))))
    old, new = (quoted(pick(CONDITIONS)) for _ in range(2))
    lines = chance.choices(
        [b"\ttrue", b"\techo " + pick(texts), b"A=\tx", b""], k=chance.randrange(3)
    )
    body = b" <<'END'\n" + b"".join(line + b"\n" for line in lines) + b"END"
    contains = pick([b"", b"", b' contains "x"'])
    missing = pick([b"", b" on-missing warn", b" on-missing noop"])
    return pick(
        [
            b"mk set %s %s%s" % (name, value, missing),
            b"mk eval %s %s" % (name, value),
            b"mk shell %s %s" % (name, value),
            b"mk unset %s%s" % (name, missing),
            b"mk add %s %s" % (name, value),
            b"mk add %s %s" % (name, value),
            b"mk remove %s %s%s" % (name, quoted(pick(texts)), missing),
            b"mk bump PORTREVISION by %d" % chance.randint(1, 99),
            b"mk disable-if condition %s%s%s" % (old, contains, missing),
            b"mk replace-if from %s to %s%s" % (old, new, contains),
            b"mk block set condition %s%s%s" % (old, contains, body),
            b"mk ensure-include " + pick([b"x.mk", b"y.mk"]),
            b"mk target set %s%s" % (rule, body),
            b"mk target append %s%s" % (rule, body),
            b"mk target remove %s%s" % (rule, missing),
            b"mk target rename %s -> %s" % (rule, pick(RULES)),
            b"file copy Makefile -> files/copy",
            b"file materialize extra -> files/extra",
            b"file remove files/copy" + missing,
            b'text line-remove file Makefile exact "# note"' + missing,
            b'text line-insert-after file Makefile anchor "# note" line ' + value,
            b'text replace-once file Makefile from "why" to ' + pick([value, b'"why not"']),
        ]
    )
