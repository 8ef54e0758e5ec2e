"""Mutation fuzzing of what reads untrusted bytes: `python tests/support/fuzz.py SECONDS [SEED]`."""

import faulthandler
import random
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from itertools import count

from generate import random_makefile, random_statement
from world import PROJECT

from coordinator.daemon import wire
from protocol import messages as m
from protocol.diagnostics import Problem
from protocol.framing import Deframer, frame
from protocol.labels import Label
from protocol.objects import Kind, Node
from recipes.makefile import Makefile
from recipes.ops import Folder, apply_steps
from recipes.ops.patch import apply_patch
from recipes.overlay import dsl, manifest
from recipes.patch import dragonfly
from recipes.patch.parse import parse
from recipes.patch.search import File

MARKS = [
    *(bytes([byte]) for byte in b"\n\r\t \\\"'#:=${}()[].@<\0\xff\x80\x91\xc1\xdd"),
    *(b"\\\n", b"<<'END'", b"\nEND\n", b".if ", b".endif", b"\xef\xbb\xbf", b"\xff\xfe", b"9" * 20),
]


def mutate(chance, data):
    data = bytearray(data)
    for _ in range(chance.randrange(6)):
        at, other = (chance.randint(0, len(data)) for _ in range(2))
        piece = data[other : other + chance.randrange(30)]
        new = chance.choice([b"", chance.choice(MARKS), chance.randbytes(1), piece, piece * 40])
        data[at : at + chance.choice([0, 1, 1, 8])] = new
    return bytes(data)


def overlay(chance):
    return b"\n".join(
        [b"port a/b", *(random_statement(chance) for _ in range(chance.randrange(5)))]
    )


def fuzz_dsl(chance):
    parsed = dsl.parse(mutate(chance, overlay(chance)), b"a/b")
    assert all(found.line and found.remedy for found in parsed.diagnostics)
    manifest.read_manifest(mutate(chance, manifest.to_toml(parsed.overlay).encode()))


def fuzz_makefile(chance):
    data = mutate(chance, random_makefile(chance))
    assert bytes(Makefile(data)) == data
    port = Folder("the port", {}, bytes)
    port.place(b"Makefile", m.NewFile(Kind.FILE, data))
    apply_steps(dsl.parse(mutate(chance, overlay(chance))).overlay.ops, port, port)


PATCHES = [
    text.encode()
    for text in re.findall(
        r"(?ms)^>> overlay [^\n]*\n(.*?)^(?:>>|##) ",
        (PROJECT / "tests/cases/patches.txt").read_text(),
    )
]


def fuzz_patch(chance):
    data = mutate(chance, b"".join(chance.choices(PATCHES, k=chance.randint(1, 3))))
    patch = parse(data)
    assert patch.parts or patch.faults
    port = Folder("the port", {}, bytes)
    for part in patch.parts:
        text = mutate(chance, b"".join(line for hunk in part.hunks for line in hunk.old))
        dragonfly.place(part, File(text))
        with suppress(Problem):
            port.place(part.names[-1] if part.names else b"a", m.NewFile(Kind.FILE, text))
    before = dict(port.entries)
    try:
        apply_patch(port, data)
    except Problem as problem:
        assert problem.diagnostic.remedy
        assert port.entries == before


def fuzz_frames(chance):
    output = m.Output([b"t"], {b"a": Node(Kind.FILE, b"b"), b"c": m.NewFile(Kind.FILE, b"d")})
    shape, message = chance.choice(
        [
            (m.FromWorker, [(1, output), (2, m.Need([Label(b"a")])), (3, m.Log("text"))]),
            (m.ToWorker, [(1, m.Found(None, {b"a": b"b"})), (2, m.Outcomes([m.Outcome(b"t")]))]),
            (
                wire.DaemonCall,
                wire.DaemonCall(wire.Identity(b"code", {"git": b"1"}), "serve", b"request"),
            ),
            (wire.Reply, wire.Tick("phase", 1, None, ["text"])),
        ]
    )
    body = mutate(chance, frame(message)[4:])
    data = len(body).to_bytes(4, "big") + body if chance.random() < 0.8 else body
    data, cut = frame(message) + data, chance.randint(0, len(data) + len(frame(message)))
    whole = deframed(shape, [data])
    assert whole[0] == repr(message)  # what comes after a frame cannot spoil it
    assert deframed(shape, [data[:cut], data[cut:]]) == whole


def deframed(shape, pieces):
    """The text of each message, and last that of the error, if there was one."""
    frames, found = Deframer(shape, 1 << 16), []
    try:
        for piece in pieces:
            for message in frames.feed(piece):
                found.append(repr(message))
    except Problem as problem:
        found.append(str(problem))
    return found


TARGETS = [fuzz_dsl, fuzz_makefile, fuzz_patch, fuzz_frames]


def run(target, seconds, seed):
    """A failure names the seed that repeats it. A hang ends the process with a traceback."""
    deadline = time.monotonic() + seconds
    for number in count():
        if number % 100 == 0:
            faulthandler.dump_traceback_later(30, exit=True)
            if time.monotonic() > deadline:
                faulthandler.cancel_dump_traceback_later()
                return number
        try:
            target(random.Random(seed + number))
        except Exception as error:
            error.add_note(f"{target.__name__}(random.Random({seed + number}))")
            raise
    return None


if __name__ == "__main__":
    seconds, seed = float(sys.argv[1]), int((sys.argv[2:] or [time.time_ns()])[0])
    with ProcessPoolExecutor(len(TARGETS)) as pool:
        runs = [pool.submit(run, target, seconds, seed) for target in TARGETS]
        for target, done in zip(TARGETS, runs, strict=True):
            print(f"{target.__name__}: {done.result():,} inputs")
