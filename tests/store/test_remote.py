"""The remote cache."""

import os
import random
import socket
import sys
import zlib

import msgspec
import pytest
import servers
from daemons import Daemon
from world import commit, contents, finish, git, makefile, put, rounds

from protocol.diagnostics import Code, diagnose
from protocol.labels import Label
from protocol.messages import Note, Outcome
from protocol.objects import Kind, Node, blob_id, encode_tree, tree_id
from store import Store, Table
from store.remote import open_place, packs, transfer
from store.remote.pushes import Pushes
from store.traces import Deep, Input, Reads, Shallow


@pytest.fixture(autouse=True)
def loopback_only(world):
    world.environment = {
        key: value
        for key, value in world.environment.items()
        if not key.startswith("AWS_") and not key.lower().endswith("_proxy")
    }


def anew(world, *flags, **options):
    """As a CI runner that starts empty."""
    put(world.home, {"store": None, "out": None})
    return world.compose(*flags, **options)


@pytest.mark.parametrize("server", [servers.webdav, servers.s3, *rounds([], [servers.directory])])
def test_a_new_runner_runs_no_recipe(world, server, tmp_path_factory):
    put(world.delta, {"ports/devel/lib/dragonfly/@any/big": random.Random(1).randbytes(300_000)})
    with server(tmp_path_factory.mktemp("server")) as (url, settings):
        world.environment |= settings
        first = world.compose("--remote-cache", url)
        right = contents(world.out)
        git(world.home, "clone", "--quiet", "freebsd", "clone")
        second = anew(world, "--remote-cache", url, "--freebsd-root", "clone")
        assert (first.stderr, second.lasting) == ("", first.lasting)
        assert (second.work["recipes_run"], contents(world.out)) == (0, right)

        world.overlay("net/ping", "mk add USES new")
        assert world.compose().work["recomposed"] == ["net/ping"]
        assert 0 < world.run("cache", "push", url, "--json").report["bytes"] < 10_000
        for verb in ("push", "pull"):
            assert world.run("cache", verb, url, "--json").report["bytes"] == 0
        assert anew(world, "--remote-cache", url).work["recipes_run"] == 0
        assert world.fsck() == []


def test_read_only_and_failed_runs_push_nothing(world):
    world.compose("--remote-cache", "remote", "--remote-cache-read-only")
    world.overlay("net/ping", "mk unset ABSENT")
    world.compose("--remote-cache", "remote", status=2)
    assert not (world.home / "remote").exists()


def test_a_daemon_sees_what_was_pulled(world, daemon):
    world.compose("--store", "other", "--output", "out2", "--remote-cache", "remote")
    run = world.compose("--remote-cache", "remote")
    assert (run.report["daemon"], run.work["recipes_run"]) == (True, 0)


# The real program. Having read the remote, it writes nothing until another has read it too.
PUSH_IN_STEP = """
import glob, os, time
from coordinator.cli import dports
from store.remote import places
def put(self, name, data, real=places._Directory.put):
    open(f"ready/{os.getpid()}", "w").close()
    while len(glob.glob("ready/*")) < 2:
        time.sleep(0.01)
    real(self, name, data)
places._Directory.put = put
dports()
"""


def test_two_pushes_at_once_both_survive(world):
    git(world.freebsd, "branch", "main")
    put(world.freebsd, {"net/ping/quarterly": ""})
    commit(world.freebsd)
    targets = ("@main", "@2025Q2")
    for target in targets:
        world.run("compose", "--target", target, "--store", target)
    put(world.home, {"ready/.keep": ""})
    program = [sys.executable, "-P", "-c", PUSH_IN_STEP]
    pushes = [
        world.start("cache", "push", "remote", "--store", n, program=program) for n in targets
    ]
    for process in pushes:
        finish(process)
    indexes = Pushes(open_place(str(world.home / "remote"), 1)).indexes.values()
    assert [index.bases for index in indexes] == [[], []]  # neither saw the other
    world.run("cache", "pull", "remote")
    assert [world.compose(target=name).work["recipes_run"] for name in targets] == [0, 0]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("pack", lambda path: os.truncate(path, 100)),
        ("pack", os.unlink),
        ("index", lambda path: path.write_bytes(b"?" + path.read_bytes()[1:])),
    ],
)
def test_a_damaged_remote_costs_a_warning_and_is_mended(world, suffix, damage):
    world.compose("--remote-cache", "remote")
    right = contents(world.out)
    damage(next((world.home / "remote").glob(f"*.{suffix}")))
    assert anew(world, "--remote-cache", "remote").codes == ["W_REMOTE_CACHE"]
    assert (contents(world.out), world.fsck()) == (right, [])
    run = anew(world, "--remote-cache", "remote")
    assert (run.codes, run.work["recipes_run"]) == ([], 0)


def pushed_by(world, *flags, **options):
    """Composes with the remote, and returns the files that it added there, by suffix."""
    before = set((world.home / "remote").glob("*"))
    world.compose("--remote-cache", "remote", *flags, **options)
    return {path.suffix[1:]: path for path in set((world.home / "remote").iterdir()) - before}


@pytest.mark.parametrize("lost", ["pack", "index"])
def test_a_push_goes_with_the_damaged_one_that_it_builds_on(world, lost):
    """The second push leaves out what the first has, and the mender has neither's content."""
    put(world.delta, {"ports/devel/lib/dragonfly/@any/dear": "in the first push alone"})
    first = pushed_by(world)
    world.overlay("net/ping", "mk add USES new")
    pushed_by(world)
    right = contents(world.out)
    first[lost].unlink()
    put(world.delta, {"ports/devel/lib/dragonfly/@any/dear": "another text"})
    assert anew(world, "--remote-cache", "remote").codes == ["W_REMOTE_CACHE"]
    assert world.fsck() == []

    put(world.home, {"store": None})
    assert world.run("cache", "pull", "remote", "--json").report["ok"]
    assert world.fsck() == []
    put(world.delta, {"ports/devel/lib/dragonfly/@any/dear": "in the first push alone"})
    assert (world.compose().codes, contents(world.out)) == ([], right)


def test_a_runner_that_ran_nothing_still_mends_the_remote(world):
    pushed_by(world)
    world.overlay("net/ping", "mk add USES new")
    pushed_by(world)["pack"].unlink()
    put(world.delta, {"ports/net": None})
    run = anew(world, "--remote-cache", "remote")
    assert (run.codes, run.work["recipes_run"]) == (["W_REMOTE_CACHE"], 0)
    assert anew(world, "--remote-cache", "remote").codes == []


@pytest.fixture
def unrepeatable(world):
    """A hook that reads a file without asking, and a remote with a result that is out of date."""
    hook = '[[hook]]\nrecipe = "//local:peek"\nafter = "net/ping"'
    world.workspace(world.recipe("peek", f"cp {world.home}/unasked ."), hook)
    put(world.home, {"unasked": "old"})
    pushed_by(world)
    put(world.home, {"unasked": "new"})
    return world


def what_a_new_runner_gets(world):
    anew(world, "--remote-cache", "remote", "--remote-cache-read-only", status=None)
    return world.read("net/ping/unasked")


@pytest.mark.parametrize("flags", [["--verify"], ["--force", "//local:peek"]])
def test_a_run_that_fails_still_voids_a_result_on_the_remote(unrepeatable, flags):
    world = unrepeatable
    assert what_a_new_runner_gets(world) == "old"
    world.overlay("devel/tool", "mk unset ABSENT")
    world.compose("--remote-cache", "remote", *flags, status=2)
    assert what_a_new_runner_gets(world) == "new"


def test_a_request_that_is_refused_still_sends_what_was_voided(unrepeatable):
    world = unrepeatable
    world.run("build", "net/ping", "--verify", status=2)
    world.compose("--remote-cache", "remote", "--origin", "net/absent", status=1)
    assert what_a_new_runner_gets(world) == "new"


@pytest.mark.parametrize("flag", ["--remote-cache-read-only", "--dry-run"])
def test_a_run_that_may_not_push_says_that_the_remote_keeps_what_was_caught(unrepeatable, flag):
    world, before = unrepeatable, contents(unrepeatable.home / "remote")
    run = world.compose("--remote-cache", "remote", "--verify", flag, status=2)
    assert (run.codes, "dports cache push" in run.stderr) == (
        ["E_VERIFY_DIFFERS", "W_REMOTE_CACHE"],
        True,
    )
    assert contents(world.home / "remote") == before


@pytest.mark.parametrize("damaged", ["an earlier pack", "its pack", "its index"])
def test_damage_to_the_remote_brings_back_nothing_that_was_voided(unrepeatable, damaged):
    world = unrepeatable
    world.overlay("devel/lib", "mk add USES other")
    earlier = pushed_by(world)
    voiding = pushed_by(world, "--force", "//local:peek")
    os.truncate((earlier if "earlier" in damaged else voiding)[damaged.split()[-1]], 10)
    assert what_a_new_runner_gets(world) == "new"
    put(world.home, {"store": None})
    world.run("build", "devel/tool")
    world.run("cache", "push", "remote")  # which mends it, though this store has pulled nothing
    assert what_a_new_runner_gets(world) == "new"


def all_that_was_pushed(remote):
    return b"".join(zlib.decompress(path.read_bytes()) for path in remote.iterdir())


@pytest.mark.parametrize("how", ["echo $token >&2; exit 1", "dports-recipe fail $token"])
def test_what_a_failed_recipe_said_is_shown_but_neither_stored_nor_pushed(world, how):
    """There are enough failures for their notes to fill pages, both their own and borrowed."""
    put(world.freebsd, {f"www/p{n}/Makefile": makefile(f"p{n}") for n in range(9)})
    world.workspace(
        world.recipe("leak", f"dports-recipe need Mk; token=secret-$((6 * 7)); {how}"),
        world.recipe("top", "dports-recipe need local:leak www/..."),
        '[[hook]]\nrecipe = "//local:leak"\nafter = "www/*"',
    )
    with Daemon(world):
        for flags in ([], [], ["--no-daemon"]):
            run = world.run("build", "--json", "//local:top", *flags, status=2)
            assert sum("secret-42" in each["message"] for each in run.report["diagnostics"]) == 10
    assert world.fsck() == []
    world.run("cache", "push", "remote")
    assert b"secret-42" not in (world.store / "store.mdb").read_bytes()
    assert b"secret-42" not in all_that_was_pushed(world.home / "remote")


def test_the_failures_that_an_earlier_release_stored_are_not_pushed(world):
    said = [diagnose(Code.E_RECIPE_FAILED, "secret-42", "mend it")]
    rows, failed = {Input(Reads.RECIPE, b"uncached"): b"never"}, Outcome(None, failed=True)
    note = Note(Label(b"local", "leak"), True, said, b"")
    with Store(world.store) as store:
        page = store.traces.notebook.keep([note])
        for table, key, trace in [
            (Table.DEEP, b"inline", Deep(rows, failed, [note])),
            (Table.DEEP, b"paged", Deep(rows, failed, [page])),
            (Table.SHALLOW, b"inline", Shallow(rows, [], failed, note)),
        ]:
            store.database.put(table, key, msgspec.msgpack.encode([trace]))
    world.compose("--remote-cache", "remote")
    assert b"secret-42" not in all_that_was_pushed(world.home / "remote")
    assert (anew(world, "--remote-cache", "remote").work["recipes_run"], world.fsck()) == (0, [])


@pytest.mark.parametrize("name", [b"..", b"a/b", b".git"])
def test_a_pack_with_a_name_that_escapes_is_refused(world, name):
    body = encode_tree({name: Node(Kind.FILE, blob_id(b""))})
    pack = packs.seal({b"t": {tree_id(body): body}})
    put(world.home / "remote", dict([pack, packs.seal(packs.PushIndex(0, [pack[0]], b""))]))
    assert "damaged" in world.run("cache", "pull", "remote").stderr
    assert world.run("store", "stats", "--json").report["counts"]["trees"] == 0


def test_many_pushes_are_folded_into_one(world, monkeypatch):
    monkeypatch.setattr(transfer, "_MOST_PUSHES", 2)
    for number in range(3):
        world.overlay("net/ping", f"mk add USES n{number}")
        world.compose()
        with Store(world.store) as store:
            transfer.push(store, open_place(str(world.home / "remote"), 1), lambda _: None)
    assert len(list((world.home / "remote").iterdir())) == 2
    world.overlay("net/ping", "mk add USES n0")
    assert anew(world, "--remote-cache", "remote").work["recipes_run"] == 0


def test_a_fold_takes_in_the_pushes_that_build_on_what_it_replaces(world, monkeypatch):
    pushed_by(world)
    world.overlay("net/ping", "mk add USES theirs")
    pushed_by(world, "--store", "other")
    monkeypatch.setattr(transfer, "_MOST_PUSHES", 1)
    with Store(world.store) as store:
        transfer.push(store, open_place(str(world.home / "remote"), 1), lambda _: None)
    assert len(list((world.home / "remote").glob("*.index"))) == 1
    run = anew(world, "--remote-cache", "remote")
    assert (run.codes, run.work["recipes_run"], world.fsck()) == ([], 0, [])


def test_a_remote_that_is_down_slow_or_closed_costs_a_warning_and_no_secret(
    world, tmp_path_factory
):
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        servers.webdav(tmp_path_factory.mktemp("server")) as (url, _),
    ):
        secret = servers.PASSWORD
        for remote, words in [
            (f"http://ci:{secret}@127.0.0.1:{servers.free_port()}/?{secret}", "cannot be reached"),
            (f"http://ci:{secret}@127.0.0.1:{silent.getsockname()[1]}/", "in time"),
            (url.replace("//ci", "//other"), "credentials"),
            ("freebsd/MOVED/cache", "Not a directory"),
        ]:
            run = world.compose("--remote-cache", remote, "--remote-timeout", "0.5")
            assert (run.codes, words in run.stderr) == (["W_REMOTE_CACHE"], True), run.stderr
            assert secret not in run.stdout + run.stderr
    run = world.compose("--remote-cache", f"ftp://ci:{secret}@127.0.0.1/", status=1)
    assert (run.codes, secret in run.stderr) == (["E_USAGE"], False)
