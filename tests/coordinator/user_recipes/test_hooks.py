"""Recipes that a workspace attaches to ports, and its overrides of the policy."""

from daemons import Daemon
from world import commit, git, makefile, put, texts


def hook(name, when, origins):
    return f'[[hook]]\nrecipe = "//local:{name}"\n{when} = {origins!r}'


def test_before_instead_and_after(world):
    put(world.delta, {"ports/net/new/STATUS": "PORT\n", "ports/net/masked/STATUS": "MASK\n"})
    world.workspace(
        world.recipe("early", "echo 'USES=\tearly\nBROKEN_amd64=1' >Makefile"),
        world.recipe(
            "late", 'echo "$DPORTS_BUILD_TARGET" $(cat last *.mk Makefile) >.new; mv .new last'
        ),
        world.recipe("whole", 'echo "$(ls) amd64" >Makefile'),
        hook("late", "after", ["devel/l*", "net/masked"]),
        hook("late", "after", "*/lib"),
        hook("early", "before", "devel/lib"),
        hook("whole", "instead_of", "devel/tool"),
        hook("whole", "instead_of", "net/new"),
        hook("whole", "instead_of", "net/typo"),
    )
    assert world.compose().codes == ["W_HOOK_UNUSED"]
    assert world.runs() == ["early", "late", "late", "whole", "whole"]
    composed = "USES= early ssl BROKEN_x86_64=1"
    assert world.read("devel/lib/last") == f"//devel/lib //devel/lib {composed} {composed}\n"
    assert world.read("devel/lib/pkg-plist") == "lib/liblib.so\n"
    assert world.read("devel/tool/Makefile") == "Makefile amd64\n"
    assert texts(world.out / "net/new") == {"Makefile": " amd64\n"}
    assert world.read("net/Makefile") == "SUBDIR += new\nSUBDIR += ping\n"


def test_a_hook_added_edited_or_removed_recomposes_only_its_ports(world):
    def compose(*lines):
        world.workspace(*lines)
        report = world.compose().report
        return report["work"]["recomposed"], (texts(world.out).get("net/ping/mark"), report["tree"])

    with Daemon(world):
        plain = compose()[1]
        table, attached = world.recipe("a", "echo 1 >mark"), hook("a", "after", "net/*")
        assert compose(table) == ([], plain)
        recomposed, (mark, _) = compose(table, attached)
        assert (recomposed, mark) == (["net/ping"], "1\n")
        world.recipe("a", "echo 2 >mark")
        recomposed, hooked = compose(table, attached)
        assert (recomposed, hooked[0]) == (["net/ping"], "2\n")
        assert compose(table) == ([], plain)
        assert compose(table, attached) == ([], hooked)
    assert world.compose("--store", "fresh").report["tree"] == hooked[1]


def test_a_hook_that_fails_fails_its_port_alone_and_is_tried_again(world):
    script = f"test -e {world.home}/mended || {{ echo 'no luck' >&2; exit 3; }}; touch mark"
    world.compose()
    world.workspace(world.recipe("a", script), hook("a", "after", "devel/lib"))
    world.overlay("net/ping", "mk add USES new")
    run = world.compose(status=2)
    assert (run.codes, run.report["kept"]) == (["E_RECIPE_FAILED"], ["devel/lib"])
    assert (
        "the hook //local:a on //devel/lib failed: it ended with status 3\n    | no luck"
        in run.stderr
    )
    assert "USES= new" in world.read("net/ping/Makefile")
    put(world.home, {"mended": ""})
    assert world.compose().work["recomposed"] == ["devel/lib"]
    assert world.read("devel/lib/mark") == ""
    world.recipe("a", "rm *")
    assert "it left no file" in world.compose(status=2).stderr


def test_another_downstream_s_policy(world):
    files = {"UIDs": "nobody:1\n", "GIDs": "nogroup:1\n", "Mk/bsd.gcc.mk": ""}
    put(world.freebsd, files | {"net/ping/Makefile": makefile("ping", "BROKEN_amd64= old")})
    commit(world.freebsd)
    world.workspace()
    with Daemon(world):
        dragonfly = world.compose().report["tree"]
        rule = "[[policy.rewrite]]\nfind = '(o)ld'\nreplace = '\\1ther'"
        world.workspace("[policy]", 'users = ["herald:2"]', "groups = []", "dropped = []", rule)
        world.compose()
        assert {name: world.read(name) for name in files} == files | {
            "UIDs": "herald:2\nnobody:1\n"
        }
        assert world.read("net/ping/Makefile") == makefile("ping", "BROKEN_amd64= other")
        world.workspace()
        run = world.compose()
    assert (run.report["tree"], run.work["recipes_run"]) == (dragonfly, 0)


def test_what_a_hook_needs_hides_no_failure_and_invents_none(world):
    for number in range(20):  # enough notes for each category to have a page of its own
        origin = f"{('devel', 'net')[number % 2]}/p{number}"
        put(world.freebsd, {f"{origin}/Makefile": makefile("p")})
        world.overlay(origin, "mk add USES a")
    put(world.freebsd, {"archivers/zip/Makefile": makefile("zip")})
    commit(world.freebsd)
    git(world.freebsd, "switch", "--quiet", "--create", "main")
    put(world.freebsd, {"devel/p0": None})
    commit(world.freebsd)
    world.overlay("devel/lib", "mk unset ABSENT")
    world.overlay("net/p1", "mk add USES a", "target @main", "mk unset ABSENT")
    alone = world.compose(status=2).report
    script = "dports-recipe need devel/lib:plan devel/...@main net/p1:plan@main"
    world.workspace(world.recipe("a", script), hook("a", "after", ["net/ping", "archivers/zip"]))
    world.compose("--store", "fresh", status=2)
    hooked = world.compose(status=2).report
    assert [hooked[key] for key in ("failed", "stale", "ports")] == [
        ["devel/lib"],
        [],
        alone["ports"],
    ]
    error, warning = hooked["diagnostics"]
    assert [error] == alone["diagnostics"]
    assert (warning["severity"], warning["message"]) == ("warning", f"on @main: {error['message']}")
    world.run("store", "gc")
    assert world.compose(status=2).lasting == {
        k: v for k, v in hooked.items() if k not in ("work", "daemon")
    }


def test_a_result_that_was_caught_out_never_comes_back(world):
    def after(version, *command, status=0):
        put(world.home, {"tool": version})
        world.run(*command, status=status)
        world.run("store", "gc", "--max-size", "10M")
        world.compose()
        return world.read("net/ping/made")

    table = world.recipe("a", f"cp {world.home}/tool made")
    world.workspace('remote_cache = "remote"', table, hook("a", "after", "net/ping"))
    assert after("1", "compose") == after("2", "compose") == "1"
    assert after("2", "build", "net/ping", "--force", "net/ping") == "2"
    assert after("3", "build", "devel/lib", "--force", "//local:a") == "3"
    assert after("1", "build", "net/ping", "--verify", status=2) == "1"
    put(world.home, {"tool": None})
    assert world.compose("--store", "runner").work["recipes_run"] == 0
    assert world.read("net/ping/made") == "1"


def test_an_old_trace_of_a_branch_that_is_gone_does_not_hold(world):
    git(world.freebsd, "branch", "2025Q1")
    script = 'dports-recipe need "Mk$(cat "$(dports-recipe source overlay/ports/net/ping/from)")"'
    world.workspace(world.recipe("a", script), hook("a", "after", "net/ping"))
    put(world.delta, {"ports/net/ping/from": "@2025Q1"})
    world.compose()
    git(world.freebsd, "branch", "--delete", "2025Q1")
    run = world.compose(status=2)
    assert (run.report["failed"], "has no branch 2025Q1" in run.stderr) == (["net/ping"], True)
    put(world.delta, {"ports/net/ping/from": ""})
    assert world.compose().codes == []


def test_many_hooks_of_both_shapes_are_read(plain_world):
    """An older msgspec corrupts memory on these, so `make oldest` is the run that counts."""
    hooks = [hook("a", "after", origins) for origins in ("net/ping", ["net/*", "devel/lib"]) * 4]
    plain_world.workspace(plain_world.recipe("a", "echo >>mark"), *hooks)
    plain_world.compose()
    marks = [plain_world.read(f"{origin}/mark") for origin in ("net/ping", "devel/lib")]
    assert marks == ["\n" * 8, "\n" * 4]
    for bad in ([], "", ["net/ping", 1]):
        plain_world.workspace(plain_world.recipe("a", ""), hook("a", "after", bad))
        assert "`after` cannot be" in plain_world.compose(status=1).stderr


def test_check_does_not_judge_an_overlay_that_a_hook_stands_for(ports):
    ports.overlay("devel/lib", "mk add CFLAGS -g", "mk unset ABSENT")
    ports.workspace(ports.recipe("own", "true"), hook("own", "instead_of", "devel/lib"))
    assert ports.ask("check").places == [("W_LINT_IDLE_OVERLAY", "devel/lib", None)]


def test_a_product_that_fails_does_not_hold_its_port_back(ports):
    ports.compose()
    ports.overlay("devel/lib", "mk add USES newer")
    asks = ports.recipe("asks", "dports-recipe need devel/lib,typo:eval")
    ports.workspace(asks, hook("asks", "after", "net/ping"))
    run = ports.compose(status=2)
    assert (run.report["failed"], "has no flavor `typo`" in run.stderr) == (["net/ping"], True)
    assert "newer" in ports.read("devel/lib/Makefile")


def test_two_targets_that_tell_of_one_origin_are_both_heard(ports):
    for number in range(40):  # so many that the category's notes are kept apart
        ports.port(f"devel/p{number}")
        ports.overlay(f"devel/p{number}", "mk add A 1")
    ports.overlay("devel/lib", "mk unset A on-missing warn")
    run = ports.ask("build", "devel/lib,typo:eval", "devel/...", status=2)
    assert sorted(run.codes) == ["E_EVALUATION_FAILED", "W_APPLY_ON_MISSING_WARN"]
    (row,) = (row for row in run.report["ports"] if row["origin"] == "devel/lib")
    assert (row["errors"], row["warnings"], row["total_ops"]) == (1, 1, 1)


def test_a_hook_is_forced_with_deps_too(ports):
    ports.workspace(ports.recipe("mark", "true"), hook("mark", "after", "net/ping"))
    for flags in ([], ["--force", "//local:mark"]):
        ports.compose("--origin", "net/ping", "--with-deps", *flags)
        assert ports.runs() == ["mark"]
