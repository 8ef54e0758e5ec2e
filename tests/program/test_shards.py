"""Spreading `check` and `index` over the jobs of a CI matrix; and `--trace`."""

import json
import shutil
from contextlib import nullcontext
from itertools import pairwise

import pytest
from daemons import Daemon
from distfiles import change, release, tar
from world import put

from recipes.shards import Shard

REMOTE = "--remote-cache", "remote"


@pytest.mark.parametrize("command", [["index"], ["check", "--patches"]], ids=" ".join)
def test_after_the_shards_a_plain_run_only_pulls(ports, command):
    def answer(store, *flags, **options):
        run = ports.ask(*command, "--store", store, *flags, **options)
        index = ports.home / "INDEX"
        return run, (run.report["diagnostics"], index.exists() and index.read_text())

    for number in range(9):
        ports.port(f"misc/p{number}", f"RUN_DEPENDS= a:misc/p{number + 1}" * (number < 8))
        ports.overlay(f"misc/p{number}", "mk add USES ssl")
    ports.port("misc/broken", ".error it is broken")
    release(ports, {"ping-1.0.tar.gz": tar({"ping-1.0/a": "0\n"})})
    put(ports.delta, {"ports/net/ping/dragonfly/patch-a": change("a", 1, 2)})
    sources = ("--offline", "--distdir", "distdir") if "check" in command else ()
    output = ("--output", "INDEX") if "index" in command else ()
    shards = [
        answer(f"store{k}", "--shard", f"{k}/3", *REMOTE, *sources, *output, status=None)
        for k in (1, 2, 3)
    ]
    assert not any(index for _, (_, index) in shards)
    (ports.home / "elsewhere").mkdir()
    shutil.copy(shutil.which("bmake"), ports.home / "elsewhere")  # as on another host
    other_host = {"PATH": f"{ports.home}/elsewhere:{ports.environment['PATH']}"}
    last, pulled = answer("last", *REMOTE, *output, status=2, env=other_host)
    plain, expected = answer("plain", *sources, *output, status=2)
    assert (pulled, last.work["evaluated"], last.work["extracted"]) == (expected, [], [])
    shares = [run.work["evaluated"] for run, _ in shards]
    assert (
        all(shares)
        and sorted(origin for share in shares for origin in share) == plain.work["evaluated"]
    )


def test_shards_are_even_and_never_change():
    origins = [b"devel/py-%d" % number for number in range(4000)]
    assert [sum(map(Shard(k, 4).has, origins)) for k in (1, 2, 3, 4)] == [989, 1037, 1037, 937]


def test_named_ports_are_shared_out_too(ports):
    runs = [ports.ask("check", "devel/lib", "--shard", f"{k}/2", "--store", k) for k in "12"]
    assert sorted(run.work["evaluated"] for run in runs) == [[], ["devel/lib"]]


@pytest.mark.parametrize(
    "flags", [["0/2"], ["3/2"], ["1"], [""], ["1/2", "--fix"], ["1/2", "--write-baseline", "b"]]
)
def test_a_bad_shard_is_refused(ports, flags):
    assert ports.ask("check", "--shard", *flags, status=1).codes == ["E_USAGE"]


@pytest.mark.parametrize(
    "command", [["show", "net/ping"], ["deps", "net/ping"], ["rdeps", "net/ping"]]
)
def test_every_command_that_evaluates_shares_that(ports, command):
    first, second = (ports.ask(*command, *REMOTE, "--store", store) for store in "ab")
    assert (bool(first.work["evaluated"]), second.work["evaluated"]) == (True, [])


@pytest.mark.parametrize("has_daemon", [False, True])
def test_a_profile_has_each_recipe_and_each_run_of_bmake(ports, has_daemon):
    with Daemon(ports) if has_daemon else nullcontext():
        work = ports.ask("index", "--trace", "profile.json", *REMOTE).work
    events = json.loads((ports.home / "profile.json").read_text())["traceEvents"]
    spans = [each for each in events if each["ph"] == "X"]
    names = {
        track: [e["name"] for e in spans if e["cat"] == track]
        for track in ("recipes", "tools", "phases")
    }
    assert (len(names["recipes"]), len(names["tools"])) == (work["recipes_run"], work["bmake_runs"])
    assert "//net/ping:eval@2025Q2" in names["tools"]
    assert names["phases"] == [
        "pulling packs",
        "reading sources",
        "running recipes",
        "pushing packs",
    ]
    lanes = sorted((e["pid"], e["tid"], e["ts"], e["ts"] + e["dur"]) for e in spans)
    assert all(a[:2] != b[:2] or a[3] <= b[2] for a, b in pairwise(lanes))
    assert ports.ask("index", "--trace", "no/such/folder", status=1).codes == ["E_USAGE"]


@pytest.mark.parametrize("key", ["", "no-such-key"])
def test_settings_that_were_meant_for_compose_do_not_stop_a_check(ports, key):
    ports.environment |= {"DPORTS_REMOTE_CACHE": "remote", "DPORTS_SIGN": key}
    ports.ask("check")
    ports.ask("check", "--shard", "1/1", status=1)
    ports.compose(status=1)


def test_a_shard_that_cannot_push_says_so(ports):
    put(ports.home, {"signers": "ci ssh-ed25519 AAAA\n"})
    run = ports.ask("check", "--shard", "1/1", "--allowed-signers", "signers", *REMOTE)
    assert (run.report["shard"], run.codes) == ("1/1", ["W_REMOTE_CACHE"])
