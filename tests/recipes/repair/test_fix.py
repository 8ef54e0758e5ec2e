"""`check --fix`, and the ways to leave findings out: silences, `--select`, and a baseline."""

import pytest
from mending import LINES, drift, overlay_of, replace_in, two_quarters, with_diff
from saved_forms import SAVED_FORMS
from world import put, stamps, texts

from coordinator.cli.reports.baseline import read_baseline

OPTIONS = ["OPTIONS_DEFAULT=\tALSA DOCS", ".include <bsd.port.options.mk>"]
LATE = 'mk eval OPTIONS_DEFAULT "${OPTIONS_DEFAULT:NALSA} OSS"'


def ops_of(world):
    return overlay_of(world)["overlay.dops"].splitlines()[1:]


def test_each_kind_of_finding_is_fixed(ports):
    with_diff(
        ports,
        "MIT",
        "BSD",
        "# flags",
        "mk add CFLAGS -g",
        "mk add CXXFLAGS -x",
        LATE,
        "mk add USES gmake",
    )
    drift(ports, "Sends packets", "Sends echoes")
    drift(ports, ".include", "\n".join([*OPTIONS, ".include"]))
    drift(ports, "PREFIX=", "CFLAGS+=\t-O2\nPREFIX=", "Mk/bsd.port.mk")
    put(ports.delta / "ports/net/ping", {"Makefile.DragonFly": "A=1\n", "dragonfly/patch-a": ""})
    before = stamps(ports.delta)
    assert len(ports.ask("check").codes) == 7
    assert (
        "-mk add USES gmake"
        in ports.run("check", "--fix", "--dry-run", "--target", "@2025Q2").stdout
    )
    assert stamps(ports.delta) == before
    run = ports.ask("check", "--fix")
    assert (run.codes, len(run.report["fixed"])) == (["W_COMPOSE_UNUSED_PAYLOAD"], 6)
    values = ports.show("net/ping", "CFLAGS", "CXXFLAGS", "PORT_OPTIONS", "LICENSE")
    assert values == ["-O -pipe -g -O2", "-O -pipe -g -O2 -x", "DOCS OSS", "BSD"]
    assert ops_of(ports)[2:4] == ["# flags", 'mk eval CFLAGS "${CFLAGS} -g"']
    assert ops_of(ports)[-2:] == ["mk remove OPTIONS_DEFAULT ALSA", "mk add OPTIONS_DEFAULT OSS"]
    assert "A=1\n" in texts(ports.store / "saved").values()
    assert ports.ask("check", "--fix").report["fixed"] == []


def test_an_mk_op_that_bmake_tells_from_what_was_meant_gives_way_to_text(ports):
    ports.port("net/ping", "EARLY=\t1", ".include <bsd.port.options.mk>", "SEEN:=\t${CFLAGS}")
    ports.overlay("net/ping", "mk add CFLAGS -g")
    ports.ask("check", "--fix")
    assert (ops_of(ports)[0].split()[0], ports.show("net/ping", "SEEN")) == (
        "text",
        ["-O -pipe -g"],
    )


def test_a_word_that_upstream_lacks_today_stays_excluded(ports):
    ports.port("net/ping", *OPTIONS)
    ports.overlay("net/ping", 'mk eval OPTIONS_DEFAULT "${OPTIONS_DEFAULT:NALSA:NJACK}"')
    assert ports.ask("check", "--fix").codes == []
    drift(ports, "DOCS", "DOCS JACK")
    assert ports.show("net/ping", "PORT_OPTIONS") == ["DOCS"]


def test_a_fix_that_breaks_the_port_is_not_made(ports):
    text = "PORTNAME=a\n.include <bsd.port.pre.mk>\n.include <bsd.port.post.mk>\n"
    put(ports.freebsd, {"net/ping/Makefile": text})
    ports.overlay("net/ping", 'mk eval USES "gone"')
    run = ports.ask("check", "--fix")
    assert ("W_LINT_TOO_LATE" in run.codes, run.report["fixed"], "not proven" in run.stderr) == (
        True,
        [],
        True,
    )


def test_an_op_that_another_quarter_needs_is_kept_for_it(ports):
    ports.port("net/ping", *LINES)
    ports.overlay("net/ping", "mk add USES ssl", 'mk set A "1"')
    two_quarters(ports, lambda: drift(ports, "gmake", "gmake ssl"))
    assert ports.ask("check", "--fix").codes == []
    assert ops_of(ports) == ["target @2025Q1", "mk add USES ssl", "target @any", 'mk set A "1"']


@pytest.fixture
def flawed(ports):
    ports.port("net/ping", *LINES)
    ports.overlay("net/ping", "mk add USES gmake", "mk add CFLAGS -g")
    return ports


def test_a_silence_is_for_one_code_on_one_op_and_is_not_fixed(flawed):
    flawed.overlay(
        "net/ping",
        "# dports: ignore W_LINT_NO_EFFECT, since upstream may drop it",
        "mk add USES gmake",
        "mk add CFLAGS -g  # dports: ignore W_LINT_DROPS_FLAGS W_LINT_TOO_LATE",
        "mk add LDFLAGS -lthr",
        "# dports: ignore W_LINT_NO_EFECT",
        "target @main",
        "mk add USES gmake  # dports: ignore W_LINT_NO_EFFECT",
    )
    run = flawed.ask("check")
    assert sorted((line, code) for code, _, line in run.places) == [
        (4, "W_LINT_UNUSED_SILENCE"),
        (5, "W_LINT_NO_EFFECT"),
        (6, "W_LINT_UNUSED_SILENCE"),
    ]
    assert "did you mean `W_LINT_NO_EFFECT`" in run.stderr
    assert [each["line"] for each in flawed.ask("check", "--fix").report["fixed"]] == [5]
    flawed.overlay(
        "net/ping", "mk add USES gmake # dports: ignore W_LINT_NO_EFFECT", "mk unset GONE"
    )
    assert [each["line"] for each in flawed.ask("rebase").report["repairs"]] == [3]


def test_select_and_ignore_choose_what_is_reported_and_fixed(flawed):
    assert flawed.ask("check", "--ignore", "w_lint_no").codes == ["W_LINT_DROPS_FLAGS"]
    assert flawed.ask("check", "--fail-on", "warning", status=2).report["ok"] is False
    assert "W_LINT_NO_EFFECT" in flawed.ask("check", "--select", "W_LINT_NO_EFECT", status=1).stderr
    run = flawed.ask("check", "--select", "W_LINT_NO_EFFECT", "--fix")
    assert (run.codes, run.report["left_out"], ops_of(flawed)) == ([], 1, ["mk add CFLAGS -g"])


def test_a_baseline_survives_moved_lines_and_fails_on_a_new_warning(flawed):
    flawed.overlay("devel/tool", "mk unset GONE")
    assert flawed.ask("check", "--baseline", "known", status=1).codes == ["E_BASELINE_INVALID"]
    flawed.ask("check", "--write-baseline", "known")
    flawed.ask("check", "net/...", "--write-baseline", "known")  # which keeps the others' rows
    flawed.overlay("net/ping", "", "# moved", "mk add  CFLAGS -g", "mk add USES gmake")
    assert flawed.ask("check", "--baseline", "known").report["left_out"] == 3
    replace_in(flawed.delta / "ports/net/ping/overlay.dops", "USES gmake", "LDFLAGS -lthr")
    run = flawed.ask("check", "--baseline", "known", status=2)
    assert run.places == [("W_LINT_NO_EFFECT", "net/ping", 5)]
    flawed.ask("check", "--baseline", "known", "--fail-on", "error")


def test_a_baseline_is_read_as_editors_save_it(flawed):
    flawed.ask("check", "--write-baseline", path := flawed.home / "known")
    text, rows = path.read_bytes(), read_baseline(str(path))
    for form in SAVED_FORMS.values():
        path.write_bytes(form(text))
        assert read_baseline(str(path)) == rows
    path.write_bytes(text.replace(b"\n", b"\n<<<<<<< ours\n", 1))
    assert "merge" in flawed.ask("check", "--baseline", path, status=1).stderr
    flawed.ask("check", "--write-baseline", path)
    assert read_baseline(str(path)) == rows


def test_a_baseline_is_not_written_over_another_file(flawed):
    put(flawed.home, {"notes": "mine\n"})
    run = flawed.ask("check", "--write-baseline", "notes", status=1)
    assert (run.codes, (flawed.home / "notes").read_text()) == (["E_BASELINE_INVALID"], "mine\n")
