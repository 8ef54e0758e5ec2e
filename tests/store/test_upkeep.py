"""`dports store`: measuring, collecting and checking."""

import random
import shutil

from daemons import Daemon
from world import Stall, contents, eventually, finish, makefile, put

BUILD = ("build", "--json", "--target", "@2025Q2")


def size(world):
    return world.run("store", "stats", "--json").report["bytes"]["total"]


def noise(seed, length=100_000):
    return random.Random(seed).randbytes(length)


def test_gc_keeps_all_that_a_warm_run_needs(any_world):
    world = any_world
    world.overlay("net/ping", "mk unset ABSENT")
    before = world.compose(status=2)
    built = world.run(*BUILD, "devel/lib").report["output_path"]
    put(world.store, {"tmp/orphan/file": "", "blobs/stray": "", "saved/mine": "dear"})
    assert world.run("store", "gc", "--json").report["problems"] == []
    assert not [*(world.store / "tmp").iterdir(), *(world.store / "blobs").iterdir()]
    assert ((world.store / "saved/mine").exists(), len(contents(built))) == (True, 2)
    after = world.compose(status=2)
    assert (after.lasting, after.work["recipes_run"], world.fsck()) == (before.lasting, 0, [])
    world.overlay("devel/lib", "mk add USES other")
    run = world.compose(status=2)
    assert (run.work["recomposed"], run.codes) == (["devel/lib"], before.codes)


def test_gc_gives_back_what_no_trace_needs(plain_world):
    world = plain_world
    for number in range(10):
        put(world.freebsd, {"net/ping/data": noise(number, 300_000)})
        world.run("compose", "--target", "@2025Q2")
    before = size(world)
    world.run("store", "gc")
    assert len(list((world.store / "blobs").iterdir())) == 8
    assert size(world) < before - 2 * 300_000


def test_gc_trims_the_least_recently_used(plain_world):
    world = plain_world
    for name in "abc":
        put(world.freebsd, {f"www/{name}/Makefile": name, f"www/{name}/data": noise(name)})
    for name in "abca":
        world.run(*BUILD, f"www/{name}")
    assert world.run("store", "gc", "--max-size", "500k", "--json").report["trimmed"]
    assert (size(world) <= 500_000, world.fsck()) == (True, [])
    ran = [world.run(*BUILD, f"www/{name}").work["recomposed"] for name in "acb"]
    assert ran == [[], [], ["www/b"]]
    world.run("store", "gc", "--max-size", "0")
    assert world.run("store", "stats", "--json").report["counts"]["targets"] == 0


def test_gc_waits_for_a_running_compose(world):
    with Stall(world) as stall:
        composing = world.start("compose", "--json", "--target", "@2025Q2", "--output", world.out)
        stall.reached()
        collecting = world.start("store", "gc", "--max-size", "0")
        assert b"waiting for other runs" in collecting.stderr.readline()
    assert finish(composing).codes == []
    finish(collecting)
    assert world.fsck() == []


def test_gc_beside_a_daemon(world, daemon):
    daemon.settle()
    for number, flags in enumerate([[], ["--max-size", "0"]]):
        world.run("store", "gc", *flags)
        world.overlay("net/ping", f"mk add USES n{number}")
        report = daemon.compose()
        assert ("W_STORE_REPAIRED" in str(report.diagnostics), world.fsck()) == (False, [])
        assert world.read("net/ping/Makefile") == makefile("ping", f"USES= n{number}")


def test_the_daemon_keeps_its_bound(plain_world):
    world = plain_world
    with Daemon(world, "--max-size", "2M") as daemon:
        for number in range(6):
            put(world.freebsd, {"net/ping/data": noise(number, 400_000)})
            assert daemon.compose().diagnostics == []
        eventually(lambda: "collected the store" in daemon.log and size(world) <= 2_000_000)
        assert daemon.compose().work.recipes_run == 0


def test_the_daemon_keeps_its_bound_while_a_client_watches(plain_world):
    world = plain_world
    with Daemon(world, "--max-size", "2M") as daemon:
        watcher = world.start("compose", "--target", "@2025Q2", "--output", world.out, "--watch")
        try:
            eventually((world.out / "net/ping").exists)
            for number in range(6):
                put(world.freebsd, {f"net/ping/data{number}": noise(number, 400_000)})
                eventually((world.out / f"net/ping/data{number}").exists)
                put(world.freebsd, {f"net/ping/data{number}": None})
            eventually(lambda: "collected the store" in daemon.log and size(world) <= 2_000_000)
            assert daemon.status().active == 1
        finally:
            watcher.terminate()
            finish(watcher, None)


def test_fsck_names_damage_and_repair_removes_it(plain_world):
    world = plain_world
    put(world.freebsd, {"net/ping/data": noise(1, 300_000)})
    world.compose()
    put(world.run(*BUILD, "devel/lib").report["output_path"], {"Makefile": "edited"})
    shutil.rmtree(world.store / "blobs")
    problems = "\n".join(world.fsck(status=2))
    assert all(words in problems for words in ("row in blobs", "//net/ping", "was edited"))
    assert world.fsck("--repair")
    assert world.fsck() == []
    run = world.compose("--output", "again")
    assert (run.codes, run.work["recomposed"]) == ([], ["net/ping"])
    assert contents(world.home / "again") == contents(world.out)


def test_bad_usage(world):
    assert "no store" in world.run("store", "stats", status=1).stderr
    world.compose()
    assert "500M" in world.run("store", "gc", "--max-size", "big", status=1).stderr
    assert "total" in world.run("store", "stats").stdout
