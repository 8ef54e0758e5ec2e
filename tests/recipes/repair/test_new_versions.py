"""New versions of a patched port: pointing them out, and `migrate copy`."""

import pytest
from daemons import Daemon
from mending import LINES, drift, kinds, overlay_of, patch_of, settle
from world import commit, put

from recipes.repair import earlier_versions


@pytest.mark.parametrize(
    ("origin", "earlier"),
    [
        ("lang/go121", "lang/go120"),
        ("lang/go118", None),
        ("lang/go", None),
        ("devel/go121", None),
        ("lang/py310-db", "lang/py39-db"),
        ("lang/py040-db", None),
        ("devel/tool030", "devel/tool029"),
    ],
)
def test_the_earlier_version_is_the_next_lower_one_of_that_name(origin, earlier):
    patched = [b"lang/go119", b"lang/go120", b"lang/py39-db", b"devel/tool029"]
    found = earlier_versions([origin.encode()], patched)
    assert found.get(origin.encode()) == (earlier and earlier.encode())


@pytest.fixture
def patched(ports):
    ports.port("devel/go120", *LINES)
    ports.overlay("devel/go120", "patch apply diffs/a.diff", "mk add USES ssl")
    text = patch_of(ports, "devel/go120", "-lthr", "-pthread")
    put(
        ports.delta / "ports/devel/go120",
        {"diffs/a.diff": text, "STATUS": "PORT\nLast success: 1\n"},
    )
    return ports


def test_a_new_version_is_pointed_out_until_it_has_its_copy(patched):
    patched.port("devel/old1", *LINES)
    patched.port("devel/old2", *LINES)
    patched.overlay("devel/old1", "mk add USES ssl")
    patched.use_git()
    patched.workspace()
    patched.run("sync")
    patched.port("devel/go121", *LINES)
    drift(patched, "gmake", "gmake ssl", "devel/go121/Makefile")
    commit(patched.freebsd)
    assert "`dports migrate copy devel/go120 devel/go121`" in patched.run("sync").stdout
    expected = [{"origin": "devel/go121", "earlier": "devel/go120"}]
    assert patched.ask("rebase").report["new_versions"] == expected
    old = overlay_of(patched, "devel/go120")
    with Daemon(patched):
        run = patched.ask("migrate", "copy", "devel/go120", "devel/go121", "--write")
    assert kinds(run) == ["copied", "placed", "dropped"]
    assert set(overlay_of(patched, "devel/go121")) == {"overlay.dops", "diffs/a.diff"}
    assert patched.show("devel/go121", "LDFLAGS") == ["-pthread"]
    assert overlay_of(patched, "devel/go120") == old
    assert patched.ask("rebase").report["new_versions"] == []


def test_a_copy_with_a_conflict_is_made_for_edit_to_settle(patched):
    patched.port("devel/go121", *LINES)
    drift(patched, "-lthr", "-lc_r", "devel/go121/Makefile")
    run = patched.ask("migrate", "copy", "devel/go120", "devel/go121", "--write", status=2)
    assert run.report["declined"][0]["origin"] == "devel/go121"
    settle(patched.edit("devel/go121") / "Makefile", "overlay")
    patched.ask("save", "devel/go121")
    assert patched.show("devel/go121", "LDFLAGS", "USES") == ["-pthread", "gmake ssl"]


@pytest.mark.parametrize(
    ("source", "destination", "words"),
    [
        ("net/ping", "devel/lib", "has no overlay"),
        ("devel/go120", "devel/go122", "upstream has no devel/go122"),
        ("devel/go120", "devel/go120", "of its own"),
    ],
)
def test_what_cannot_be_copied_is_refused(patched, source, destination, words):
    assert words in patched.ask("migrate", "copy", source, destination, status=1).stderr


def test_a_copy_is_not_made_if_the_new_version_has_all_of_it(patched):
    patched.port("devel/go121", *(line.replace("-lthr", "-pthread") for line in LINES))
    drift(patched, "gmake", "gmake ssl", "devel/go121/Makefile")
    assert patched.ask("migrate", "copy", "devel/go120", "devel/go121").report["changes"] == []


def test_a_copy_has_no_removed_in_and_names_a_value_that_it_would_override(ports):
    for version in ("120", "121"):
        ports.port(f"devel/go{version}", f"PORTVERSION=\t{version}")
    ports.overlay("devel/go120", 'mk set PORTVERSION "120.3"')
    put(ports.delta, {"ports/devel/go120/overlay.toml": 'removed_in = ["@2025Q2"]\n'})
    run = ports.ask("migrate", "copy", "devel/go120", "devel/go121", "--write", status=2)
    assert run.report["declined"][0]["detail"] == "PORTVERSION"
    assert list(overlay_of(ports, "devel/go121")) == ["overlay.dops"]


def test_a_failing_framework_is_named_as_the_cause(patched):
    put(patched.delta, {"special/Mk/diffs/a.diff": "no diff\n"})
    run = patched.ask("migrate", "copy", "devel/go120", "net/ping", status=None)
    assert "dports edit Mk" in run.report["diagnostics"][0]["remedy"]
    put(patched.edit("devel/lib"), {"files/new": "text\n"})
    assert patched.ask("save", "devel/lib").codes == ["W_ORACLE_BLOCKED"]
