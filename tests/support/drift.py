"""Seeded diffs, each with a file that has drifted from the one that it was made for."""

import subprocess

COMMON = [b"\n", b".endif\n", b"\ttrue\n", b"-- a\n", b"++ a\n", b"@@ -1 +1 @@\n", b"\xe9\x0c\n"]


def _line(chance, sameness):
    return (
        chance.choice(COMMON) if chance.random() < sameness else b"V%d\n" % chance.randrange(9999)
    )


def _edited(chance, lines, sameness, edits):
    lines = list(lines)
    for _ in range(edits):
        at, source = (chance.randint(0, len(lines)) for _ in range(2))
        fresh = [_line(chance, sameness) for _ in range(chance.randrange(4))]
        repeated = lines[source : source + chance.randrange(9)]
        lines[at : at + chance.choice([0, 0, 1, 2])] = chance.choice([fresh, fresh, repeated])
    return lines


def drifted(chance, folder):
    """A diff of `file` as diff(1) writes it, and that file as it is later."""
    sameness = chance.choice([0, 0.3, 0.9])
    old = new = [_line(chance, sameness) for _ in range(chance.randint(1, 50))]
    while new == old:
        new = _edited(chance, old, sameness, chance.randint(1, 4))
    cut = -1 if chance.random() < 0.1 else None  # no final newline
    (folder / "file.orig").write_bytes(b"".join(old)[:cut])
    (folder / "file").write_bytes(b"".join(new)[:cut])
    form = chance.choice(["-U3", "-U3", "-U3", "-U2", "-U1", "-U0", "-C3", "-C1"])
    made = subprocess.run(
        ["diff", "-a", form, "file.orig", "file"], cwd=folder, capture_output=True
    )
    later = _edited(chance, new if chance.random() < 0.15 else old, sameness, chance.randrange(5))
    return (made.stdout, b"".join(later)[:cut]) if made.stdout else drifted(chance, folder)
