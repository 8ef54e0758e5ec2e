"""All that an earlier release wrote opens, whole, in today's program.

Each sample is a workspace that a release has worked in. `samples/record.py` says what is in it,
and `samples/record_repairs.py` what is in those of the formats that came with repairs.
"""

import json
import re
import shutil
from pathlib import Path

import msgspec
import pytest
from world import PROJECT, Executable, commit, contents, git, makefile, put, stamps, texts

from coordinator.workspace.work_directories import folder_of
from protocol.framing import Deframer
from protocol.labels import Label
from store import Store, Table
from store.traces import Cause, Deep, Notes, Shallow
from store.usage import Listed

SAMPLES = sorted((PROJECT / "tests/samples").glob("*.tar.gz"))
SHAPES = {
    Table.DEEP: list[Deep],
    Table.SHALLOW: list[Shallow],
    Table.CAUSES: list[Cause],
    Table.NOTES: Notes,
    Table.LISTINGS: Listed,
}

# It sends the bytes that the release's client sent, and notes what comes back.
REPLAY = """\
#!/usr/bin/env python3
import json, os, socket, sys
replies = []
for sent in sys.argv[1:]:
    with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as incoming:
        connection.connect(os.environ["DPORTS_BUILD_SOCK"])
        connection.sendall(bytes.fromhex(sent))
        replies.append("")
        for _ in ("the handshake", "the request"):
            length = incoming.read(4)
            replies[-1] += (length + incoming.read(int.from_bytes(length, "big"))).hex()
with open(os.environ["DPORTS_BUILD_OUT"] + "/replies.json", "w") as file:
    json.dump(replies, file)
"""


@pytest.fixture(params=SAMPLES, ids=lambda path: path.name.removesuffix(".tar.gz"))
def old(request, bare_world):
    bare_world.workspace()  # so that the sample's own file names the roots
    shutil.unpack_archive(request.param, bare_world.home)
    return bare_world


def recorded(world, name):
    return json.loads((world.home / name).read_text())


def counts(world):
    return world.run("store", "stats", "--json").report["counts"]


def large_output(world):
    """What the release built for //local:large, read from the store by way of its trace."""
    with Store(world.store) as store:
        (trace,) = store.traces.deep.recent(Label(b"local", "large"))
        return store.blobs.get(store.trees.get(trace.outcome.tree)[b"large"].id)


def test_every_row_of_the_store_is_read(old):
    """The program passes over a row that it cannot decode, so only decoding each one would tell."""
    with Store(old.store) as store:
        assert not store.database.was_unreadable
        rows = list(store.database.rows(*Table))
    assert len({table for table, _, _ in rows}) >= 14
    for table, key, value in rows:
        assert value is not None, (table, key)
        if shape := SHAPES.get(table):
            msgspec.msgpack.decode(value, type=shape)


def test_the_store_is_sound_and_survives_collection(old):
    before = recorded(old, "stats.json")["counts"]
    assert (counts(old), old.fsck()) == (before, [])
    assert old.run("store", "gc", "--json").report["problems"] == []
    assert (counts(old)["targets"], old.fsck()) == (before["targets"], [])
    assert large_output(old) == (old.out / "devel/lib/Makefile").read_bytes() * 6000


def test_the_output_is_updated_in_place(old):
    right, before = contents(old.out), stamps(old.out)
    run = old.compose()
    assert (run.codes, contents(old.out), stamps(old.out)) == ([], right, before)


def test_the_marker_tells_our_old_files_from_the_users(old):
    old.overlay("devel/lib", "mk add USES tls")
    put(old.out, {"net/ping/Makefile": "edited by hand\n"})
    assert old.compose().work["files_written"] == 2
    assert old.read("devel/lib/Makefile") == makefile("lib", "USES= gmake tls")
    assert list(texts(old.store / "saved").values()) == ["edited by hand\n"]


def test_the_remote_cache_is_pulled_and_added_to(old):
    right, files = contents(old.out), contents(old.home / "remote")
    put(old.home, {"store": None})
    pulled = old.run("cache", "pull", "remote", "--json").report
    assert (pulled["packs"], pulled["diagnostics"]) == (2, [])
    assert (counts(old), old.fsck()) == (recorded(old, "stats.json")["counts"], [])
    assert large_output(old) == (old.out / "devel/lib/Makefile").read_bytes() * 6000

    put(old.home, {"out": None})
    assert (old.compose("--profile", "ci").codes, contents(old.out)) == ([], right)
    assert contents(old.home / "remote").items() >= files.items()


def test_the_workspace_means_what_it_did(old):
    then = recorded(old, "settings.json")
    moved = json.dumps(then["settings"]).replace(str(Path(then["workspace"]).parent), str(old.home))
    written = {key: row for key, row in json.loads(moved).items() if row["source"] != "default"}
    now = old.run("config", "--json").report["settings"]
    assert len(written) > 30
    assert {key: now.get(key) for key in written} == written
    assert old.run("run", "where").stdout == "@2025Q2 usual\n"


def test_the_lock_file_still_pins(old):
    pinned, text = git(old.freebsd, "rev-parse", "HEAD").strip(), texts(old.home)["dports.lock"]
    old.port("net/newer")
    commit(old.freebsd)
    run = old.compose("--locked")
    assert (run.codes, run.report["upstream"]["commit"]) == (["W_LOCK_BEHIND"], pinned)
    assert 'commit = "{commit}"\ntree = "{tree}"'.format(**run.report["pin"]) in text
    assert not (old.out / "net/newer").exists()


@pytest.mark.parametrize("source", ["store", "remote"])
def test_none_of_its_results_is_reused(old, source):
    """Its engine had faults. One of the targets is a user's recipe, and the other has a hook."""
    build = ("build", "--json", "//local:large", "net/ping")
    if source == "remote":
        put(old.home, {"store": None})
        old.run("cache", "pull", "remote")
    work, cold = old.run(*build).work, old.run(*build, "--store", "empty").work
    assert (work["recipes_run"], work["shallow_hits"]) == (cold["recipes_run"], 0)


def test_its_recipes_still_run(old):
    put(old.home, {"store": None})
    built = Path(old.run("build", "//local:large").stdout.strip(), "large")
    assert built.read_bytes() == (old.out / "devel/lib/Makefile").read_bytes() * 6000


def test_its_client_of_the_recipe_protocol_gets_the_same_replies(old):
    def replies(data):
        """Without the part of each path that differs from run to run."""
        return [
            [re.sub(rb"^/.*/\./", b"/./", part) if type(part) is bytes else part for part in reply]
            for reply in Deframer(list).feed(bytes.fromhex(data))
        ]

    exchanges = recorded(old, "exchanges.json")
    command = ["recipes/replay.py", *(exchange["sent"] for exchange in exchanges)]
    put(old.home, {"recipes/replay.py": Executable(REPLAY)})
    with open(old.home / "included.toml", "a") as file:
        file.write(f'[recipe."//local:replay"]\nrun = {json.dumps(command)}\n')
    built = Path(old.run("build", "//local:replay").stdout.strip(), "replies.json")
    assert len(exchanges) >= 6
    assert list(map(replies, json.loads(built.read_text()))) == [
        replies(exchange["received"]) for exchange in exchanges
    ]


@pytest.fixture(params=sorted((PROJECT / "tests/samples/repairs").iterdir()), ids=lambda p: p.name)
def repairing(request, bare_world):
    bare_world.workspace()
    shutil.unpack_archive(request.param, bare_world.home)
    return bare_world


def test_its_edit_journal_is_undone_and_its_baseline_is_known(repairing):
    overlays = repairing.delta / "ports/net"
    assert "USES" not in (overlays / "a/overlay.dops").read_text()
    run = repairing.run("check", "--json", "--baseline", "known.json")
    assert ("W_EDIT_UNDONE" in run.stderr, run.codes, run.report["left_out"]) == (True, [], 2)
    assert ["USES" in text for text in texts(repairing.delta).values()] == [True, True]


def test_the_edit_in_its_work_directory_is_saved(repairing):
    def checkout(overlays):
        """A work directory's place depends on that of the overlays."""
        edits, port = bytes(repairing.home / "edits"), Label(b"net/ping", branch="@2025Q2")
        return Path(folder_of(edits, overlays, port, sources=False).decode()).parents[3]

    checkout(b"/srv/sample/delta").rename(checkout(bytes(repairing.delta)))
    repairing.run("save", "net/ping")
    assert repairing.built("net/ping")["pkg-message"] == "An edit that is not saved.\n"


def test_its_signed_push_is_pulled(repairing):
    run = repairing.run("cache", "pull", "remote", "--json", "--allowed-signers", "signers")
    assert (run.report["packs"], run.codes, repairing.fsck()) == (1, [], [])
