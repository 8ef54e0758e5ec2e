import random

import pytest

from protocol import globs
from protocol import messages as m
from protocol.diagnostics import Problem, show
from protocol.framing import Deframer, FrameTooLarge, ProtocolError, frame, frame_batch
from protocol.labels import Label, parse_label
from protocol.objects import Kind, Node

BATCH = [
    (1, m.Source(b"upstream/\xff", (b"Makefile*",))),
    (2, m.Need([Label(b"a/b", "plan")])),
    (3, m.Output([], {b"a": m.NewFile(Kind.FILE, b"x"), b"b": Node(Kind.TREE, b"1"), b"c": None})),
]


def test_frames_survive_being_cut_anywhere():
    frames = Deframer(m.FromWorker)
    wire = frame(BATCH) * 2
    assert [batch for byte in wire for batch in frames.feed(bytes([byte]))] == [BATCH, BATCH]


def test_a_batch_over_the_limit_is_split_and_a_message_over_it_is_refused():
    batches = list(Deframer(m.FromWorker, 60).feed(frame_batch(BATCH, 60)))
    assert len(batches) > 1
    assert [message for batch in batches for message in batch] == BATCH
    with pytest.raises(FrameTooLarge):
        frame_batch(BATCH, 10)


def test_an_oversize_frame_is_refused_from_its_header():
    with pytest.raises(FrameTooLarge):
        list(Deframer(m.FromWorker).feed(b"\xff\xff\xff\xff"))


def test_garbage_is_a_protocol_error_and_nothing_else():
    chance, refused = random.Random(1), 0
    for _ in range(3000):
        wire = bytearray(frame(BATCH))
        wire[chance.randrange(4, len(wire))] = chance.randrange(256)
        try:
            list(Deframer(m.FromWorker).feed(wire))
        except ProtocolError:
            refused += 1
    assert refused > 1000


@pytest.mark.parametrize(
    ("text", "label", "canonical"),
    [
        ("security/dsniff/", Label(b"security/dsniff"), "//security/dsniff"),
        ("//a/b+:plan@2025q2", Label(b"a/b+", "plan", "", "@2025Q2"), "//a/b+:plan@2025Q2"),
        ("a/b,lite:patch@main", Label(b"a/b", "patch", "lite", "@main"), "//a/b,lite:patch@main"),
        ("//a/...", Label(b"a", "..."), "//a/..."),
        ("//...@main", Label(b"", "...", "", "@main"), "//...@main"),
    ],
)
def test_labels(text, label, canonical):
    assert (parse_label(text), str(label)) == (label, canonical)


@pytest.mark.parametrize("text", ["", "//", "/a/b", "a//b", "a/../b", "a/b@", "a/b@any", "a/b:"])
def test_bad_labels(text):
    with pytest.raises(Problem):
        parse_label(text)


def test_an_escaped_path_matches_only_itself():
    path = b"a/*?\\[b]\n"
    assert globs.split(globs.escape(path) + b"*") == (path, b"*")
    assert globs.matcher(globs.escape(path)).fullmatch(path)
    assert not globs.matcher(globs.escape(path)).fullmatch(b"a/xy\\[b]\n")


def test_any_bytes_can_be_shown_on_one_line():
    assert show("é".encode() + b"\xff\n\x1b[2J") == "é\\xff\\n\\x1b[2J"
