"""Only what changed is composed again, and a warm report is the cold one."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from world import commit, contents, git, makefile, put, stamps

import recipes


def did(run):
    return run.work["recomposed"], run.work["files_written"], run.work["files_removed"]


def test_nothing_changed(any_world):
    any_world.overlay("net/ping", "mk unset ABSENT")
    inputs = stamps(any_world.freebsd), stamps(any_world.delta)
    cold = any_world.compose(status=2)
    output = stamps(any_world.out)
    warm = any_world.compose(status=2)
    assert (warm.work["recipes_run"], warm.work["deep_hits"], did(warm)) == (0, 1, ([], 0, 0))
    assert (warm.lasting, warm.stderr) == (cold.lasting, cold.stderr)
    assert stamps(any_world.out) == output
    assert (stamps(any_world.freebsd), stamps(any_world.delta)) == inputs


def test_an_op_edited_undone_and_commented(any_world):
    first = any_world.compose()
    any_world.overlay("devel/lib", "mk add USES tls")
    assert did(any_world.compose()) == (["devel/lib"], 1, 0)
    assert any_world.read("devel/lib/Makefile") == makefile("lib", "USES= gmake tls")

    any_world.overlay("devel/lib", "mk add USES ssl")
    undone = any_world.compose()
    assert (undone.work["recipes_run"], undone.report["tree"]) == (0, first.report["tree"])

    any_world.overlay("devel/lib", "# why", 'reason "why"', "mk add USES ssl")
    commented = any_world.compose()
    assert (commented.work["recipes_run"], did(commented)) == (1, ([], 0, 0))


def test_a_cached_failure_is_reported_with_the_line_that_it_has_today(world):
    world.overlay("net/ping", "mk unset ABSENT")
    world.compose(status=2)
    world.overlay("net/ping", "target @main", "mk add A b", "target @any", "mk unset ABSENT")
    run = world.compose(status=2)
    assert (run.work["recomposed"], run.report["diagnostics"][0]["line"]) == ([], 5)
    assert run.report["summary"]["skipped_ops"] == 1


def test_an_overlay_added_or_deleted_and_a_change_to_the_framework(any_world):
    any_world.compose()
    any_world.overlay("net/ping", "mk add A b")
    assert did(any_world.compose()) == (["net/ping"], 1, 0)
    put(any_world.delta, {"ports/devel/lib": None})
    assert did(any_world.compose()) == (["devel/lib"], 1, 0)
    put(any_world.delta, {"special/Mk/replacements/new.mk": ""})
    assert did(any_world.compose()) == ([], 1, 0)


def test_a_wide_category_and_a_second_branch(world):
    names = [f"{stem}{number}" for stem in ("py-", "py*", "p5-") for number in range(140)] + [
        "py-",
        "z",
    ]
    put(world.freebsd, {f"www/{name}/Makefile": makefile(name) for name in names})
    commit(world.freebsd)
    world.compose()
    assert world.read("www/Makefile") == "".join(f"SUBDIR += {name}\n" for name in sorted(names))

    git(world.freebsd, "switch", "--quiet", "--create", "2025Q3")
    changed = ["www/p5-77", "www/py*1", "www/py-", "www/py-new"]
    put(world.freebsd, {f"{origin}/Makefile": "new\n" for origin in changed} | {"www/py-5": None})
    commit(world.freebsd)
    git(world.freebsd, "switch", "--quiet", "2025Q2")
    second = world.compose(target="@2025Q3")
    assert did(second) == (changed, 5, 1)
    assert second.work["deep_hits"] < len(names) / 2
    fresh = world.compose("--store", "fresh", target="@2025Q3")
    assert (fresh.report["tree"], fresh.work["files_written"]) == (second.report["tree"], 0)


def test_new_clones_and_plain_copies_run_no_recipe(world):
    tree = world.compose("--config", "date=20250501").report["tree"]
    for root in (world.freebsd, world.delta):
        git(world.home, "clone", "--quiet", root, f"{root.name}-clone")
        shutil.copytree(root, f"{root}-plain", ignore=shutil.ignore_patterns(".git"))
        shutil.rmtree(root)
    expected = contents(world.out)
    for kind in ("clone", "plain"):
        shutil.rmtree(world.out)
        roots = ("--freebsd-root", f"freebsd-{kind}", "--delta-root", f"delta-{kind}")
        run = world.compose(*roots, "--config", "date=20250501")
        assert (run.work["recipes_run"], run.report["tree"], run.codes) == (0, tree, [])
        assert contents(world.out) == expected


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("policy.toml", "\\1x86_64", "\\1other"),
        ("ops/variables.py", "*words, op.value]", "op.value, *words]"),
    ],
)
def test_changed_rules_or_code_give_what_a_compose_from_nothing_does(world, file, old, new):
    put(world.freebsd, {"net/ping/Makefile": "BROKEN_amd64= yes\n"})
    before = world.compose().report["tree"]
    copy = shutil.copytree(Path(recipes.__file__).parent, world.home / "code/recipes") / file
    copy.write_text(copy.read_text().replace(old, new))
    env = {"PYTHONPATH": str(world.home / "code")}
    after = world.compose(env=env).report["tree"]
    assert before != after == world.compose("--store", "fresh", env=env).report["tree"]


def test_folders_in_the_working_directory_do_not_shadow_ours(world):
    put(world.home, {f"{name}/__init__.py": "raise SystemExit(9)" for name in ("recipes", "store")})
    program = [os.path.join(os.path.dirname(sys.executable), "dports")]
    assert world.compose("--store", "other", program=program).report["ok"]


def test_lost_content_costs_a_rebuild(plain_world):
    put(plain_world.freebsd, {"net/ping/large": "x" * 300_000})
    for _ in range(2):  # a file that was too new to trust would be read again, and so not be lost
        plain_world.compose()
    expected = contents(plain_world.out)
    put(plain_world.home, {"store/blobs": None, "out": None})
    assert plain_world.compose().codes == ["W_STORE_REPAIRED"]
    assert contents(plain_world.out) == expected
    assert plain_world.compose().work["recipes_run"] == 0


def test_a_recipe_that_is_killed_gives_no_result(world):
    put(world.delta, {"ports/net/ping/diffs/a.diff": "--- /dev/null\n+++ a\n@@ -0,0 +1 @@\n+a\n"})
    env = world.before_patching("os.kill(os.getpid(), 9)")
    assert world.compose(env=env, status=2).codes == ["E_RECIPE_CRASHED"]
    assert not world.out.exists()
    world.compose()
    assert world.read("net/ping/a") == "a\n"
