"""What bmake is shown and what an evaluation depends on; `show`, `deps`, `index`, `--with-deps`."""

import os
import shutil
import sys
from contextlib import suppress

import psutil
import pytest
from daemons import Daemon
from world import Executable, Symlink, eventually, put, texts

from recipes.host import find_make

LANGUAGE = '.include "${PORTSDIR}/lang/x/Makefile.version"\n.sinclude "${PORTSDIR}/lang/y/v.mk"\n'


def test_values_flavors_slaves_and_the_platform(ports):
    ports.port("devel/git", "FLAVORS= full tiny", "A= ${OPSYS} ${OSREL} ${.CURDIR} ${B}")
    ports.slave("net/client", "devel/git", "B= slave")
    assert ports.run("show", "devel/git,tiny@2025Q2", "PKGNAME", "NONE", "A").stdout == (
        "git-tiny-1.0\n\nDragonFly 6.5 /usr/dports/devel/git\n"
    )
    assert "PKGNAME=git-full-1.0\n" in ports.run("show", "devel/git@2025Q2", "--all").stdout
    assert ports.show("net/client", "A", "--config", "make.OSREL=6.4") == [
        "DragonFly 6.4 /usr/dports/net/client slave"
    ]
    assert ports.show("devel/lib", "OPSYS", "--config", "OPSYS=Other") == ["Other"]
    assert ports.show("devel/lib", "HAS_ssl") == ["yes"]
    ports.port("devel/tool", "RELEASE!= uname -r")
    assert ports.show("devel/tool", "_OSRELEASE", "RELEASE") == ["6.5-DPORTS"] * 2
    assert ports.show("net/ping", "SHARED") == ["yes"]
    assert "use full, tiny" in ports.ask("show", "devel/git,huge", status=2).stderr
    assert "write devel/git,tiny" in ports.ask("show", "devel/git@tiny", status=1).stderr
    assert "became net/ping" in ports.ask("show", "net/old", status=1).stderr
    ports.overlay("devel/git", "mk unset ABSENT")
    assert ports.ask("show", "devel/git", status=2).codes == ["E_APPLY_MISSING_SUBJECT"]


@pytest.mark.parametrize("store", ["store", "a: b,c"])
def test_nothing_of_the_host_is_seen(ports, store):
    put(ports.home, {"host.mk": "LEAK= included\n"})
    ports.port(
        "net/ping",
        f"PROGRAM= {sys.executable}",
        ".if exists(${PROGRAM}) || exists(/bin/sh) || exists(${UNSET})",
        "LEAK= exists",
        ".elif exists(/usr/include/iconv.h)",
        "BASE!= ${CC} --version; ${UNAME} -s; ${BSDMAKE} -f /dev/null -V OSREL",
        ".endif",
        f'.sinclude "{ports.home}/host.mk"',
        "WHERE= ${MASTERDIR:tA} ${MAKE} ${.MAKE.MAKEFILES:M*/Mk/*:tA}",
    )
    assert ports.show("net/ping", "LEAK", "BASE", "WHERE", "--store", store, env={"LEAK": "1"}) == [
        "",
        "cc 8.3 [DragonFly] DragonFly 6.5",
        "/usr/dports/net/ping /usr/bin/make /usr/dports/Mk/bsd.port.mk",
    ]
    assert list((ports.home / store / "tmp").iterdir()) == []


def test_only_what_a_change_reaches_is_evaluated_again(ports):
    def after(files, root=ports.freebsd):
        put(root, files)
        evaluated = ports.ask("index").work["evaluated"]
        shutil.rmtree(ports.home / "fresh", ignore_errors=True)
        warm, cold = (
            ports.run("index", "--target", "2025Q2", *s) for s in ([], ["--store", "fresh"])
        )
        assert warm.stdout == cold.stdout
        return evaluated

    for origin in ("lang/x", "lang/y"):
        ports.port(origin)
    for origin in ("www/a", "www/b"):
        ports.port(origin, "USES= x", "COMMENT= ${X} ${Y}")
    ports.port("www/new", "USES= later", "COMMENT= ${IGNORE}")
    ports.port("www/cat", "COMMENT!= cat ${PORTSDIR}/lang/x/data")
    ports.slave("net/client", "devel/tool", "PORTVERSION= 2")
    after({"Mk/Uses/x.mk": LANGUAGE, "lang/x/Makefile.version": "X= 1\n", "lang/x/data": "d"})
    assert after({"Mk/Uses/unused.mk": "", "Templates/x": ""}) == []
    assert after({"Mk/Uses/ssl.mk": "COMMENT= ssl\n"}) == ["devel/lib"]
    assert after({"Mk/Uses/later.mk": ""}) == ["www/new"]
    assert after({"lang/x/Makefile.version": "X= 2\n"}) == ["lang/x", "www/a", "www/b"]
    assert after({"lang/y/v.mk": "Y= 3\n"}) == ["lang/y", "www/a", "www/b"]
    assert after({"lang/x/data": "e"}) == ["lang/x", "www/cat"]
    assert after({"devel/tool/pkg-descr": ""}) == ["devel/tool", "net/client"]
    assert after({"net/Makefile.inc": "COMMENT= net\n"}) == ["net/ping"]
    assert (
        after(
            {"ports/devel/lib/overlay.dops": "port devel/lib\n# a\nmk add USES ssl\n"}, ports.delta
        )
        == []
    )
    assert len(after({"Mk/Scripts/tool.sh": "1"})) == 10
    assert ports.show("www/b", "COMMENT") + ports.show("www/cat", "COMMENT") == ["2 3", "e"]
    ports.run("cache", "push", "remote")
    ports.run("cache", "pull", "remote", "--store", "runner")
    put(ports.freebsd, {"Mk/Uses/unused.mk": "1"})
    assert ports.ask("index", "--store", "runner").work["evaluated"] == []
    ports.run("store", "gc")
    assert (ports.fsck(), ports.ask("index").work["evaluated"]) == ([], [])


def test_what_commands_and_symlinks_reach_is_an_input_too(ports):
    def comments():
        lines = ports.run("index", "--target", "@2025Q2", "-j1").stdout.splitlines()
        return {line.split("|")[3] for line in lines if "/www/" in line}

    version = "${PORTSDIR}/devel/tool/v.mk"
    for number in range(12):  # enough for the file to become a guess
        line = f'.include "{version}"' if number % 2 else f"COMMENT!= sed s/.*=// {version}"
        ports.port(f"www/p{number:02}", line)
    ports.port("www/submake", "COMMENT!= cd ../../net/ping && ${MAKE} -V COMMENT")
    ports.port("net/ping", "USES= alias")
    ports.port("www/pattern", "COMMENT!= sed s/.*=// ../../devel/tool/*.mk")
    ports.port("www/link", '.include "own.mk"')
    links = {"Mk/Uses/alias.mk": "real.mk", "www/link/own.mk": "../../devel/tool/v.mk"}
    put(ports.freebsd, {path: Symlink(target) for path, target in links.items()})
    with Daemon(ports):
        for value in "12":
            put(
                ports.freebsd,
                dict.fromkeys(["devel/tool/v.mk", "Mk/Uses/real.mk"], f"COMMENT={value}\n"),
            )
            assert comments() == {value}


def test_a_command_that_is_killed_is_not_cached(ports):
    put(ports.home, {"short": ""})
    ports.port("net/ping", f"A!= test ! -e {ports.home}/short || kill -9 $$$$; echo 1")
    assert ports.ask("show", "net/ping", "A", status=2).codes == ["E_EVALUATION_FAILED"]
    put(ports.home, {"short": None})
    assert ports.show("net/ping", "A") == ["1"]


def test_a_time_out_fails_one_port_and_is_not_cached(ports):
    ports.environment["DPORTS_SANDBOX"] = "off"
    put(ports.home, {"slow": ""})
    wait = f"{{ sleep 90 & echo $$! >{ports.home}/pid; wait; }}"
    ports.port("net/ping", f"A!= test ! -e {ports.home}/slow || {wait}; echo 1")
    with Daemon(ports):
        run = ports.ask("index", "--evaluation-timeout", "1.5", status=2)
        with suppress(psutil.NoSuchProcess):
            sleeper = psutil.Process(int((ports.home / "pid").read_text()))
            eventually(lambda: sleeper.status() == psutil.STATUS_ZOMBIE)
    assert (run.codes, run.report["packages"]) == (["E_EVALUATION_OVERTIME"], 2)
    put(ports.home, {"slow": None})
    assert ports.ask("index").work["evaluated"] == ["net/ping"]


@pytest.mark.skipif(find_make() == "/usr/bin/make", reason="the system's make cannot be wrapped")
def test_an_error_reads_the_same_from_an_older_and_a_newer_bmake(ports):
    ports.port("net/ping", ".warning harmless", ".error at x:1: no good")
    newer = r"""s/"([^"]*)" line ([0-9]+):/\1:\2:/; s/stopped in/stopped making "all" in/"""
    script = f"""#!/bin/sh
echo 'make: warning: of no line' >&2
{{ (exec {find_make()} "$@") 2>&1 >&3 | sed -E '{newer}' >&2; }} 3>&1
exit 1
"""
    put(ports.home, {"newer/bmake": Executable(script)})
    for path in (os.environ["PATH"], f"{ports.home / 'newer'}:{os.environ['PATH']}"):
        run = ports.ask("show", "net/ping", env={"PATH": path}, status=2)
        assert run.report["diagnostics"][0]["message"].endswith(
            'net/ping: "/usr/dports/net/ping/Makefile" line 3: at x:1: no good'
        )


def test_without_bmake(ports):
    env = ports.without("bmake")
    assert ports.ask("check", env=env).codes == ["W_APPLY_ORACLE_SKIPPED"]
    assert ports.compose("--oracle-profile", "local", env=env).codes == ["W_APPLY_ORACLE_SKIPPED"]
    for command in (["compose", "--oracle-profile", "ci"], ["show", "net/ping"], ["index"]):
        assert ports.ask(*command, env=env, status=1).codes == ["E_TOOL_MISSING"]


@pytest.fixture
def needy(ports):
    ports.port(
        "www/app",
        "BUILD_DEPENDS= t:devel/tool",
        "LIB_DEPENDS= l.so:devel/lib",
        "TEST_DEPENDS= p:net/ping",
    )
    ports.port(
        "devel/tool", "RUN_DEPENDS= z>0:lang/z@b", "FETCH_DEPENDS= l:${PORTSDIR}/devel/lib:build"
    )
    ports.port(
        "lang/z",
        "FLAVORS= a b c",
        "COMMENT= Z",
        "WWW= http://z/ x",
        "RUN_DEPENDS= ${FLAVOR:Mb:S,b,c:net/client,}",
    )
    ports.port("www/server")
    ports.slave("net/client", "www/server", "PORTVERSION= 2")
    return ports


def test_deps_and_rdeps(needy):
    def lines(*arguments):
        return needy.run(*arguments, "--target", "@2025Q2").stdout.split()

    assert lines("deps", "www/app") == ["devel/lib", "devel/tool"]
    assert lines("deps", "www/app", "-r") == ["devel/lib", "net/client", "lang/z,b", "devel/tool"]
    assert lines("deps", "www/app", "--kind", "test") == ["net/ping"]
    assert lines("deps", "lang/z") + lines("rdeps", "lang/z,a") == []
    assert lines("rdeps", "net/client", "-r") == ["lang/z,b", "devel/tool", "www/app"]
    assert needy.ask("rdeps", "devel/lib", "--kind", "fetch").report["ports"] == [
        {"origin": "devel/tool", "flavor": None, "package": "tool-1.0", "kinds": ["fetch"]}
    ]
    needy.overlay("net/client", 'mk set RUN_DEPENDS "t:devel/tool g:net/gone"')
    run = needy.ask("deps", "www/app", "-r")
    assert run.codes == ["W_DEPENDENCY_MISSING", "W_DEPENDENCY_CYCLE"]
    assert run.report["cycles"] == [["devel/tool", "lang/z,b", "net/client", "devel/tool"]]


def test_subpackages(needy):
    needy.port(
        "www/suite",
        "SUBPACKAGES= gui",
        "LIB_DEPENDS= l.so:devel/lib~core",
        "RUN_DEPENDS.gui= z:lang/z@a~docs p:${PORTSDIR}/net/ping~tools:build",
        "BUILD_DEPENDS.gui= z:lang/z~docs@c",
    )
    run = needy.ask("deps", "www/suite")
    assert run.codes == []
    assert [(port["package"], port["kinds"]) for port in run.report["ports"]] == [
        ("lib-1.0", ["lib"]),
        ("z-a-1.0", ["run"]),
        ("z-c-1.0", ["build"]),
        ("ping-1.0", ["run"]),
    ]
    assert [port["origin"] for port in needy.ask("rdeps", "net/ping").report["ports"]] == [
        "www/suite"
    ]
    assert needy.ask("index", "--output", "INDEX").codes == []
    assert "|lib-1.0 z-c-1.0|lib-1.0 ping-1.0 z-c-1.0|" in (needy.home / "INDEX").read_text()
    assert needy.compose("--origin", "www/suite", "--with-deps").codes == []
    assert {"devel/lib/Makefile", "lang/z/Makefile", "net/ping/Makefile"} <= set(texts(needy.out))


def test_the_index(needy):
    needy.overlay("lang/z", 'mk set FLAVORS "a b"')
    needy.compose()
    needy.workspace('output = "out"')
    with Daemon(needy):
        assert needy.ask("index").work["files_written"] == 1
        assert needy.ask("index").work["files_written"] == 0
    rows = {line.split("|")[0]: line.split("|")[1:] for line in needy.read("INDEX").splitlines()}
    assert list(rows) == [
        *(
            "lib-1.0",
            "tool-1.0",
            "z-a-1.0",
            "z-b-1.0",
            "server-2",
            "ping-1.0",
            "app-1.0",
            "server-1.0",
        )
    ]
    place = "/usr/dports/lang/z"
    assert rows["z-b-1.0"] == [
        *(
            place,
            "/usr/local",
            "Z",
            f"{place}/pkg-descr",
            "",
            "lang",
            "",
            "server-2",
            "http://z/",
            "",
            "",
            "",
        )
    ]
    assert rows["app-1.0"][6:8] == ["lib-1.0 server-2 tool-1.0 z-b-1.0", "lib-1.0"]
    assert rows["tool-1.0"][6:] == ["", "server-2 z-b-1.0", "", "", "", "lib-1.0"]
    needy.port("www/server", "RUN_DEPENDS= z:lang/z g:net/gone")
    needy.slave("www/twin", "www/server")
    needy.port("net/ping", ".error no")
    assert needy.ask("index", status=2).codes == [
        *("E_EVALUATION_FAILED", "W_DEPENDENCY_CYCLE", "W_DEPENDENCY_MISSING", "W_INDEX_DUPLICATE")
    ]
    assert "|server-2 z-b-1.0|server-2 z-b-1.0|" not in needy.read("INDEX")
    assert "||server-2 z-b-1.0|http://z/" in needy.read("INDEX")


def test_with_deps_gives_a_tree_that_stands_alone(needy):
    needy.compose("--origin", "www/app", "--with-deps")
    small = texts(needy.out)
    assert sorted(
        name.removesuffix("/Makefile")
        for name in small
        if name.count("/") == 2 and "Mk" not in name
    ) == [
        *(
            "devel/lib",
            "devel/lib/pkg-plist",
            "devel/tool",
            "lang/z",
            "net/client",
            "www/app",
            "www/server",
        )
    ]
    assert (small["net/Makefile"], small["net/Makefile.inc"]) == (
        "SUBDIR += client\n",
        "SHARED= yes\n",
    )
    put(needy.home, {"none/ports/.keep": ""})
    assert needy.ask("index", "--freebsd-root", "out", "--delta-root", "none").codes == []
    needy.compose()
    assert {name for name, text in small.items() if texts(needy.out)[name] != text} == {
        "net/Makefile"
    }


READS = {
    "the framework's entrance": ("", "Mk/bsd.port.mk"),
    "a file of any name": ('.include "${.CURDIR}/first.txt"', "devel/tool/a.mk"),
    "an include with no dot": ("sinclude ${PORTSDIR}/devel/tool/a.mk", "devel/tool/a.mk"),
    "a search path": ('.PATH: ${PORTSDIR}/devel/tool\n.sinclude "a.mk"', "devel/tool/a.mk"),
    "a resolved path": ('M= ${PORTSDIR}/Mk/Uses\n.sinclude "${M:tA}/a.mk"', "Mk/Uses/a.mk"),
    "a way through Mk": ('.sinclude "${PORTSDIR}/Mk/../devel/tool/a.mk"', "devel/tool/a.mk"),
}


@pytest.mark.parametrize(("line", "path"), READS.values(), ids=list(READS))
def test_whatever_bmake_reads_or_misses_is_an_input(ports, line, path):
    ports.port("net/ping", line)
    put(ports.freebsd, {"net/ping/first.txt": '.sinclude "${PORTSDIR}/devel/tool/a.mk"\n'})
    assert ports.show("net/ping", "A") == [""]
    for value in "12":
        with open(ports.freebsd / path, "a") as file:
            file.write(f"A= {value}\n")
        assert ports.show("net/ping", "A") == [value]


def test_a_makefile_of_the_host_is_an_error_and_no_answer(ports):
    put(ports.home, {"a:b.mk": "A= 1\n"})
    ports.port("net/ping", f'.include "{ports.home}/a:b.mk"')
    run = ports.ask("show", "net/ping", "A", "--sandbox", "off", status=2)
    assert (run.codes, "a:b.mk, which is of this host" in run.stderr) == (
        ["E_EVALUATION_FAILED"],
        True,
    )


def test_an_overlay_that_fails_is_named_once_for_all_that_it_blocks(ports):
    put(ports.freebsd, {"devel/lib/version.mk": ""})
    for name in "abc":
        ports.port(f"www/{name}", '.include "${PORTSDIR}/devel/lib/version.mk"')
        ports.overlay(f"www/{name}", "mk add A 1")
    ports.overlay("devel/lib", "mk unset ABSENT")
    for command, code in (("index", "E_EVALUATION_BLOCKED"), ("check", "W_ORACLE_BLOCKED")):
        run = ports.ask(command, status=2)
        assert run.places == [
            ("E_APPLY_MISSING_SUBJECT", "devel/lib", 2),
            (code, "devel/lib", None),
        ]
        assert run.stderr.count("www/a, www/b, www/c") == 1
    run = ports.compose("--oracle-profile", "ci", status=2)
    assert (run.report["failed"], run.stderr.count("BLOCKED")) == (["devel/lib"], 1)
    ports.overlay("devel/lib", "type mask")
    assert ports.ask("show", "www/a", status=2).codes == ["E_EVALUATION_FAILED"]


COMMANDS = {
    "a make of its own": ("${MAKE} -V A -f ${PORTSDIR}/Mk/Uses/a.mk", "Mk/Uses/a.mk"),
    "a file of the framework": ("cut -c3- ${PORTSDIR}/Mk/Uses/a.mk", "Mk/Uses/a.mk"),
    "a folder of it": ("cd ${PORTSDIR}/Mk && cut -c3- Uses/a.mk", "Mk/Uses/a.mk"),
    "a silent read": ("cut -c3- ../../devel/tool/a.mk 2>/dev/null", "devel/tool/a.mk"),
}


@pytest.mark.parametrize(("command", "path"), COMMANDS.values(), ids=list(COMMANDS))
def test_a_path_that_a_command_names_is_an_input(ports, command, path):
    ports.port("net/ping", f"A!= {command}")
    for value in "12":
        put(ports.freebsd, {path: f"A={value}\n"})
        assert ports.show("net/ping", "A") == [value]


@pytest.mark.parametrize(
    "line", ["A!= cat ../../devel/lib/a.mk; echo", '.sinclude "../../devel/lib/a.mk"']
)
def test_a_failed_overlay_blocks_even_a_reader_that_would_go_on(ports, line):
    ports.port("net/ping", line)
    assert ports.show("net/ping", "A") == [""]
    ports.overlay("devel/lib", "mk unset ABSENT")
    assert ports.ask("show", "net/ping", status=2).codes == ["E_EVALUATION_BLOCKED"]


def test_a_framework_that_does_not_parse_is_one_error_and_spares_the_index(ports):
    put(ports.delta, {"special/Mk/replacements/bsd.port.mk": ".if 1\n"})
    put(ports.home, {"INDEX": "the last good one\n"})
    run = ports.ask("index", "--output", "INDEX", status=2)
    assert (run.codes, run.report["diagnostics"][0]["path"]) == (
        ["E_EVALUATION_BLOCKED"],
        "special/Mk",
    )
    assert (ports.home / "INDEX").read_text() == "the last good one\n"
