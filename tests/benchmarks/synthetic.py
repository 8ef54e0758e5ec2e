"""A seeded ports tree of any size, with overlays, and the bytes that composing it must give."""

import random
import subprocess
from contextlib import ExitStack

BRANCH = "2025Q2"

# The ports in each category of FreeBSD's tree of August 2023.
SIZES = [
    7817, 2455, 2117, 1670, 1647, 1367, 1242, 1234, 1176, 1078, 902, 739, 634, 626, 514, 421,
    410, 383, 298, 297, 293, 288, 286, 261, 248, 243, 239, 223, 194, 188, 181, 173,
    155, 143, 140, 136, 133, 118, 116, 112, 109, 95, 79, 65, 65, 50, 47, 43,
    33, 32, 29, 20, 16, 14, 14, 14, 9, 9, 9, 8, 7, 7, 2,
]  # fmt: skip
PREFIXES = ["py-"] * 15 + ["p5-"] * 15 + ["rubygem-"] * 8 + ["lib"] * 5 + [""] * 57
INCLUDE = "\n.include <bsd.port.mk>\n"


def _word(chance):
    return "".join(chance.choices("abcdefghijklmnopqrstuvwxyz", k=chance.randint(4, 9)))


def _text(chance, lines):
    return "".join(f"{chance.getrandbits(160):x}\n" for _ in range(lines))


def _port(chance, origin):
    """Its upstream files, its overlay's files, and its composed files."""
    head = f"PORTNAME=\t{origin.partition('/')[2]}\nUSES=\tgmake\n"
    rest = "".join(f"VAR{n}=\t{chance.getrandbits(96):x}\n" for n in range(chance.randint(10, 60)))
    upstream = {"Makefile": head + rest + INCLUDE, "distinfo": _text(chance, 3)}
    upstream |= {name: _text(chance, chance.randint(2, 60)) for name in ("pkg-descr", "pkg-plist")}
    if chance.random() < 0.35:
        upstream |= {f"files/patch-{n}": _text(chance, 20) for n in range(chance.randint(1, 4))}
    overlay, composed, kind = {}, dict(upstream), chance.random()
    if kind < 0.15:
        overlay["overlay.dops"] = f'port {origin}\nmk add USES ssl\nmk set VAR3 "x"\n'
        lines = composed["Makefile"].replace("USES=\tgmake", "USES= gmake ssl").split("\n")
        composed["Makefile"] = "\n".join([*lines[:5], "VAR3= x", *lines[6:]])
        if kind < 0.05:
            overlay["dragonfly/patch-a"] = composed["dragonfly/patch-a"] = _text(chance, 20)
            overlay["overlay.dops"] += "file materialize dragonfly/patch-a -> dragonfly/patch-a\n"
    elif kind < 0.93:
        overlay["STATUS"] = f"PORT\nLast success: {chance.randrange(10_000)}\n"
    return upstream, overlay, composed


def ports(count, seed):
    chance = random.Random(seed)
    for number, size in enumerate(SIZES):
        wanted, names = max(1, round(size * count / sum(SIZES))), set()
        while len(names) < wanted:
            names.add(chance.choice(PREFIXES) + _word(chance))
        for name in sorted(names):
            origin = f"category{number}/{name}"
            yield origin, *_port(chance, origin)


def write_tree(home, count, seed):
    """Bare repositories `freebsd` and `delta`."""
    with ExitStack() as stack:
        upstream, overlays = (_importer(stack, home / name) for name in ("freebsd", "delta"))
        upstream("Mk/bsd.port.mk", "# the framework\n")
        for origin, files, overlay, _ in ports(count, seed):
            for name, text in files.items():
                upstream(f"{origin}/{name}", text)
            for name, text in overlay.items():
                overlays(f"ports/{origin}/{name}", text)


def _importer(stack, path):
    subprocess.run(["git", "init", "-q", "--bare", "-b", BRANCH, path], check=True)
    command = ["git", "-C", path, "fast-import", "--quiet", "--depth=0"]
    pipe = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, text=True)).stdin
    pipe.write(f"commit refs/heads/{BRANCH}\ncommitter t <t@localhost> 1746100000 +0000\ndata 0\n")
    return lambda name, text: pipe.write(f"M 644 inline {name}\ndata {len(text)}\n{text}\n")


def wrong_files(output, count, seed):
    return [
        f"{origin}/{name}"
        for origin, _, _, composed in ports(count, seed)
        for name, text in composed.items()
        if (output / origin / name).read_text() != text
    ]
