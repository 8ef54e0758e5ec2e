"""`explain` and `--force`."""

import pytest
from world import commit, git, put


def explain(world, label, *flags):
    return world.run("explain", "--json", "--target", "@2025Q2", label, *flags).report


def reasons(found):
    return [(each["kind"], each["name"], each["how"]) for each in found["cause"]["changes"]]


def test_it_names_the_file_and_the_dependency_before_and_after_the_build(world):
    assert explain(world, "devel/lib")["state"] == "new"
    world.compose()
    found = explain(world, "devel/lib")
    assert (found["state"], found["cause"], found["would_run"]) == ("current", None, [])
    assert [read["name"] for read in found["reads"]] == [
        "built-in",
        "overlay/ports/devel/lib",
        "upstream/devel/lib",
    ]
    assert found["needs"] == ["//devel/lib:plan"]

    world.overlay("devel/lib", "mk add USES other")
    put(world.freebsd, {"devel/lib/pkg-plist": None, "devel/lib/files/a": ""})
    expected = {
        ("file", "upstream/devel/lib/files/a", "added"),
        ("file", "upstream/devel/lib/pkg-plist", "removed"),
        ("file", "overlay/ports/devel/lib/overlay.dops", "changed"),
        ("dependency", "//devel/lib:plan", "changed"),
    }
    for _ in range(2):
        found = explain(world, "devel/lib")
        assert (found["state"], set(reasons(found))) == ("stale", expected)
    assert ("dependency", "//devel/...", "changed") in reasons(explain(world, "//..."))
    assert world.compose().work["recomposed"] == ["devel/lib"]
    found = explain(world, "devel/lib")
    assert (found["state"], set(reasons(found))) == ("current", expected)
    assert "overlay.dops changed" in world.run("explain", "devel/lib@2025Q2").stdout


def test_it_compares_with_the_build_of_the_same_branch(world):
    git(world.freebsd, "branch", "main")
    put(world.freebsd, {"devel/lib/quarterly": ""})
    commit(world.freebsd)
    world.compose(target="@main")
    assert explain(world, "devel/lib")["cause"]["since"] == "@main"
    world.compose()
    world.compose(target="@main")
    put(world.freebsd, {"devel/lib/pkg-plist": "new"})
    assert reasons(explain(world, "devel/lib")) == [
        ("file", "upstream/devel/lib/pkg-plist", "changed")
    ]


def test_the_spans_that_it_names_can_be_explained_in_turn(world):
    put(world.freebsd, {f"www/p{number:03}/Makefile": "" for number in range(200)})
    world.compose()
    put(world.freebsd, {"www/p150/Makefile": "new"})
    assert ("dependency", "//www/p1*", "changed") in reasons(explain(world, "www/..."))
    assert ("dependency", "//www/p150", "changed") in reasons(explain(world, "//www/p1*"))


def test_a_comment_wakes_only_the_plan(world):
    world.compose()
    world.overlay("devel/lib", "# why", "mk add USES ssl")
    found = explain(world, "devel/lib")
    assert (found["state"], found["would_run"]) == ("current", ["//devel/lib:plan@2025Q2"])


def test_it_names_a_config_key_or_the_recipe(world):
    put(world.freebsd, {"UPDATING": "20250101:\n"})
    commit(world.freebsd)
    world.compose()
    found = explain(world, "//UPDATING", "--config", "date=20300101")
    assert reasons(found) == [("config", "date", "changed")]
    run = world.ask("explain", "net/ping", env=world.other_release())
    assert reasons(run.report) == [("recipe", "built-in", "changed")]


def test_it_tells_each_step_s_fate(world):
    put(world.delta, {"ports/devel/lib/dragonfly/@any/p": ""})
    statements = ["mk add USES ssl", "mk unset A on-missing noop", "mk unset B"]
    world.overlay("devel/lib", *statements, "target @main", "mk unset C")
    found = explain(world, "devel/lib")
    assert [(step["status"], step["line"], step["text"]) for step in found["steps"]] == [
        ("applied", None, ""),
        *zip(("applied", "skipped", "failed"), (2, 3, 4), statements, strict=True),
    ]
    assert (found["failed"], len(found["diagnostics"])) == (True, 1)
    assert {step["status"] for step in explain(world, "devel/lib:plan")["steps"]} == {"planned"}


@pytest.mark.parametrize(
    ("origin", "words"),
    [
        ("devel/tool", "masks it"),
        ("net/old", "became net/ping"),
        ("net/gone", "was removed on 2024-02-03"),
        ("net/pong", "did you mean `net/ping`"),
        ("net/never", "its overlay is stale"),
        ("net/notes", "ports/net/notes makes none"),
        ("net/hidden", "git ignores ports/net/hidden"),
    ],
)
def test_it_says_why_an_origin_is_absent(world, origin, words):
    world.overlay("devel/tool", "type mask")
    for stale in ("net/gone", "net/never", "net/hidden"):
        world.overlay(stale, "mk add USES stale")
    put(world.delta, {".gitignore": "hidden", "ports/net/notes/README": ""})
    assert words in world.run("explain", f"{origin}@2025Q2").stdout


def test_force_runs_that_recipe_and_no_other(world):
    world.compose()
    work = world.compose("--force", "devel/lib").work
    assert (work["recipes_run"], work["recomposed"], work["files_written"]) == (1, ["devel/lib"], 0)
    assert explain(world, "devel/lib")["cause"]["forced"]
    run = world.run("build", "--json", "//...@2025Q2", "--force", "//net/ping", "--force", "//Mk")
    assert (run.work["recipes_run"], run.work["recomposed"]) == (2, ["net/ping"])
    assert world.compose("--force", "devel/lob", status=1).codes == ["E_LABEL_UNKNOWN"]
    assert world.compose("--force", "devel", status=1).codes == ["E_LABEL_INVALID"]


def test_a_forced_result_that_differs_reaches_the_targets_above(world):
    put(world.delta, {"ports/net/ping/diffs/a.diff": "--- /dev/null\n+++ a\n@@ -0,0 +1 @@\n+a\n"})
    world.compose(env=world.before_patching("raise patch.PatchFailed('by chance', '')"), status=2)
    world.compose(status=2)
    assert world.compose("--force", "net/ping").work["recomposed"] == ["net/ping"]
    assert world.read("net/ping/a") == "a\n"
    # All that the same recipes made is in doubt now, and is made once more.
    assert world.compose().work["files_written"] == 0
    assert world.compose().work["recipes_run"] == 0


def test_graph_is_the_same_cold_and_warm_in_each_format(world):
    def graph(*flags):
        return world.run("graph", "//devel/...@2025Q2", *flags)

    cold = graph("--json")
    assert world.compose().work["recomposed"] == ["devel/lib", "devel/tool", "net/ping"]
    assert graph("--format", "json").stdout == cold.stdout
    targets = {target["label"]: target for target in cold.report["targets"]}
    assert (list(targets), len(targets)) == (sorted(targets), 5)
    assert (
        "//devel/lib@2025Q2\n  reads recipe built-in\n  reads upstream/devel/lib\n"
        "  needs //devel/lib:plan@2025Q2\n//devel/tool@2025Q2\n"
    ) in graph("--depth", "1").stdout
    assert (
        '  "//devel/lib@2025Q2" -> "//devel/lib:plan@2025Q2";\n' in graph("--format", "dot").stdout
    )
