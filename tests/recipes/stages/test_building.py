"""`:configure`, `:build` and `:stage` of a small C program, with the host's compiler."""

import os
import signal
import subprocess
import zlib
from contextlib import nullcontext

import psutil
import pytest
from daemons import Daemon
from distfiles import build, built, change, release, tar
from servers import site
from world import Executable, eventually, finish, put, texts

from protocol.sandbox.config import kernel_lack
from recipes.stages.packing_list import compare

NAME = "ping-1.0.tar.gz"
HERE = "--offline", "--distdir", "distdir"
PLIST = "PLIST_FILES= bin/ping"
SOURCE = tar(
    {
        "ping-1.0/configure": '#!/bin/sh\necho "#define HOME \\"$PWD\\"" >empty/home.h\n',
        "ping-1.0/empty/": "",
        "ping-1.0/word.h": '"pong"\n',
        "ping-1.0/ping.c": '#include <stdio.h>\nint main(void) { puts(\n#include "word.h"\n); }\n',
        "ping-1.0/Makefile": "all: ping\ninstall:\n\tinstall -o root -m 555 ping ${DESTDIR}/bin\n",
    }
)


@pytest.fixture
def ping(builder):
    release(builder, {NAME: SOURCE}, PLIST)
    return builder


def says(run):
    return subprocess.check_output([built(run) / "usr/local/bin/ping"], text=True).strip()


def patch(world, word):
    put(world.delta, {"ports/net/ping/dragonfly/patch-word.h": change("word.h", '"pong"', word)})


def message(run):
    (found,) = run.report["diagnostics"]
    return found["code"], found["message"], found["remedy"]


def test_what_an_edit_builds_again(ping):
    def overlay(*lines):
        ping.overlay(
            "net/ping", *lines, "file materialize dragonfly/patch-word.h -> dragonfly/patch-word.h"
        )

    patch(ping, '"one"')
    overlay()
    with site({f"/{NAME}": SOURCE}) as (url, asked):
        run = build(ping, "stage", "--mirror", url)
        assert (says(run), run.work["built"]) == ("one", ["net/ping"])
        assert build(ping, "stage", "--mirror", url).work["recipes_run"] == 0
        overlay("# a remark")
        assert build(ping, "stage", "--mirror", url).work["built"] == []
        patch(ping, '"two"')
        assert says(build(ping, "stage", "--mirror", url)) == "two"
    assert asked == [f"/{NAME}"]


def test_each_stage_prints_its_own_tree_with_no_path_of_this_host(ping):
    configured = texts(built(build(ping, "configure")))
    assert configured["ping-1.0/empty/home.h"] == '#define HOME "/usr/obj/ping/ping-1.0"\n'
    assert "ping-1.0/ping" not in configured
    assert os.access(built(build(ping, "build")) / "ping-1.0/ping", os.X_OK)
    assert list((ping.store / "tmp").iterdir()) == []


def test_a_compile_error_shows_the_end_of_the_log_and_is_not_cached(ping):
    patch(ping, "no_such_name")
    ping.port("net/ping", "MAKE:= sh -c '${MAKE} || { seq 100; exit 1; }'")
    log = ping.store / "logs/net/ping/stage.log"
    quiet, loud = build(ping, "stage", status=2), build(ping, "stage", *HERE, "-v", status=2)
    code, text, remedy = message(quiet)
    assert (code, "no_such_name" in text, str(log) in remedy) == ("E_BUILD_FAILED", True, True)
    assert (loud.work["built"], "no_such_name" in log.read_text()) == (["net/ping"], True)
    streamed = "//net/ping:stage@2025Q2: cd /usr/obj/ping/ping-1.0 && ./configure"
    assert (streamed in quiet.stderr, streamed in loud.stderr) == (False, True)


def test_a_rejected_patch_or_an_ignored_port_builds_nothing(ping):
    put(ping.delta, {"ports/net/ping/dragonfly/patch-a": change("word.h", "other", "x")})
    run = build(ping, "stage", status=2)
    assert (run.codes, run.work["built"]) == (["E_PATCH_REJECTED"], [])
    ping.port("net/ping", "IGNORE= is too old")
    assert message(build(ping, "build", status=2))[:2] == (
        "E_BUILD_IGNORED",
        "the framework will not build net/ping: is too old",
    )


def test_a_wrong_packing_list(ping):
    ping.port("net/ping", "PLIST_FILES= bin/pong")
    run = build(ping, "stage", status=2)
    named = [(each["code"], each["message"].split()[-1]) for each in run.report["diagnostics"]]
    assert named == [("E_PLIST_MISSING", "bin/pong"), ("E_PLIST_ORPHANED", "bin/ping")]
    assert says(run) == "pong"


@pytest.mark.parametrize(
    ("listed", "staged", "missing", "orphans"),
    [
        ("bin/a b\n@(root,wheel,4755) bin/c\n/var/d\n", ["bin/a b", "bin/c", "/var/d"], [], []),
        (
            "@sample etc/a.sample\n@sample(,,600) etc/b etc/c\n",
            ["etc/a"],
            ["etc/a.sample", "etc/b"],
            [],
        ),
        (
            "@comment bin/off\n@comment @comment bin/x\n@postexec rm bin/y\n",
            ["bin/off", "bin/y"],
            [],
            ["bin/y"],
        ),
        ("@dir var/there\n@dir(a,b,) var/gone/\n", [], ["var/gone/"], []),
        ("@cwd /boot\nk.ko\n@cwd\n@info i.info\n", ["/boot/k.ko", "i.info", "x.orig"], [], []),
    ],
)
def test_the_keywords_of_a_packing_list(listed, staged, missing, orphans):
    files = {os.path.join(b"/p", path.encode()) for path in staged}
    errors = compare(listed.encode(), b"/p", files, {b"/p/var/there"})
    named = {each.code: each.message.split("\n    | ")[1:] for each in errors}
    assert (named.get("E_PLIST_MISSING", []), named.get("E_PLIST_ORPHANED", [])) == (
        missing,
        orphans,
    )


def test_missing_dependencies_are_named_with_their_packages_before_any_fetch(ping):
    needs = "BUILD_DEPENDS= sh:devel/tool no-such-tool:devel/tool gmake>=4:devel/tool"
    ping.port("net/ping", PLIST, needs, "LIB_DEPENDS= libnone.so:devel/lib libm.so:devel/lib")
    code, text, _ = message(build(ping, "stage", "--offline", status=2))
    assert (code, text.split("\n    | ")[1:]) == (
        "E_BUILD_DEPENDENCY_MISSING",
        [
            "`no-such-tool` of devel/tool, package tool-1.0",
            "`libnone.so` of devel/lib, package lib-1.0",
        ],
    )
    assert says(build(ping, "stage", *HERE, "--config", "make.NO_DEPENDS=yes")) == "pong"


def test_the_compiler_and_the_dependencies_are_inputs(ping):
    def rebuilds(files):
        put(ping.home, files)
        flags = "--sandbox", "off", "--config", f"make.CC={ping.home}/cc"
        return bool(build(ping, "build", *HERE, *flags).work["built"])

    compiler = '#!/bin/sh\nexec cc "$@"\n'
    ping.port("net/ping", f"BUILD_DEPENDS= {ping.home}/needed:devel/tool")
    assert rebuilds({"cc": Executable(compiler), "needed": "1"})
    assert not rebuilds({"cc": Executable(compiler), "unrelated": ""})
    assert rebuilds({"cc": Executable(compiler + "# newer\n")})
    assert rebuilds({"needed": "2"})


def test_a_build_stays_out_of_the_remote_cache(ping):
    ping.workspace(ping.recipe("copy", 'cp -R "$(dports-recipe need //net/ping:stage)" staged'))
    program = (built(build(ping, "stage")) / "usr/local/bin/ping").read_bytes()
    ping.ask("build", "//local:copy", *HERE)
    ping.run("cache", "push", "remote")
    pushed = b"".join(
        zlib.decompress(path.read_bytes()) for path in (ping.home / "remote").iterdir()
    )
    assert (SOURCE in pushed, program in pushed, b"\0stage\0" in pushed) == (True, False, False)
    ping.run("cache", "pull", "remote", "--store", "other")
    run = build(ping, "stage", "--offline", "--store", "other")
    assert (says(run), run.work["built"], run.work["extracted"]) == ("pong", ["net/ping"], [])


def sleepers(mark):
    return [
        each for each in psutil.process_iter(["cmdline"]) if each.info["cmdline"] == ["sleep", mark]
    ]


@pytest.mark.parametrize("sandbox", ["auto", "off"])
@pytest.mark.parametrize("ending", ["time", "Ctrl-C", "Ctrl-C to a daemon"])
def test_a_build_that_is_ended_leaves_nothing_running(ping, sandbox, ending):
    mark = f"1000.{os.getpid()}"
    ping.port("net/ping", "do-build: wait", "wait:", f"\tsleep {mark} & sleep {mark}")
    flags = *HERE, "--sandbox", sandbox
    if ending == "time":
        run = build(ping, "build", *flags, "--build-timeout", "2", status=2)
        assert (message(run)[0], "--build-timeout" in message(run)[2]) == ("E_BUILD_OVERTIME", True)
    with Daemon(ping) if "daemon" in ending else nullcontext():
        if ending != "time":
            process = ping.start("build", "net/ping:build@2025Q2", *flags)
            eventually(lambda: len(sleepers(mark)) == 2)
            process.send_signal(signal.SIGINT)
            assert finish(process, None).status != 0
        eventually(lambda: not sleepers(mark) and not list(ping.store.glob("tmp/*/*/work")))


@pytest.mark.skipif(bool(kernel_lack()), reason="needs Landlock")
def test_a_build_is_confined_and_offline(ping):
    with site({"/": b""}) as (url, asked):
        host, port = url.removeprefix("http://").split(":")
        tries = (
            f"touch {ping.home}/escaped",
            f"cat {ping.home}/secret",
            f"echo GET / >/dev/tcp/{host}/{port}",
        )
        put(ping.home, {"secret": "hidden words"})
        ping.port("net/ping", "do-build: try", "try:", *(f"\t-{each}" for each in tries))
        run = build(ping, "build", *HERE, "--verbose")
    assert (asked, (ping.home / "escaped").exists(), "hidden" in run.stderr) == ([], False, False)
    assert run.stderr.count("Permission denied") >= 3


def test_hooks_of_earlier_stages_reach_the_later_ones(ping):
    def hook(name, when, stage, script):
        table = f'[[hook]]\nrecipe = "//local:{name}"\n{when} = "net/*"\nstage = "{stage}"'
        return f"{ping.recipe(name, script)}\n{table}"

    hooks = [
        hook("a", "after", "patch", """echo '"a"' >ping-1.0/word.h"""),
        hook("b", "instead_of", "configure", """echo '"b"' >>ping-1.0/word.h"""),
        hook("c", "before", "build", """echo '"c"' >>ping-1.0/word.h"""),
        hook("d", "after", "stage", "cp usr/local/bin/ping usr/local/bin/pong"),
    ]
    ping.workspace(*hooks)
    ping.port("net/ping", f"{PLIST} bin/pong")
    assert (says(build(ping, "stage")), ping.runs()) == ("abc", list("abcd"))
    assert (build(ping, "stage").work["built"], ping.runs()) == ([], [])
    ping.workspace(hook("e", "instead_of", "stage", "mv ping-1.0/ping . && rm -r ping-1.0 .*-done"))
    assert list(texts(built(build(ping, "stage")))) == ["ping"]
    ping.workspace(hook("f", "after", "configure", "exit 1"))
    assert build(ping, "stage", status=2).codes == ["E_RECIPE_FAILED"]


def test_the_framework_s_scripts_may_set_groups_and_stage_a_git(ping):
    rule = "\t${SH} -c 'GROUPS=www; mkdir -p $$0; touch $$0/$$GROUPS' ${STAGEDIR}${PREFIX}/.git"
    ping.port("net/ping", f"{PLIST} .git/www", "do-install: more", "more:", rule)
    assert build(ping, "stage").codes == ["W_BUILD_FILE_LEFT_OUT"]


def test_explaining_a_build_compiles_nothing(ping):
    def state():
        return ping.ask("explain", "net/ping:stage", *HERE).report["state"]

    assert (state(), (ping.store / "logs").exists()) == ("new", False)
    assert (says(build(ping, "stage")), state()) == ("pong", "current")
