"""`dports rebase`: each kind of repair, its proof, and the other pinned branches."""

import pytest
from daemons import Daemon
from mending import HEAD, LINES, diff, drift, kinds, overlay_of, patch_of, two_quarters, with_diff
from world import commit, git, makefile, put, stamps, texts


def rebase(world, *flags, **options):
    return world.ask("rebase", "--write", *flags, **options)


def test_a_drifted_diff_is_written_afresh_and_only_with_write(ports):
    with_diff(ports, "-lthr", "-pthread")
    drift(ports, "USES=\t\tgmake", "USES=\t\tgmake ssl")
    drift(ports, "QUIET=1", "QUIET=2")
    before = stamps(ports.delta)
    shown = ports.run("rebase", "--target", "@2025Q2")
    assert "+ USES=\t\tgmake ssl" in shown.stdout and "add --write" in shown.stderr
    assert stamps(ports.delta) == before
    with Daemon(ports):
        assert kinds(rebase(ports)) == ["placed"]
    assert (
        "gmake ssl\nLDFLAGS+=\t-pthread\nMAKE_ARGS=\tQUIET=2" in ports.built("net/ping")["Makefile"]
    )
    assert overlay_of(ports)["diffs/Makefile.diff"].startswith("Why this is needed.\n\n--- ")
    assert ports.ask("check").codes == []
    assert rebase(ports).report["changes"] == []


def test_a_conflict_is_left_with_all_the_rest_of_its_overlay(ports):
    with_diff(ports, "-lthr", "-pthread", "mk unset NO_ARCH")
    drift(ports, "-lthr", "-lc_r")
    drift(ports, "NO_ARCH=\tyes\n", "")
    before, run = stamps(ports.delta), rebase(ports, status=2)
    assert [each["origin"] for each in run.report["declined"]] == ["net/ping"]
    assert stamps(ports.delta) == before


def test_fuzz_is_refreshed_and_what_upstream_has_taken_is_dropped(ports):
    ops = "mk add USES ssl # for TLS", "mk unset NO_ARCH", 'mk set BROKEN_i386 "no"'
    with_diff(
        ports, "MIT", "BSD", *ops, 'text line-remove file Makefile exact "PORTDOCS=\\tREADME"'
    )
    drift(ports, "Sends packets", "Sends echoes")
    for old, new in (("gmake", "gmake ssl"), ("NO_ARCH=\tyes\n", ""), ("PORTDOCS=\tREADME\n", "")):
        drift(ports, old, new)
    assert kinds(rebase(ports)) == ["refreshed", "dropped", "dropped", "dropped"]
    assert overlay_of(ports)["overlay.dops"].splitlines()[1:] == [
        "# about the diff",
        "patch apply diffs/Makefile.diff",
        "# for TLS",
        "",
        'mk set BROKEN_i386 "no"',
    ]
    assert ports.ask("check").codes == []


def test_an_overlay_that_upstream_has_wholly_taken_goes(ports):
    with_diff(ports, "-lthr", "-pthread")
    drift(ports, "-lthr", "-pthread")
    rebase(ports)
    assert not (ports.delta / "ports/net").exists()


@pytest.mark.parametrize(
    ("op", "old", "new"),
    [
        ("mk remove USES gmake", "gmake", "gmake:lite"),
        ("mk remove USES gmkae", "MIT", "BSD"),
        ("mk unset NO_ARCH", "NO_ARCH=", "NO_ARCHS="),
        ('text line-remove file Makefile exact "PORTDOCS=\\tREADME"', "README", "README NEWS"),
    ],
)
def test_an_op_whose_subject_is_only_reworded_is_not_dropped(ports, op, old, new):
    ports.port("net/ping", *LINES)
    ports.overlay("net/ping", op)
    drift(ports, old, new)
    assert rebase(ports, status=2).report["changes"] == []


@pytest.mark.parametrize("how", ["diff", "text op", "file op"])
def test_a_step_whose_subject_has_moved_to_another_file_is_not_dropped(ports, how):
    port, listed = ports.freebsd / "net/ping", "bin/ping\nlib/libping.so\n%%X%%sbin/jail\n"
    ports.port("net/ping", *HEAD)
    put(port, {"pkg-plist": listed, "files/patch-src_net.c": "a patch\n"})
    text = patch_of(ports, "net/ping", "%%X%%sbin/jail\n", "", "pkg-plist")
    put(ports.delta, {"ports/net/ping/diffs/plist.diff": text})
    ops = {
        "diff": "patch apply diffs/plist.diff",
        "text op": 'text line-remove file pkg-plist exact "%%X%%sbin/jail"',
        "file op": "file remove files/patch-src_net.c",
    }
    ports.overlay("net/ping", ops[how])
    ports.port("net/ping", *HEAD, "X_PLIST_FILES=\tsbin/jail")
    moved = {"files/patch-src_net.c": None, "files/patch-lib_core_daemon_net.c": "a patch\n"}
    put(port, {"pkg-plist": "bin/ping\nlib/libping.so\n", **moved})
    assert rebase(ports, status=2).report["changes"] == []
    ports.port("net/ping", *HEAD)
    put(port, {"pkg-plist": "bin/ping\nlib/libping.so\n", **dict.fromkeys(moved)})
    assert "dropped" in kinds(rebase(ports))


def test_a_diff_goes_before_the_op_that_is_in_its_way(ports):
    with_diff(ports, "LDFLAGS+=\t-lthr\n", "")
    ports.overlay("net/ping", "mk add LDFLAGS -pthread", "# why", "patch apply diffs/Makefile.diff")
    assert kinds(rebase(ports)) == ["reordered"]
    assert "# why\npatch apply diffs/Makefile.diff\nmk add" in overlay_of(ports)["overlay.dops"]
    assert ports.show("net/ping", "LDFLAGS") == ["-pthread"]


def test_a_diff_does_not_go_before_an_op_that_would_undo_it(ports):
    with_diff(ports, "QUIET=1", "QUIET=0")
    ports.overlay("net/ping", 'mk set MAKE_ARGS "LOUD"', "patch apply diffs/Makefile.diff")
    assert rebase(ports, status=2).report["changes"] == []


def test_a_repair_that_does_not_evaluate_is_left(ports):
    with_diff(ports, "LDFLAGS+=\t-lthr", "USES+=\tgone")
    drift(ports, "gmake", "ssl")
    drift(ports, "QUIET=1", "QUIET=2")
    (left,) = rebase(ports, status=2).report["declined"]
    assert "Unknown USES=gone" in left["detail"]
    assert rebase(ports, env=ports.without("bmake"), status=1).codes == ["E_TOOL_MISSING"]
    assert kinds(rebase(ports, "--oracle-profile", "off")) == ["placed"]


def test_a_port_that_reads_a_failing_one_is_still_repaired(ports):
    put(ports.freebsd, {"devel/lib/version.mk": "V=1\n"})
    ports.overlay("devel/lib", "mk remove USES gmkae")
    with_diff(ports, "-lthr", "-pthread")
    drift(ports, "USES=\t\tgmake", '.include "../../devel/lib/version.mk"')
    assert rebase(ports, status=2).report["origins"] == ["net/ping"]


def text_op_that_upstream_reworded(world):
    world.port("net/ping", *LINES, "CONFIGURE_ARGS=\t--os=freebsd --docs --fast")
    op = 'text replace-once file Makefile from "freebsd --docs --fast" to "dragonfly --docs --fast"'
    world.overlay("net/ping", op)
    return lambda: drift(world, "--fast", "--small")


def test_a_text_op_is_merged_from_the_former_pin(ports):
    change = text_op_that_upstream_reworded(ports)
    ports.use_git()
    origin = ports.freebsd
    ports.workspace(f'upstream_url = "file://{origin.rename(ports.home / "origin")}"')
    ports.run("sync")
    ports.freebsd = ports.home / "origin"
    change()
    commit(ports.freebsd)
    for _ in range(2):  # the second moves nothing, and forgets nothing
        ports.run("sync")
    assert rebase(ports, "--lock-policy", "off", "--upstream-rev", "origin/2025Q2", status=2)
    assert kinds(rebase(ports)) == ["merged"]
    assert ports.show("net/ping", "CONFIGURE_ARGS") == ["--os=dragonfly --docs --small"]


def test_from_names_the_earlier_upstream(ports):
    change = text_op_that_upstream_reworded(ports)
    ports.use_git()
    git(ports.freebsd, "branch", "2025Q1")
    change()
    commit(ports.freebsd)
    assert rebase(ports, status=2).report["changes"] == []
    assert rebase(ports, "--from", "@2024Q4", status=1).codes == ["E_REVISION_MISSING"]
    assert "--from" in rebase(ports, "--from", "nope", status=1).stderr
    assert kinds(rebase(ports, "--from", "@2025Q1")) == ["merged"]


@pytest.mark.parametrize("form", ["dops", "toml", "legacy"])
def test_a_repair_is_scoped_if_another_quarter_needs_the_old_way(ports, form):
    with_diff(ports, "-lthr", "-pthread", "mk add LDFLAGS -lm")
    if form == "toml":
        toml = ports.run("dsl", "plan", "delta/ports/net/ping", "--toml").stdout
        put(ports.delta, {"ports/net/ping/overlay.toml": f"# a note\n{toml}"})
    if form != "dops":
        put(ports.delta, {"ports/net/ping/overlay.dops": None})
    two_quarters(ports, lambda: (drift(ports, "gmake", "ssl"), drift(ports, "QUIET=1", "QUIET=2")))
    old = ports.built("net/ping", "@2025Q1")
    assert kinds(rebase(ports)) == ["placed", "scoped"]
    assert ports.built("net/ping", "@2025Q1") == old
    assert ports.show("net/ping", "LDFLAGS") == ["-pthread" if form == "legacy" else "-pthread -lm"]
    for branch in ("@2025Q1", "@2025Q2"):
        run = ports.run("rebase", "--json", "--target", branch)
        assert (run.report["changes"], ports.run("check", "--json", "--target", branch).codes) == (
            [],
            [],
        )


def test_the_framework_is_repaired_before_the_ports_that_read_it(ports):
    put(ports.freebsd, {"Mk/Uses/ssl.mk": "".join(f"{line}\n" for line in LINES)})
    text = patch_of(ports, "Mk", "LDFLAGS+=\t-lthr", "SSL=\tours", "Uses/ssl.mk")
    put(ports.delta, {"special/Mk/diffs/ssl.diff": text, "special/Mk/replacements/new.mk": "A=1\n"})
    with_diff(ports, "-lthr", "-pthread")

    def change():
        for path in ("Mk/Uses/ssl.mk", "net/ping/Makefile"):
            drift(ports, "USES=\t\tgmake", "USES+=\tgmake", path)

    two_quarters(ports, change)
    old = ports.built("//Mk", "@2025Q1")
    assert rebase(ports).report["origins"] == ["Mk", "net/ping"]
    assert ports.show("devel/lib", "SSL") == ["ours"]
    assert ports.built("//Mk", "@2025Q1") == old


def moved(world, reason):
    put(world.freebsd, {"net/ping": None, "net/pong/Makefile": makefile("pong")})
    put(world.freebsd, {"MOVED": f"net/ping|net/pong|2025-01-02|{reason}\n"})


@pytest.mark.parametrize("op", ["mk add USES ssl", "type mask"])
def test_an_overlay_follows_its_port(ports, op):
    ports.overlay("net/ping", op)
    moved(ports, "Renamed upstream")
    assert kinds(rebase(ports)) == ["moved"]
    assert texts(ports.delta / "ports/net") == {"pong/overlay.dops": f"port net/pong\n{op}\n"}


def test_a_moved_overlay_stays_for_the_quarter_that_has_not_moved(ports):
    ports.overlay("net/ping", "mk add USES ssl")
    two_quarters(ports, lambda: moved(ports, "Renamed upstream"))
    old = ports.run("compose", "--json", "--target", "@2025Q1").report["tree"]
    rebase(ports)
    assert ports.run("compose", "--json", "--target", "@2025Q1").report["tree"] == old
    assert (ports.show("net/pong", "USES"), ports.ask("check").codes) == (["ssl"], [])


@pytest.mark.parametrize("why", ["Has expired: use net/pong", "taken"])
def test_an_overlay_does_not_go_to_another_program_or_over_another_overlay(ports, why):
    ports.overlay("net/ping", "mk add USES ssl")
    moved(ports, why)
    if why == "taken":
        ports.overlay("net/pong", "mk add USES gmake")
    assert rebase(ports, status=2).report["changes"] == []
    assert rebase(ports, "--prune-stale-overlays").report["declined"][0]["origin"] == "net/ping"


def test_the_remedy_of_a_failed_step_names_the_commands(ports):
    ports.overlay("net/ping", "mk unset GONE")
    (found,) = ports.ask("build", "net/ping", status=2).report["diagnostics"]
    assert "`dports rebase net/ping`, or else `dports edit net/ping`" in found["remedy"]


@pytest.mark.parametrize(
    ("path", "seen"),
    [
        ("Mk/Uses/gmake.mk", "LDFLAGS still has `-lthr`"),
        ("devel/lib/flags.mk", "devel/lib/flags.mk"),
    ],
)
def test_bmake_is_asked_whether_a_removed_word_is_gone(ports, path, seen):
    with_diff(ports, "LDFLAGS+=\t-lthr\n", "")
    drift(ports, "LDFLAGS+=\t-lthr\n", "")
    drift(ports, "NO_ARCH=\tyes", '.include "../../devel/lib/flags.mk"')
    moved = "LDFLAGS+= -lthr\n" if path.startswith("Mk") else "THREADS_LDFLAGS= -lthr\n"
    put(ports.freebsd, {"devel/lib/flags.mk": ""} | {path: moved})
    assert seen in rebase(ports, status=2).report["declined"][0]["detail"]
    put(ports.freebsd, {path: ""})
    assert "dropped" in kinds(rebase(ports))


def test_a_distinfo_must_have_the_checksum_of_each_distfile(ports):
    def sums(*names):
        return "".join(f"SHA256 ({name}) = {'0' * 64}\nSIZE ({name}) = 1\n" for name in names)

    put(ports.freebsd, {"net/ping/distinfo": sums("b.tgz")})
    text = diff("distinfo", sums("a.tgz"), sums("a.tgz", "boot1.tgz"))
    put(ports.delta, {"ports/net/ping/diffs/distinfo.diff": text})
    ports.port("net/ping", "DISTFILES=\tb.tgz boot2.tgz")
    assert "no checksum for `boot2.tgz`" in rebase(ports, status=2).stdout
    drift(ports, "boot2", "boot1")
    assert rebase(ports).report["origins"] == ["net/ping"]


def test_a_replacement_whose_from_is_gone_is_reported_and_kept(ports):
    ports.port("net/ping", "CFLAGS+=\t-pthread", "LDFLAGS+=\t-lc_r")
    ports.overlay("net/ping", 'text replace-once file Makefile from "-lthr" to "-pthread"')
    assert ports.ask("build", "net/ping").codes == ["W_APPLY_ALREADY_REPLACED"]
    report = rebase(ports).report
    assert (report["changes"], "`-lthr`" in report["declined"][0]["detail"]) == ([], True)
    ports.port("net/ping", "LDFLAGS+=\t-lthr")
    two_quarters(ports, lambda: drift(ports, "-lthr", "-pthread"))
    assert kinds(rebase(ports)) == ["dropped", "scoped"]


def test_steps_stay_for_a_branch_that_they_name_and_that_is_not_pinned(ports):
    with_diff(ports, "-lthr", "-pthread")
    ops = "patch apply diffs/Makefile.diff", "mk add USES ssl"
    ports.overlay("net/ping", "target @2025Q1,@2025Q2", *ops)
    old = overlay_of(ports)["diffs/Makefile.diff"]
    drift(ports, "gmake", "gmake ssl")
    rebase(ports)
    assert overlay_of(ports)["diffs/Makefile.diff"] == old
    assert overlay_of(ports)["overlay.dops"].splitlines()[1:] == [
        "target @2025Q1,@2025Q2",
        "target @2025Q1",
        "patch apply diffs/Makefile.diff",
        "target @2025Q2",
        "patch apply diffs/@2025Q2/Makefile.diff",
        "target @2025Q1",
        "mk add USES ssl",
        "target @2025Q1,@2025Q2",
    ]


def test_a_file_that_is_saved_while_a_repair_is_planned_is_not_overwritten(ports):
    ports.port("net/ping", *LINES)
    ports.overlay("net/ping", "mk add USES gmake", 'mk set A "1"')
    dops = ports.delta / "ports/net/ping/overlay.dops"
    two_quarters(ports, lambda: drift(ports, "MIT", "BSD"))
    # The hook is the editor. It saves while the other quarter is being loaded.
    script = f"""[ $(dports-recipe config-get target) = @2025Q2 ] || echo '# mine' >>{dops}"""
    hook = '[[hook]]\nbefore = "net/ping"\nrecipe = "//local:editor"'
    ports.workspace('sandbox = "off"', ports.recipe("editor", script), hook)
    assert rebase(ports, status=1).codes == ["E_MIGRATE"]
    assert dops.read_text().endswith("# mine\n")


def test_only_what_git_could_not_bring_back_is_copied_to_saved(ports):
    for origin in ("net/ping", "devel/lib"):
        ports.port(origin, *LINES)
        ports.overlay(origin, "mk add USES gmake")
    ports.use_git()
    ports.overlay("net/ping", "mk add USES gmake # not committed")
    before = overlay_of(ports)["overlay.dops"]
    assert rebase(ports).report["origins"] == ["devel/lib", "net/ping"]
    assert list(texts(ports.store / "saved").values()) == [before]
