"""`dports rebase`: each kind of repair, its proof, and the other pinned branches."""

import pytest
from daemons import Daemon
from mending import HEAD, LINES, drift, kinds, overlay_of, patch_of, two_quarters, with_diff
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
