"""What `diff --since`, `--affected` and `check --changed-since` count as changed."""

import pytest
from world import Executable, Symlink, commit, git, put

WORKSPACE = 'freebsd_root = "../freebsd"\nstore = "../store"\ndefault_target = "@2025Q2"\n'


@pytest.fixture
def pinned(ports):
    """The workspace and its lock file are committed among the overlays."""
    ports.workspace()
    put(ports.home, {"dports.workspace.toml": None, "delta/dports.workspace.toml": WORKSPACE})
    put(ports.freebsd, {"devel/tool/v.mk": ""})
    ports.use_git()
    ports.environment["DPORTS_WORKSPACE"] = str(ports.delta)
    ports.run("sync")
    commit(ports.delta)
    return ports


def since(world):
    return world.ask("diff", "--since", "HEAD", "--affected").report


def newly(world, status=2):
    return world.ask("check", "--changed-since", "HEAD", status=status).places


def test_a_moved_pin(pinned):
    pinned.port("net/ping", "A= 1")
    put(pinned.freebsd, {"devel/lib/Makefile": ".if\n"})
    commit(pinned.freebsd)
    pinned.run("sync")
    assert (since(pinned)["changed"], since(pinned)["broken"]) == (["net/ping"], ["devel/lib"])
    assert newly(pinned) == [("E_APPLY_PARSE_FAILED", "devel/lib", 2)]
    assert git(pinned.delta, "status", "--porcelain") == " M dports.lock\n"


def test_a_changed_hook_policy_or_platform(pinned):
    def workspace(*lines):
        put(pinned.delta, {"dports.workspace.toml": WORKSPACE + "\n".join(lines)})

    hook = '[recipe."//local:a"]', 'run = ["./a"]', "[[hook]]", 'recipe = "//local:a"'
    workspace(*hook, 'after = "net/*"')
    put(pinned.delta, {"a": Executable('#!/bin/sh\ntouch "$DPORTS_BUILD_OUT/a"')})
    assert since(pinned)["changed"] == ["net/ping"]
    commit(pinned.delta)
    assert since(pinned)["to_build"] == []
    put(pinned.delta, {"a": Executable("#!/bin/sh\nexit 1")})
    assert since(pinned)["broken"] == ["net/ping"]
    assert [code for code, _, _ in newly(pinned)] == ["E_RECIPE_FAILED"]
    workspace()
    commit(pinned.delta)
    workspace("[policy]", "rewrite = [{ find = 'tool', replace = 'aid' }]")
    assert since(pinned)["changed"] == ["devel/tool"]
    workspace("[config]", "make.A = 1")
    assert since(pinned)["affected"] == ["devel/lib", "devel/tool", "net/ping"]


@pytest.mark.parametrize(
    "fragment",
    [
        '.include "${.CURDIR}/../../devel/tool/v.mk"',
        '.include "../../devel/tool/v.mk"',
        'DIR= ${.CURDIR:H:H}/devel/tool\n.include "${DIR}/v.mk"',
        'NAME?= tool\n.include "${PORTSDIR}/devel/${NAME}/v.mk"',
        '.for o in devel/tool\n.include "${PORTSDIR}/${o}/v.mk"\n.endfor',
        'O?= devel/tool\nDIR?= ${PORTSDIR}/${O}\n.include "${DIR}/v.mk"',
        "USES+= reader",
    ],
)
def test_a_reader_that_only_its_overlay_makes_one(pinned, fragment):
    reader = '.include "${PORTSDIR}/devel/tool/v.mk"\n'
    put(pinned.delta, {"special/Mk/replacements/Uses/reader.mk": reader})
    put(pinned.delta, {"ports/net/ping/Makefile.DragonFly": f"{fragment}\n"})
    commit(pinned.delta)
    pinned.overlay("devel/tool", "file remove v.mk")
    assert since(pinned)["affected"] == ["net/ping"]
    assert newly(pinned) == [("E_APPLY_ORACLE_FAILED", "net/ping", None)]


def test_a_dependency_that_is_masked_now(pinned):
    pinned.overlay("net/ping", "mk add RUN_DEPENDS a:devel/tool")
    commit(pinned.delta)
    pinned.overlay("devel/tool", "type mask")
    assert newly(pinned, 0) == [("W_ORACLE_DEPENDENCY_MISSING", "net/ping", 1)]


def test_a_path_that_could_be_any_port_s_counts_only_where_make_reads_it(pinned):
    fragment = "BASE?= ${PORTSDIR}/${A}/${B}\nlist:\n\tls ${PORTSDIR}/*/$$name\n"
    put(pinned.delta, {"ports/net/ping/Makefile.DragonFly": fragment})
    commit(pinned.delta)
    pinned.overlay("devel/tool", "file remove v.mk")
    assert (since(pinned)["changed"], since(pinned)["affected"]) == (["devel/tool"], [])


READERS = {
    "a symlink": (['.include "v.mk"'], {"v.mk": Symlink("../../devel/tool/v.mk")}),
    "a file of any name": (['.include "a.conf"'], {"a.conf": '.include "../../devel/tool/v.mk"\n'}),
    "short variables": (["R= ${.CURDIR:H:H}", "C= devel", '.include "$R/$C/tool/v.mk"'], {}),
    "a chain of variables": (
        ["A?= ${PORTSDIR}/devel", "B?= ${A}/tool", '.include "${B}/v.mk"'],
        {},
    ),
}


@pytest.mark.parametrize(("lines", "files"), READERS.values(), ids=list(READERS))
def test_a_reader_is_affected_however_it_reaches_the_file(pinned, lines, files):
    pinned.port("www/reader", *lines)
    put(pinned.freebsd / "www/reader", files)
    commit(pinned.freebsd)
    pinned.run("sync")
    commit(pinned.delta)
    pinned.overlay("devel/tool", "file materialize v.mk -> v.mk")
    put(pinned.delta, {"ports/devel/tool/v.mk": "A= 1\n"})
    assert pinned.show("www/reader", "A") == ["1"]
    assert since(pinned)["affected"] == ["www/reader"]


@pytest.mark.parametrize("reader", ["www/reader/Makefile", "Mk/Uses/reader.mk"])
def test_a_port_that_is_no_longer_blocked_is_affected(pinned, reader):
    """The file that it looks for is absent on both sides."""
    pinned.port("www/reader", "USES= reader")
    put(pinned.freebsd, {"Mk/Uses/reader.mk": ""})
    with open(pinned.freebsd / reader, "a") as file:
        file.write('.sinclude "${PORTSDIR}/devel/tool/absent.mk"\n')
    commit(pinned.freebsd)
    pinned.run("sync")
    pinned.overlay("devel/tool", "mk unset ABSENT")
    pinned.overlay("www/reader", "mk add A 1")
    commit(pinned.delta)
    pinned.overlay("devel/tool")
    assert since(pinned)["affected"] == ["www/reader"]
    commit(pinned.delta)
    pinned.overlay("devel/tool", "mk unset ABSENT")
    assert ("W_ORACLE_BLOCKED", "devel/tool", None) in newly(pinned)
