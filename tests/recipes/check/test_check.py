"""The oracle, the lints, and `dports check`."""

import pytest
from world import commit, put

BLOCK = (".if ${A:U} == 1", "B= 1", ".elif ${A:U} == 2", "C= 2", ".endif")
PATCH = "--- a.orig\n+++ a\n@@ -1,5 +1,5 @@\n 1\n 2\n-3\n+three\n 4\n 5\n"


def block(condition, *body):
    return "\n".join([f"mk block set condition \"{condition}\" <<'MK'", *body, "MK"])


def test_the_oracle_names_the_op_that_breaks_a_port_and_keeps_its_last_version(ports):
    ports.port("net/ping", "A= a \\", "\tb")
    ports.compose("--oracle-profile", "ci")
    good = ports.read("net/ping/Makefile")
    ports.overlay(
        "net/ping",
        'text line-insert-after file Makefile anchor "PORTNAME=\\tping" line ".error for a while"',
        'text line-remove file Makefile exact ".error for a while"',
        'text replace-once file Makefile from "a \\\\" to "a"',
        "mk add USES ssl",
    )
    run = ports.compose("--oracle-profile", "local", status=2)
    assert (run.places, run.report["kept"]) == (
        [("E_APPLY_ORACLE_FAILED", "net/ping", 4)],
        ["net/ping"],
    )
    assert '"/usr/dports/net/ping/Makefile" line 3' in run.stderr
    assert ports.read("net/ping/Makefile") == good
    again = ports.compose("--oracle-profile", "local", status=2)
    assert (again.lasting, again.work["bmake_runs"]) == (run.lasting, 0)
    assert ports.ask("build", "net/ping", "--oracle-profile", "ci", status=2).places == run.places
    assert ports.compose().codes == []


def test_whose_fault_a_failure_is(ports):
    ports.port("net/ping", ".error upstream")
    ports.overlay("net/ping", "mk add USES ssl")
    ports.port("devel/git", "FLAVORS= full tiny")
    ports.overlay("devel/git", block("${FLAVOR:U} == tiny", ".error tiny"))
    ports.overlay("net/new", "type dport")
    put(ports.delta, {"ports/net/new/newport/Makefile": ".error ours\n"})
    ports.slave("net/client", "devel/tool", "CLIENT= yes")
    ports.overlay("devel/tool", block("defined(CLIENT)", ".error slave"))
    run = ports.ask("check", status=2)
    assert run.places == [
        ("E_APPLY_ORACLE_FAILED", "devel/git", 2),
        ("W_ORACLE_BREAKS_SLAVE", "net/client", 1),
        ("E_APPLY_ORACLE_FAILED", "net/new", 1),
        ("W_ORACLE_UPSTREAM_FAILS", "net/ping", 1),
    ]
    assert "with FLAVOR=tiny" in run.stderr


def test_a_special_that_breaks_the_whole_framework_is_one_error(ports):
    ports.overlay("net/ping", "mk add USES ssl")
    put(ports.delta, {"special/Mk/replacements/bsd.port.mk": ".error no port\n"})
    for run in (ports.ask("check", status=2), ports.compose("--oracle-profile", "ci", status=2)):
        (found,) = run.report["diagnostics"]
        assert (found["code"], found["path"]) == ("E_EVALUATION_BLOCKED", "special/Mk")
        assert '/Mk/bsd.port.mk" line 1: no port' in found["message"]
        assert found["message"].endswith("devel/lib, net/ping")
    put(ports.delta, {"special": None})
    put(ports.delta, {"special/Mk/replacements/extra.mk": ""})
    ports.port("net/ping", ".error upstream")
    assert ports.ask("check").codes == ["W_ORACLE_UPSTREAM_FAILS"]


@pytest.mark.parametrize("text", [".if ((\n.endif\n", ".if 1\nHAS_gmake= yes\n"])
def test_a_special_that_breaks_one_file_of_the_framework_is_blamed(ports, text):
    put(ports.delta, {"special/Mk/replacements/Uses/gmake.mk": text})
    (found,) = ports.ask("check", status=2).report["diagnostics"]
    assert (found["code"], found["path"]) == ("E_EVALUATION_BLOCKED", "special/Mk")


def test_a_value_that_does_not_survive_gets_its_reason(ports):
    ports.port("net/ping", ".if 1", ".if 0", "A= 1", ".endif", ".endif", "USES= no")
    put(ports.freebsd, {"Mk/Uses/no.mk": "IGNORE= not here\n"})
    ports.overlay("net/ping", 'mk set A "2"', 'mk set IGNORE "why"', 'mk set B "${PREFIX}/b # c"')
    ports.port("devel/tool", "A= master")
    ports.slave("net/client", "devel/tool")
    ports.overlay("net/client", 'mk set A "slave"')
    run = ports.ask("check")
    lost = [d["message"] for d in run.report["diagnostics"] if d["code"] == "W_ORACLE_VALUE_LOST"]
    assert [message.partition(". ")[2] for message in lost] == [
        "Line 2 of the composed devel/tool/Makefile sets it again",
        "It stands inside `.if 0`, on line 3 once composed",
        "The framework most likely sets it, or filters it",
    ]


LINTS = {
    "dead": ((), ['mk set A "1"', 'mk set A "2"'], [("DEAD_OP", 2)]),
    "dead, of a file": (
        (),
        ["file copy a -> b", "file remove b on-missing noop"],
        [("DEAD_OP", 2)],
    ),
    "overridden here": ((), ['mk set A "1"', "target @2025Q2", 'mk set A "2"'], []),
    "built upon": ((), ["mk add A 1", "mk add A 2"], []),
    "no effect": (
        ["A=\t1 2", "B=\t1"],
        ["mk add A 2", 'mk set B "1"'],
        [("NO_EFFECT", 2), ("NO_EFFECT", 3)],
    ),
    "forgiven": ((), ["mk unset A on-missing noop"], []),
    "conditional": (BLOCK, ['mk set B "2"'], [("CONDITIONAL_SET", 2)]),
    "flags": ((), ["mk add CFLAGS -g", "mk add LDFLAGS -lm"], [("DROPS_FLAGS", 2)]),
    "flags added to": (["CFLAGS+= -a"], ["mk add CFLAGS -g"], []),
    "branches": (BLOCK, [block("${A:U} == 1", "B= 2")], [("BLOCK_DROPS_BRANCHES", 2)]),
    "branches kept": (BLOCK, [block("${A:U} == 1", "B= 2", *BLOCK[2:4])], []),
    "own block": ((), [block("1", "A= 1"), block("1", "B= 1")], [("BLOCK_REPLACES_OWN", 5)]),
    "late options": (
        [".include <bsd.port.options.mk>"],
        ['mk eval OPTIONS_DEFAULT ""', 'mk eval USES "ssl"'],
        [("TOO_LATE", 2)],
    ),
    "late uses": ([".include <bsd.port.pre.mk>"], [block("1", "USES+= ssl")], [("TOO_LATE", 2)]),
    "in time": ([".include <bsd.port.pre.mk>"], ["mk add USES ssl"], []),
    "backslash": ((), ['mk set A "a \\\\"'], [("BACKSLASH", 2)]),
    "fuzz": (
        (),
        [
            'text line-remove file a exact "5"',
            'text line-insert-after file a anchor "4" line "V"',
            "patch apply a.diff",
        ],
        [("PATCH_FUZZ", 4)],
    ),
}


def test_the_lints_on_ops(plain_world):
    world, expected = plain_world, []
    for number, (lines, ops, found) in enumerate(LINTS.values()):
        world.port(origin := f"www/p{number:02}", *lines)
        world.overlay(origin, *ops)
        put(world.freebsd, {f"{origin}/a": "1\n2\n3\n4\n5\n"})
        put(world.delta, {f"ports/{origin}/a.diff": PATCH})
        expected += [(f"W_LINT_{code}", origin, line) for code, line in found]
    assert world.ask("check", "--oracle-profile", "off").places == expected
    assert world.compose().codes == []


def test_the_lints_on_files_and_slaves(ports):
    put(ports.freebsd, {"net/ping/a": "1\n2\nthree\n4\n5\n", "devel/lib/files/patch-a": PATCH})
    ports.overlay(
        "net/ping", "patch apply diffs/a.diff", "target @main", "patch apply diffs/b.diff"
    )
    put(ports.delta, {f"ports/net/ping/diffs/{name}.diff": PATCH for name in "abc"})
    ours = {"same": PATCH, "other": PATCH.replace("three", "drei")}
    put(ports.delta, {f"ports/devel/lib/dragonfly/@any/patch-{name}": ours[name] for name in ours})
    put(ports.delta, {"ports/devel/tool/STATUS": "MASK\n", "ports/www/stale/STATUS": "PORT\n"})
    ports.slave("www/a", "devel/tool")
    ports.slave("www/b", "net/gone")
    run = ports.ask("check", status=2)
    assert [(each["code"], each["path"]) for each in run.report["diagnostics"]] == [
        ("W_LINT_PATCH_UPSTREAM", "ports/devel/lib/dragonfly/@any/patch-same"),
        ("E_APPLY_PATCH_FAILED", "ports/net/ping/overlay.dops"),
        ("W_LINT_PATCH_UPSTREAM", "ports/net/ping/overlay.dops"),
        ("W_LINT_UNUSED_FILE", "ports/net/ping/diffs/c.diff"),
        ("W_LINT_MASTER_MISSING", "upstream/www/a/Makefile"),
        ("W_LINT_MASTER_MISSING", "upstream/www/b/Makefile"),
        ("E_COMPOSE_STALE_OVERLAY", "ports/www/stale"),
    ]
    assert ports.ask("check", "www/a", "ports/devel/lib/overlay.dops").codes == [
        *("W_LINT_PATCH_UPSTREAM", "W_LINT_MASTER_MISSING")
    ]
    assert "did you mean" in ports.ask("check", "net/pong", status=1).stderr


def test_levels_and_the_github_format(ports):
    for origin in ("devel/tool", "net/ping"):
        ports.overlay(origin, "mk add CFLAGS -g,1%")
    ports.workspace("[lint]", 'all = "error"', 'net.W_LINT_DROPS_FLAGS = "off"')
    run = ports.run(
        "check", "--format", "github", status=2, env={"GITHUB_WORKSPACE": str(ports.home)}
    )
    (line,) = run.stdout.splitlines()
    assert line.startswith(
        "::error file=delta/ports/devel/tool/overlay.dops,line=2,col=1,title=W_LINT_DROPS_FLAGS::"
    )
    assert line.endswith(
        '%0ARemedy: run `dports check --fix`, or write mk eval CFLAGS "${CFLAGS} -g,1%25"'
    )
    ports.workspace("[lint.devil]", 'all = "off"', '[lint."net/ping"]', 'all = "off"')
    assert ports.ask("check").codes == ["W_LINT_DROPS_FLAGS", "W_SEM_UNKNOWN_NAME"]
    ports.workspace("[lint.devel]", 'all = "off"')
    run = ports.run("check", "--format", "json")
    assert (run.places, run.work["recipes_run"]) == ([("W_LINT_DROPS_FLAGS", "net/ping", 2)], 0)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('W_LINT_DEADOP = "off"', "`W_LINT_DEAD_OP`"),
        ("all = false", '"warning"'),
        ('E_IO = "off"', "has a level"),
        ("[config]\nmake.WITH_DEBUG = false", "leave the key out"),
    ],
)
def test_a_bad_level_is_refused(plain_world, line, words):
    plain_world.workspace("[lint]", line)
    assert words in plain_world.run("check", status=1).stderr


def test_a_second_check_and_changed_since(ports):
    for origin in ("devel/tool", "net/ping"):
        ports.overlay(origin, "mk add CFLAGS -g")
    ports.slave("net/client", "devel/tool")
    ports.use_git()
    first = ports.ask("check")
    assert first.work["evaluated"] == ["devel/lib", "devel/tool", "net/client", "net/ping"]
    second = ports.ask("check")
    assert (second.lasting, second.work["recipes_run"]) == (first.lasting, 0)
    assert ports.ask("check", "--changed-since", "HEAD").codes == []
    ports.overlay("devel/tool", "mk add CFLAGS -O")
    assert ports.ask("check").work["evaluated"] == ["devel/tool", "net/client"]
    commit(ports.delta)
    run = ports.ask("check", "--changed-since", "HEAD^", "--store", "fresh")
    assert (run.work["evaluated"], len(run.codes)) == (["devel/tool", "net/client"], 1)
    put(ports.delta, {"special/Mk/replacements/Uses/new.mk": ""})
    assert len(ports.ask("check", "--changed-since", "HEAD").codes) == 2
    assert ports.ask("check", "--changed-since", "nope", status=1).codes == ["E_REVISION_MISSING"]


def test_the_oracle_reports_the_framework_s_error_and_a_missing_dependency(ports):
    ports.overlay("devel/lib", "mk add A 1", "mk add USES sll")
    ports.overlay("devel/tool", "type mask")
    ports.port("net/ping", "BUILD_DEPENDS= a:net/upstreams")
    ports.overlay("net/ping", 'mk add RUN_DEPENDS "a:devel/tool b:devel/typo@x c:devel/lib"')
    run = ports.ask("check", status=2)
    missing = [("W_ORACLE_DEPENDENCY_MISSING", "net/ping", 1)] * 2
    assert run.places == [("E_APPLY_ORACLE_FAILED", "devel/lib", 3), *missing]
    for words in ("Unknown USES=sll", "devel/tool, which is masked", "devel/typo, which is not"):
        assert words in run.stderr
