"""The rules of the output directory."""

import os
import re
import shutil
import signal
import time

import pytest
from world import (
    Executable,
    Stall,
    Symlink,
    commit,
    contents,
    eventually,
    finish,
    makefile,
    put,
    rounds,
    stamps,
    texts,
)

PATCH = {"ports/net/ping/diffs/a.diff": "--- /dev/null\n+++ a\n@@ -0,0 +1 @@\n+a\n"}


def saved(run):
    return texts(re.search(r"saved in (\S+)", run.stderr)[1])


def test_right_files_are_not_touched_even_after_the_store_is_deleted(world):
    world.compose(umask=0o077)
    before = stamps(world.out)
    assert {kind for kind, _ in contents(world.out).values()} == {"0o644"}
    assert (world.out / "MOVED").stat().st_nlink == 1
    shutil.rmtree(world.store)
    world.overlay("devel/lib", "mk add USES tls")
    assert world.compose().codes == []
    after = stamps(world.out)
    touched = {name for name in after if after[name] != before[name]}
    assert touched == {".dports-output", "devel/lib", "devel/lib/Makefile"}


def test_a_changed_file_is_a_new_file_of_another_second(world):
    world.compose()
    path = world.out / "devel/lib/Makefile"
    for ahead in (0, 100):
        os.utime(path, (time.time() + ahead,) * 2)
        before = path.stat()
        world.overlay("devel/lib", f"mk add USES {ahead:03}")
        world.compose()
        assert path.stat().st_ino != before.st_ino
        assert int(path.stat().st_mtime) > int(before.st_mtime)


def test_a_foreign_directory_is_refused_or_adopted(world):
    put(world.out, {"net/ping/Makefile": makefile("ping"), "net/ping/mine": "mine"})
    before = stamps(world.out)
    assert world.compose(status=1).codes == ["E_COMPOSE_OUTPUT_NOT_EMPTY"]
    assert stamps(world.out) == before
    assert saved(world.compose("--replace-output")) == {"net/ping/mine": "mine"}
    assert stamps(world.out)["net/ping/Makefile"] == before["net/ping/Makefile"]
    assert world.compose().codes == []


def test_a_newer_marker_is_refused(world):
    put(world.out, {".dports-output": '{"format": 2, "other": true}'})
    assert world.compose("--replace-output", status=1).codes == ["E_FORMAT_TOO_NEW"]


@pytest.mark.parametrize(
    "output", [".", "freebsd/x", "delta/ports", "delta/special/x", "store/x", "link/x"]
)
def test_an_output_may_not_overlap_an_input(world, output):
    put(world.home, {"link": Symlink("freebsd")})
    before = stamps(world.home)
    run = world.compose("--output", output, "--replace-output", status=1)
    assert (run.codes, stamps(world.home)) == (["E_COMPOSE_OUTPUT_OVERLAPS"], before)


def test_the_users_own_names_are_left_alone(world):
    world.out = world.home / "parent/out"
    world.compose()
    mine = dict.fromkeys([".git/config", "distfiles/a/Makefile", "packages/b", "INDEX-14"], "mine")
    put(world.out, mine)
    time.sleep(0.1)
    world.compose("--output", "parent", "--replace-output", "--dry-run")  # sees them as ordinary
    for run in (world.compose(), world.compose("--origin", "net/ping")):
        assert (run.codes, run.work["files_removed"]) == ([], 0)
    assert {name: world.read(name) for name in mine} == mine
    assert world.read("Makefile") == "SUBDIR += devel\nSUBDIR += net\n"


def test_changes_by_hand_are_saved_and_put_right(any_world):
    any_world.compose()
    right = contents(any_world.out)
    put(any_world.home, {"elsewhere/Makefile": "not ours"})
    put(any_world.out, {"MOVED": None, "net/ping": None, "devel/tool": None})
    by_hand = {
        "devel/lib/Makefile": makefile("lib", "USES= gmake tls"),
        "devel/lib/pkg-plist": Executable("lib/liblib.so\n"),
        "MOVED/inner": "a directory",
        "net/ping": Symlink("../../elsewhere"),
        "new/port/Makefile": "mine",
    }
    put(any_world.out, by_hand)
    (any_world.out / "net/hollow/inner").mkdir(parents=True)
    (any_world.out / "Makefile").chmod(0o666)
    os.mkfifo(any_world.out / "devel/tool")
    assert saved(any_world.compose()) == by_hand
    assert contents(any_world.out) == right
    assert texts(any_world.home / "elsewhere") == {"Makefile": "not ours"}


def test_a_port_s_work_directory_is_neither_saved_nor_touched(world):
    put(world.freebsd, {"devel/lib/work/upstream-s": ""})
    world.compose()
    built = {"net/ping/work/a.o": "1", "devel/tool/work-lite/src/a.c": "2", "devel/lib/work/b": "3"}
    put(world.out, built)
    (world.out / "net/ping/work/a.o").chmod(0o600)
    (world.out / "net/ping/work/stage").mkdir()
    before = contents(world.out / "net/ping/work")
    for run in (world.compose(), world.compose("--origin", "net/ping")):
        assert (run.codes, run.work["files_removed"]) == ([], 0)
    assert not (world.store / "saved").exists()

    by_hand = {"net/ping/workshop/a": "4", "Mk/Uses/work/a": "5"}
    put(world.out, by_hand)
    put(world.freebsd, {"devel/tool": None, "devel/lib/work": None})
    assert saved(world.compose()) == by_hand
    assert {name: text for name, text in texts(world.out).items() if name in built} == built
    assert contents(world.out / "net/ping/work") == before
    assert os.listdir(world.out / "devel/lib/work") == ["b"]
    assert os.listdir(world.out / "devel/tool") == ["work-lite"]


def test_what_was_saved_can_be_cleared(world):
    def clear(*flags):
        report = world.run("store", "clear-saved", "--json", *flags).report
        return report["removed"], report["kept"]

    world.compose()
    assert clear() == (0, 0)
    put(world.out, {"MOVED": "older"})
    world.compose()
    os.utime(next((world.store / "saved").iterdir()), (time.time() - 3 * 86400,) * 2)
    put(world.out, {"MOVED": "newer"})
    world.compose()
    assert (clear("--older-than", "4"), clear("--older-than", "2")) == ((0, 2), (1, 1))
    assert list(texts(world.store / "saved").values()) == ["newer"]
    assert (clear(), texts(world.store / "saved")) == ((1, 0), {})


def test_an_edit_made_while_recipes_run_is_saved_too(world):
    world.compose()
    put(world.delta, PATCH)
    world.overlay("devel/lib", "mk add USES tls")
    env = world.before_patching(f"os.system('echo mine >{world.out}/devel/lib/Makefile')")
    assert saved(world.compose(env=env)) == {"devel/lib/Makefile": "mine\n"}


def test_a_failed_unit_keeps_its_last_version(world):
    put(world.freebsd, {"UIDs": "a\n", "GIDs": "b\n"})
    world.compose()
    good = contents(world.out)
    broken = "--- absent\n+++ absent\n@@ -1 +1 @@\n-a\n+b\n"
    put(world.delta, {"special/Mk/diffs/a.diff": broken, "special/treetop/diffs/a.diff": broken})
    put(world.freebsd, {"net/ping/new": "", "UIDs": "new\n", "Mk/new": ""})
    world.overlay("net/ping", "mk unset ABSENT")
    run = world.compose(status=2)
    assert run.report["kept"] == ["GIDs", "Mk", "UIDs", "net/ping"]
    assert contents(world.out) == good

    fresh = world.compose("--output", "fresh", status=2)
    assert fresh.report["tree"] == run.report["tree"]
    assert sorted(os.listdir(world.home / "fresh")) == [
        ".dports-output",
        "MOVED",
        "Makefile",
        "devel",
    ]

    put(world.out, {"net/ping/Makefile": "stopgap"})
    world.compose(status=2)
    assert world.read("net/ping/Makefile") == "stopgap"
    put(world.delta, {"special": None, "ports/net": None})
    assert saved(world.compose()) == {"net/ping/Makefile": "stopgap"}


def test_a_stale_or_masked_port_leaves_the_output(world):
    world.compose()
    put(world.freebsd, {"devel/lib": None})
    world.overlay("net/ping", "type mask")
    world.compose(status=2)
    assert world.read("devel/Makefile") == "SUBDIR += tool\n"
    assert sorted(os.listdir(world.out)) == [".dports-output", "MOVED", "Makefile", "Mk", "devel"]


def test_dry_run_and_strict_leave_the_output_alone(world):
    world.compose("--dry-run")
    assert not world.out.exists()
    world.compose()
    before = stamps(world.out)
    put(world.freebsd, {"devel/tool/new": "", "devel/lib/pkg-plist": None, "net/Makefile.inc": ""})
    changes = [(c["action"], c["path"]) for c in world.compose("--dry-run").report["changes"]]
    assert changes == [
        ("remove", "devel/lib/pkg-plist"),
        ("add", "devel/tool/new"),
        ("change", "net/Makefile.inc"),
    ]
    world.overlay("net/ping", "mk unset ABSENT")
    world.compose("--strict", status=2)
    assert stamps(world.out) == before


def test_origin_updates_only_those_ports_and_the_lists(world):
    world.compose()
    before = texts(world.out)
    put(
        world.freebsd,
        {"www/new/Makefile": "new", "devel/tool/new": "", "net/ping": None, "MOVED": ""},
    )
    world.overlay("devel/lib", "mk unset ABSENT")
    origins = [f"--origin={origin}" for origin in ("www/new", "net/ping", "devel/lib")]
    assert world.compose(*origins, status=2).report["kept"] == ["devel/lib"]
    assert texts(world.out) == {
        name: text for name, text in before.items() if name[:4] != "net/"
    } | {
        "Makefile": "SUBDIR += devel\nSUBDIR += www\n",
        "www/Makefile": "SUBDIR += new\n",
        "www/new/Makefile": "new",
    }
    assert world.compose(status=2).codes == ["E_APPLY_MISSING_SUBJECT"]


def test_origin_removes_nothing_by_mistake(world):
    world.compose()
    before = stamps(world.out)
    (world.home / "empty").mkdir()
    assert world.compose("--origin", "net/Makefile.inc", status=1).codes == ["E_LABEL_UNKNOWN"]
    run = world.compose("--origin", "net/ping", "--freebsd-root", "empty", status=1)
    assert (run.codes, stamps(world.out)) == (["E_ROOT_INVALID"], before)


def interrupted_compose(world, how, path):
    """Signal a first compose once it has written `path`. If it ends before that, try again."""
    for _ in range(10):
        put(world.home, {"out": None})
        process = world.start("compose", "--target", "@2025Q2", "--output", world.out)
        eventually((world.out / path).exists)
        process.send_signal(how)
        if process.wait(120):
            break
        finish(process)
    assert process.returncode in (-how, 128 + how)
    return process


@pytest.mark.parametrize("how", [signal.SIGINT, *rounds([], [signal.SIGKILL])])
def test_the_run_after_an_interrupted_one_ends_with_the_right_tree(world, how):
    put(world.freebsd, {f"www/big/{number:04}": str(number) for number in range(3000)})
    commit(world.freebsd)
    finish(interrupted_compose(world, how, "www/big/0010"), None)
    world.compose()
    world.compose("--output", "fresh")
    assert contents(world.out) == contents(world.home / "fresh")


@pytest.fixture
def large_world(world):
    """Large enough for helper processes to write it."""
    files = {f"c{n % 3}/p{n}/Makefile": str(n) for n in range(2100)}
    put(world.freebsd, files | {"c0/p0/run": Executable("x"), "c1/p1/files/link": Symlink("..")})
    commit(world.freebsd)
    return world


def test_a_large_new_tree_is_written_like_any_other(large_world):
    world = large_world
    written = world.compose(umask=0o077).work["files_written"]
    ours, upstream = contents(world.out), contents(world.freebsd)
    assert written == len(ours)
    assert all(ours[name] == content for name, content in upstream.items() if name[0] == "c")
    assert (world.out / "c1/p1/files").stat().st_mode & 0o777 == 0o755
    put(world.out, {"c2/p2/Makefile": "3", "c2/p5/added": ""})
    assert saved(world.compose()) == {"c2/p2/Makefile": "3", "c2/p5/added": ""}
    assert contents(world.out) == ours


@pytest.mark.parametrize("how", [signal.SIGKILL, *rounds([], [signal.SIGINT])])
def test_helpers_do_not_race_the_run_after_an_interrupted_one(large_world, how):
    world = large_world
    process = interrupted_compose(world, how, "c0")
    world.compose()
    finish(process, None)
    world.compose("--output", "fresh")
    assert contents(world.out) == contents(world.home / "fresh")


def test_a_helper_s_failure_is_one_clear_error(large_world):
    world = large_world
    world.run("compose", "--target", "@2025Q2")
    broken = world.wrap(
        "git", f'case "$*" in *cat-file*) [ -e {world.out}/Makefile ] && exit;; esac'
    )
    assert world.compose(env=broken, status=1).codes == ["E_GIT"]
    assert world.compose().codes == []
    assert world.read("c2/p2/Makefile") == "2"


def test_two_composes_into_one_output_take_turns(world):
    arguments = ("compose", "--target", "@2025Q2", "--output", world.out)
    with Stall(world) as stall:
        world.compose("--origin", "devel/lib")
        first = world.start(*arguments)
        stall.reached()
        world.overlay("devel/lib", "mk add USES later")
        second = world.start(*arguments)
        assert b"waiting for another run" in second.stderr.readline()
    finish(first)
    finish(second)
    assert world.read("devel/lib/Makefile") == makefile("lib", "USES= gmake later")


def test_a_scan_in_several_processes_finds_all_that_is_wrong(plain_world):
    world, start = plain_world, "import coordinator.output.bulk_scan as s; s._WORTH_A_HELPER = 1"
    put(world.home, {"startup/sitecustomize.py": start})
    shared = {"PYTHONPATH": str(world.home / "startup")}
    world.compose()
    expected = contents(world.out)
    for port in ("devel/tool", "net/ping"):
        put(world.out, {f"{port}/stray": "x"})
        (world.out / port / "Makefile").chmod(0o600)
        (world.out / port / "empty").mkdir()
    put(world.out, {"Mk": None})
    work = world.compose(env=shared).work
    assert (contents(world.out), work["files_removed"]) == (expected, 2)
    assert world.compose(env=shared).work["files_written"] == 0
