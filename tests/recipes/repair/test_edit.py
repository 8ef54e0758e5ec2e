"""`dports edit` and `dports save`, through the real program."""

import os
import shutil
import signal

import pytest
from daemons import Daemon
from mending import (
    LINES,
    drift,
    kinds,
    overlay_of,
    patch_of,
    replace_in,
    settle,
    two_quarters,
    with_diff,
)
from world import Executable, Symlink, contents, eventually, finish, makefile, put, stamps, texts


def save(world, origin="net/ping", *flags, **options):
    return world.ask("save", origin, *flags, **options)


def ops_of(world, origin="net/ping"):
    return overlay_of(world, origin)["overlay.dops"].splitlines()[1:]


def test_a_conflict_is_marked_and_its_diff_is_refreshed_in_its_place(ports):
    with_diff(ports, "-lthr", "-pthread", "mk add USES ssl")
    drift(ports, "-lthr", "-lc_r")
    (conflict,) = (opened := ports.ask("edit", "net/ping").report)["conflicts"]
    work, before = ports.edit("net/ping"), stamps(ports.delta)
    lines = (work / "Makefile").read_text().splitlines()
    assert (opened["ok"], conflict["step_line"]) == (True, 3)
    assert lines[conflict["line"] - 2 :][:8] == [
        "USES= gmake ssl",
        "<<<<<<< upstream",
        "LDFLAGS+=\t-lc_r",
        "||||||| what the overlay expects",
        "LDFLAGS+=\t-lthr",
        "=======",
        "LDFLAGS+=\t-pthread",
        ">>>>>>> patch apply diffs/Makefile.diff (hunk #1: upstream has changed the same line)",
    ]
    assert save(ports, status=2).places == [("E_SAVE_MARKERS", None, conflict["line"])]
    settle(work / "Makefile", "overlay")
    replace_in(work / "Makefile", "PORTNAME=\tping\n", "PORTNAME=\tping\nMAKE_JOBS_UNSAFE=\tyes\n")
    assert save(ports, "net/ping", "--dry-run").report["changes"] and stamps(ports.delta) == before
    with Daemon(ports):
        assert kinds(save(ports)) == ["rewritten", "added"]
    assert ops_of(ports) == [
        "# about the diff",
        "patch apply diffs/Makefile.diff",
        "mk add USES ssl",
        'mk set MAKE_JOBS_UNSAFE "yes"',
    ]
    assert "-LDFLAGS+=\t-lc_r\n+LDFLAGS+=\t-pthread\n" in overlay_of(ports)["diffs/Makefile.diff"]
    assert ports.built("net/ping") == texts(work)
    assert save(ports).report["changes"] == []


def test_what_rebase_could_mend_is_marked_too_so_that_no_edit_saves_nothing(ports):
    with_diff(ports, "-lthr", "-pthread")
    drift(ports, "gmake", "ssl")
    assert ports.ask("edit", "net/ping").report["is_mendable"]
    assert save(ports, status=2).report["changes"] == []


def test_a_removal_beside_a_conflict_is_not_dropped_unseen(ports):
    with_diff(ports, "MIT", "BSD", "mk unset NO_ARCH")
    drift(ports, "MIT", "ISC")
    drift(ports, "NO_ARCH=\tyes\n", "")
    opened = ports.ask("edit", "net/ping").report
    assert (len(opened["conflicts"]), opened["repairs"]) == (2, [])


def test_each_failed_op_is_written_anew_where_it_stood(ports):
    ports.port("net/ping", *LINES)
    put(ports.freebsd, {"net/ping/pkg-plist": "lib/freebsd2/a\nlib/freebsd2/bbbbbbbb\n"})
    op = 'text replace-once file pkg-plist from "lib/freebsd/{0}" to "lib/dragonfly/{0}"'
    ports.overlay(
        "net/ping",
        "target @2025Q2",
        op.format("a") + " # one",
        op.format("bbbbbbbb"),
        "target @any",
        "file copy files/gone -> files/copy",
    )
    work = ports.edit("net/ping")
    put(work, {"pkg-plist": "lib/dragonfly2/a\nlib/dragonfly2/bbbbbbbb\n"})
    assert "REJECTED.dports" in save(ports, status=2).report["diagnostics"][0]["path"]
    put(work, {"REJECTED.dports": None})
    save(ports)
    new = op.replace("freebsd", "freebsd2").replace("dragonfly", "dragonfly2")
    assert ops_of(ports) == [
        "target @2025Q2",
        "# one",
        new.format("a"),
        new.format("bbbbbbbb"),
        "target @any",
    ]


@pytest.mark.parametrize(
    ("old", "new", "ops"),
    [
        ("gmake\n", "gmake ssl\n", ["mk add USES ssl"]),
        ("NO_ARCH=\tyes\n", "", ["mk unset NO_ARCH"]),
        (
            ".include",
            "dfly-patch:\n\ttrue\n\n.include",
            ["mk target set dfly-patch <<'MK'", "\ttrue", "MK"],
        ),
        (".include", "ZONE=\t'a  b'\n.include", ["mk set ZONE \"'a  b'\""]),
        # An op would drop the system's flags, or put the value where bmake sees another.
        ("MIT\n", "MIT\nCFLAGS+=\t-g\n", "text"),
        ("MIT\n", "MIT\nEARLY:=\t${PORTDOCS:Unone}\n", "text"),
    ],
)
def test_a_new_change_is_an_mk_op_where_bmake_agrees(ports, old, new, ops):
    ports.port("net/ping", *LINES)
    replace_in((work := ports.edit("net/ping")) / "Makefile", old, new)
    edited = texts(work)
    save(ports)
    if ops == "text":
        assert {op.split()[0] for op in ops_of(ports)} == {"text"}
        assert ports.built("net/ping") == edited
    else:
        assert ops_of(ports) == ops


def test_an_append_stays_one_if_a_slave_may_set_its_variable(ports):
    ports.slave("net/pong", "net/ping", ".if defined(WITH_X)", "LIBS=\t-lz", ".endif")
    replace_in(ports.edit("net/ping") / "Makefile", ".include", "LIBS+=\t-lkvm\n.include")
    save(ports)
    assert ports.show("net/pong", "LIBS", "--config", "make.WITH_X=1") == ["-lz -lkvm"]


def test_a_saved_gitignore_hides_nothing_of_the_overlay(ports):
    ports.use_git()
    put(ports.edit("net/ping"), {"files/.gitignore": "*\n"})
    save(ports)
    assert ports.built("net/ping")["files/.gitignore"] == "*\n"


def test_an_edit_of_what_an_op_wrote_changes_that_op(ports):
    ports.port("net/ping", *LINES, "BROKEN_amd64=\tyes")
    rule = "mk target set dfly-patch <<'END'", "\techo one", "END"
    materialize = "file materialize dragonfly/patch-a -> dragonfly/patch-a"
    ports.overlay("net/ping", "# why", 'mk set IGNORE "old"', *rule, materialize, "mk add USES ssl")
    put(ports.delta, {"ports/net/ping/dragonfly/patch-a": "a\n"})
    work = ports.edit("net/ping")
    for old, new in (
        ("old", "new"),
        ("one\n", "one\n\techo two\n"),
        ("USES= gmake ssl", "USES=\t\tgmake"),
    ):
        replace_in(work / "Makefile", old, new)
    put(work, {"dragonfly/patch-a": "b\n", "Makefile.orig": "", ".Makefile.swp": "", "work/x": ""})
    save(ports)
    rule = "mk target set dfly-patch <<'MK'", "\techo one", "\techo two", "MK"
    assert ops_of(ports) == ["# why", 'mk set IGNORE "new"', *rule, materialize]
    assert overlay_of(ports)["dragonfly/patch-a"] == "b\n"


@pytest.mark.parametrize(
    ("new", "words"),
    [("USES=\t\tgmkae", "Unknown USES=gmkae"), ("BROKEN_amd64=\tyes", "rewrite rule")],
)
def test_what_cannot_be_proven_is_not_saved_and_not_lost(ports, new, words):
    ports.port("net/ping", *LINES)
    replace_in(ports.edit("net/ping") / "Makefile", "USES=\t\tgmake", new)
    assert words in save(ports, status=2).stderr
    assert not (ports.delta / "ports/net").exists()
    assert new in texts(ports.edit("net/ping"))["Makefile"]


def test_unsaved_work_outlives_the_store_and_a_change_of_the_overlay(ports):
    ports.port("net/ping", *LINES)
    replace_in((work := ports.edit("net/ping")) / "Makefile", "MIT", "BSD")
    ports.overlay("net/ping", "mk add USES ssl")
    assert save(ports, status=2).codes == ["E_SAVE_OUTDATED"]
    assert ports.ask("edit", "net/ping").codes == ["W_EDIT_UNSAVED"]
    assert ports.ask("edit", "net/ping", "--merge").report["conflicts"] == []
    shutil.rmtree(ports.store)
    assert ports.ask("edit", "net/ping").report["unsaved"] == ["Makefile"]
    save(ports)
    assert ports.show("net/ping", "LICENSE", "USES") == ["BSD", "gmake ssl"]
    replace_in(work / "Makefile", "BSD", "ISC")
    replace_in(ports.delta / "ports/net/ping/overlay.dops", "BSD", "GPL")
    assert len(ports.ask("edit", "net/ping", "--merge").report["conflicts"]) == 1
    ports.edit("net/ping", "--discard")
    assert ports.built("net/ping") == texts(work)
    assert sum("ISC" in text for text in texts(ports.store / "saved").values()) == 2


def test_a_merge_keeps_both_sides_or_stops_the_save(ports):
    numbers = "".join(f"line {n}\n" for n in range(20))
    theirs, ours = numbers.replace("17", "theirs"), numbers.replace("2\n", "ours\n", 1)
    put(ports.freebsd / "net/ping", {"a": numbers, "b": numbers, "binary": "\0", "gone": numbers})
    work = ports.edit("net/ping")
    put(work, {"a": Executable(ours), "b": ours, "binary": "\0ours", "gone": None, "n": ""})
    changed = {"a": theirs, "b": Executable(theirs), "binary": "\0theirs", "gone": theirs}
    put(ports.freebsd / "net/ping", changed | {"n/x": ""})
    conflicts = ports.ask("edit", "net/ping", "--merge").report["conflicts"]
    assert [each["path"] for each in conflicts] == ["binary", "gone", "n", "REJECTED.dports"]
    assert contents(work)["a"] == contents(work)["b"] == ("0o755", ours.replace("17", "theirs"))
    assert save(ports, status=2).codes == ["E_SAVE_MARKERS"]


def test_a_save_that_was_killed_before_it_updated_the_directory_is_finished(ports):
    ports.port("net/ping", *LINES)
    replace_in((work := ports.edit("net/ping")) / "Makefile", "MIT\n", "MIT\nNEW=\t1\n")
    ports.overlay("net/ping", 'mk set NEW "1"')  # as that save has left it
    assert save(ports).report["changes"] == []
    assert texts(work) == ports.built("net/ping")
    replace_in(work / "Makefile", "NEW= 1", "NEW= 2")
    assert kinds(save(ports)) == ["rewritten"]


def test_the_printed_path_has_its_own_bytes(ports):
    root = ports.home / os.fsdecode(b"caf\xe9\\x")
    printed = ports.run("edit", "net/ping@2025Q2", "--edit-root", root).stdout
    assert os.path.isfile(printed.removesuffix("\n") + "/Makefile")


def test_ctrl_c_ends_a_save_that_is_still_planning(ports):
    replace_in(ports.edit("net/ping") / "Makefile", "ping", "pong")
    stall = ports.home / "stalled"
    script = (
        "import pathlib, time, recipes.repair.saving.reaching as planning\n"
        f"stall = pathlib.Path({str(stall)!r})\n"
        "planning.revise_steps = lambda *_: (stall.touch(), time.sleep(900))"
    )
    put(ports.home, {"startup/sitecustomize.py": script})
    env = {"PYTHONPATH": str(ports.home / "startup")}
    process = ports.start("save", "net/ping@2025Q2", env=env)
    eventually(stall.exists)
    process.send_signal(signal.SIGINT)
    finish(process, 128 + signal.SIGINT)


def test_a_directory_with_no_edits_follows_the_overlay(ports):
    work = ports.edit("net/ping")
    ports.overlay("net/ping", "mk add USES ssl")
    assert save(ports).report["changes"] == []
    assert texts(ports.edit("net/ping")) == ports.built("net/ping")
    shutil.rmtree(work)
    assert save(ports).report["changes"] == []
    assert save(ports, "devel/lib", status=1).codes == ["E_USAGE"]


def test_commands_inside_a_work_directory_need_no_arguments(ports, tmp_path_factory):
    ports.workspace(f'edit_root = "{tmp_path_factory.mktemp("elsewhere")}"')
    put(work := ports.edit("net/ping"), {"files/new": "text\n"})
    ports.run("save", cwd=work / "files")
    assert "+text" in ports.run("diff", cwd=work).stdout


def test_a_mending_is_scoped_but_a_new_change_is_for_every_quarter(ports):
    with_diff(ports, "-lthr", "-pthread")
    two_quarters(ports, lambda: drift(ports, "-lthr", "-lc_r"))
    settle((work := ports.edit("net/ping")) / "Makefile", "overlay")
    replace_in(work / "Makefile", "NO_ARCH=\tyes\n", "")
    assert "scoped" in kinds(save(ports))
    replace_in(work / "Makefile", "MIT", "BSD")
    save(ports, "net/ping", "--scoped")
    old, new = (ports.built("net/ping", branch)["Makefile"] for branch in ("@2025Q1", "@2025Q2"))
    assert [word in old for word in ("-pthread", "NO_ARCH", "BSD")] == [True, False, False]
    assert [word in new for word in ("-pthread", "NO_ARCH", "BSD")] == [True, False, True]


@pytest.mark.parametrize(
    ("ops", "old", "new", "left"),
    [
        (["mk add USES ssl", "mk unset NO_ARCH"], " ssl", "", ["mk unset NO_ARCH"]),
        (["mk add LDFLAGS -lm", "mk add LDFLAGS -lz"], " -lm", "", ["mk add LDFLAGS -lz"]),
        (["mk add USES ssl", "mk remove USES gmake"], "= ssl", "= gmake ssl", ["mk add USES ssl"]),
        (["mk bump PORTREVISION"], "REVISION= 1", "REVISION= 3", ["mk bump PORTREVISION by 3"]),
        (["mk add USES ssl"], " ssl", "", None),
    ],
)
def test_an_op_that_is_undone_or_amended_does_not_become_mk_set(ports, ops, old, new, left):
    ports.port("net/ping", *LINES)
    ports.overlay("net/ping", *ops)
    replace_in(ports.edit("net/ping") / "Makefile", old, new)
    save(ports)
    assert (ops_of(ports) if (ports.delta / "ports/net/ping").exists() else None) == left


@pytest.mark.parametrize(
    "edit",
    [
        lambda work: replace_in(work / "Makefile", "cmake ssl", "ssl cmake"),
        lambda work: (work / "run.sh").chmod(0o755),
        lambda work: put(work, {"pkg-message": "Ours.\n"}),
    ],
    ids=["order", "mode", "new file"],
)
def test_another_quarter_gets_no_more_than_the_edit(ports, edit):
    def upgrade():
        drift(ports, "gmake", "cmake")
        put(ports.freebsd / "net/ping", {"run.sh": "echo two\n", "pkg-message": None})

    ports.port("net/ping", *LINES)
    put(ports.freebsd / "net/ping", {"run.sh": "echo one\n", "pkg-message": "Theirs.\n"})
    ports.overlay("net/ping", "mk add USES ssl")
    two_quarters(ports, upgrade)
    old = ports.built("net/ping", "@2025Q1")
    edit(ports.edit("net/ping"))
    assert "scoped" in kinds(save(ports))
    assert ports.built("net/ping", "@2025Q1") == old


def test_later_ops_that_are_scoped_for_their_order_are_told_of(ports):
    with_diff(ports, "-lthr", "-pthread", "mk add LDFLAGS -lm")
    two_quarters(ports, lambda: drift(ports, "-lthr", "-lc_r"))
    settle(ports.edit("net/ping") / "Makefile", "upstream")
    assert "the later ops" in save(ports).report["repairs"][-1]["detail"]


def test_the_hints_name_a_target_that_was_given_and_a_directory_that_is_behind(ports):
    ports.port("net/ping", *LINES)
    two_quarters(ports, lambda: drift(ports, "gmake", "cmake"))
    assert "`dports save net/ping@2025Q1`" in ports.run("edit", "net/ping@2025Q1").stderr
    ports.overlay("net/ping", "mk add USES ssl")
    assert "the port has changed" in ports.run("save", "net/ping@2025Q1").stderr


def test_a_legacy_overlay_stays_one(ports):
    ports.port("net/ping", *LINES)
    put(ports.freebsd, {"net/ping/files/patch-a": "a\n", "net/ping/pkg-descr": "Pings.\n"})
    legacy = {
        "Makefile.DragonFly": "A=1\n",
        "diffs/a.diff": patch_of(ports, "net/ping", "MIT", "BSD"),
    }
    put(ports.delta / "ports/net/ping", legacy)
    replace_in((work := ports.edit("net/ping")) / "Makefile", "NO_ARCH=\tyes\n", "")
    put(
        work,
        {
            "Makefile.DragonFly": "A=2\n",
            "files/patch-a": None,
            "pkg-descr": "More.\n",
            "dragonfly/patch-b": "b\n",
        },
    )
    edited = texts(work)
    save(ports)
    assert ports.built("net/ping") == {
        name: text for name, text in edited.items() if name != "files"
    }
    assert set(overlay_of(ports)) == {
        *legacy,
        "diffs/REMOVE",
        "diffs/pkg-descr.diff",
        "dragonfly/patch-b",
    }


def test_a_dport_is_edited_in_its_newport(ports):
    ports.overlay("net/own", "type dport")
    put(ports.delta, {"ports/net/own/newport/Makefile": makefile("own", "BROKEN_amd64=\tyes")})
    replace_in((work := ports.edit("net/own")) / "Makefile", "own", "ours")
    put(work, {"run": Executable("#!/bin/sh\n"), "link": Symlink("run")})
    save(ports, "net/own")
    newport = contents(ports.delta / "ports/net/own/newport")
    assert newport["Makefile"][1] == makefile("ours", "BROKEN_amd64=\tyes")
    assert (newport["run"][0], newport["link"], ops_of(ports, "net/own")) == (
        "0o755",
        ("link", "run"),
        ["type dport"],
    )


def test_the_framework_is_edited_as_a_port_is(ports):
    text = patch_of(ports, "Mk", "yes", "ours", "Uses/ssl.mk")
    put(ports.delta, {"special/Mk/diffs/ssl.diff": text})
    drift(ports, "yes", "YES", "Mk/Uses/ssl.mk")
    settle((work := ports.edit("Mk")) / "Uses/ssl.mk", "overlay")
    put(work, {"Uses/gmake.mk": ".if 1\n", "Uses/new.mk": "NEW= 1\n"})
    assert "`Uses/gmake.mk`, on line 1" in save(ports, "Mk", status=2).stderr
    put(work, {"Uses/gmake.mk": "HAS_gmake= no\n"})
    save(ports, "special/Mk")
    assert ports.show("devel/lib", "HAS_ssl", "HAS_gmake") == ["ours", "no"]
    files = {"diffs/ssl.diff", "diffs/Uses_gmake.mk.diff", "replacements/Uses/new.mk"}
    assert set(texts(ports.delta / "special/Mk")) == files


def test_a_port_is_edited_between_its_hooks(ports):
    tables = [ports.recipe(when, f"echo '# {when}' >>Makefile") for when in ("before", "after")]
    hooks = [
        f'[[hook]]\n{when} = "net/ping"\nrecipe = "//local:{when}"' for when in ("before", "after")
    ]
    ports.workspace(*tables, *hooks)
    replace_in(ports.edit("net/ping") / "Makefile", "# before\n", "# edited\n")
    save(ports)
    assert ports.built("net/ping")["Makefile"].endswith("# edited\n# after\n")


@pytest.mark.parametrize("origin", ["net/gone", "net/masked", "net/stale"])
def test_a_port_with_no_files_is_refused(ports, origin):
    ports.overlay("net/masked", "type mask")
    ports.overlay("net/stale", "mk add USES ssl")
    assert origin in ports.ask("edit", origin, status=1).stderr
    assert not (ports.home / "state").exists()


def test_suggest_passes_over_the_files_that_save_does(ports):
    put(copy := ports.home / "copy", ports.built("net/ping") | {"pkg-message": "Ours.\n"})
    put(copy, dict.fromkeys(["Makefile.bak", "Makefile~", ".Makefile.swp", "#Makefile#"], "old\n"))
    ports.ask("migrate", "suggest", "net/ping", copy, "--write")
    assert set(ports.built("net/ping")) == {"Makefile", "pkg-message"}
