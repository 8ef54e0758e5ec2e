"""What the callers of `dportsv3` pass and read."""

import pytest
from world import makefile, put, stamps

FITS = "--- bsd.port.mk\n+++ bsd.port.mk\n@@ -1 +1 @@\n-OPSYS?= FreeBSD\n+OPSYS?= DragonFly\n"


def test_the_report_tells_of_each_folder_of_special(plain_world):
    world = plain_world
    put(world.freebsd, {"Mk/bsd.gcc.mk": ""})
    put(world.delta / "special/Mk/diffs", {"a.diff": FITS, "b.diff": FITS.replace("Free", "Net")})
    cold, warm = world.compose(status=2), world.compose(status=2)
    assert (cold.lasting, cold.report["summary"]["report_version"]) == (warm.lasting, "v1")
    stages = {stage["name"]: stage["metadata"] for stage in cold.report["stages"]}
    rows = {row.pop("component"): row for row in stages.pop("apply_special")["components"]}
    assert list(rows) == ["Mk", "Templates", "Tools", "Keywords", "treetop"]
    assert rows["Mk"] == {
        "selected_patches": 2,
        "patched": 1,
        "failed_patches": ["b.diff"],
        "removed_legacy_files": ["bsd.gcc.mk"],
        "missing_target_dir": False,
        "auto_created_from_main": False,
    }
    assert (rows["Tools"]["selected_patches"], any(stages.values())) == (0, False)


def test_compose_report_counts_each_failed_patch_once(plain_world):
    put(plain_world.delta, {"special/Mk/diffs/a.diff": "junk", "ports/net/ping/diffs/b.diff": "?"})
    put(plain_world.home, {"saved": plain_world.compose(status=2).stdout})
    lines = plain_world.run("compose-report", "saved").stdout.splitlines()
    assert "top_failed_patches: a.diff(1), b.diff(1)" in lines


def test_compose_ends_with_the_lines_that_scripts_look_for(plain_world):
    plain_world.overlay("net/ping", "mk unset A on-missing warn", "mk unset B")
    assert plain_world.run("compose", "--target", "@2025Q2", status=2).stdout.splitlines()[-3:] == [
        "summary: ports=2 ops=3 applied=1 fallback=0 errors=1",
        "top_error_codes: E_APPLY_MISSING_SUBJECT=1",
        "top_warning_codes: W_APPLY_ON_MISSING_WARN=1",
    ]


def test_a_missing_lock_root_is_one_error(plain_world):
    world, locks = plain_world, ["devel/tool", "net/ping"]
    for origin in locks:
        world.overlay(origin, "type lock")
    runs = [
        world.compose(status=2),
        world.compose("--origin", locks[0], "--origin", locks[1], status=2),
        world.ask("build", *locks, status=2),
        world.ask("check", "--oracle-profile", "off", status=2),
    ]
    for run in runs:
        assert (run.codes, run.report["failed"]) == (["E_COMPOSE_LOCK_SOURCE_MISSING"], locks)
        assert run.stderr.count(f"no lock root {world.delta}/locked") == 1
        assert [row["origin"] for row in run.report["ports"] if row["errors"]] == locks
    (world.delta / "locked").mkdir()
    assert [origin for _, origin, _ in world.compose(status=2).places] == locks


def test_one_origin_in_an_empty_output_has_no_framework(plain_world):
    assert plain_world.compose("--origin", "net/ping").codes == ["W_COMPOSE_NO_FRAMEWORK"]
    plain_world.compose()
    assert plain_world.compose("--origin", "net/ping").codes == []


@pytest.mark.parametrize(
    ("statement", "status"),
    [
        ("file materialize dragonfly/* -> dragonfly/", 2),
        ("patch apply diffs/[ab].diff", 2),
        ("file remove files/patch-?", 2),
        ("file remove files/patch-[id].js", 0),
        ("file materialize real* -> real*", 0),
    ],
)
def test_dsl_check_refuses_a_wildcard(bare_world, statement, status):
    put(bare_world.home, {"o/overlay.dops": f"port a/b\n{statement}\n", "o/real*": ""})
    run = bare_world.run("dsl", "check", "o/overlay.dops", status=status)
    assert ("o/overlay.dops:2:1" in run.stderr and "wildcards" in run.stderr) == bool(status)


def test_dsl_apply_asks_the_oracle_in_a_composed_tree(ports):
    def apply(statement, profile, port="out/net/ping", status=0):
        put(ports.home, {"o/overlay.dops": f"port net/ping\nmk add USES ssl\n{statement}\n"})
        arguments = "dsl", "apply", "o/overlay.dops", "--port-root", port
        return ports.ask(*arguments, "--oracle-profile", profile, status=status)

    ports.compose()
    before = stamps(ports.out)
    run = apply("mk ensure-include absent.mk", "ci", status=2)
    assert run.places == [("E_APPLY_ORACLE_FAILED", None, 3)]
    assert (run.stderr.startswith("o/overlay.dops:3:"), stamps(ports.out)) == (True, before)
    assert apply("", "ci").report["report"]["report_version"] == "v1"
    assert ports.read("net/ping/Makefile") == makefile("ping", "USES= ssl")

    put(ports.home, {"a/lone/port/Makefile": makefile("ping")})
    assert apply("", "ci", "a/lone/port", status=1).codes == ["E_USAGE"]
    assert apply("", "local", "a/lone/port").codes == ["W_APPLY_ORACLE_SKIPPED"]
