"""`edit --sources`, `save --sources` and `rebase --patches`."""

import re
import subprocess

import pytest
from distfiles import build, release, tar
from mending import diff, kinds, overlay_of, replace_in, settle, two_quarters
from world import put, texts

FLAGS = "--offline", "--distdir", "distdir"
OLD = "int main(void)\n{\n" + "".join(f"\tstep_{name}();\n" for name in "abcdefgh") + "}\n"
NAMES = ["exact.c", "drifted.c", "clashing.c", "taken.c", "gone.c"]
OURS = OLD.replace("step_e", "dragonfly")


def sources(world, version, files):
    archive = tar({f"ping-{version}/{name}": text for name, text in files.items()})
    release(world, {f"ping-{version}.tar.gz": archive}, f"PORTVERSION=\t{version}")


def upgrade(world):
    drifted = OLD.replace("step_d()", "step_d(1)").replace("step_f()", "step_f(1)")
    files = {"exact.c": "/* new */\n" + OLD, "drifted.c": drifted, "taken.c": OURS}
    sources(world, 2, files | {"clashing.c": OLD.replace("step_e", "other"), "lib/a_b.c": OLD})


@pytest.fixture
def patched(ports):
    sources(ports, 1, dict.fromkeys(NAMES, OLD))
    patches = {f"dragonfly/patch-{name}": f"On {name}.\n{diff(name, OLD, OURS)}" for name in NAMES}
    put(ports.delta / "ports/net/ping", patches)
    ports.overlay("net/ping", *(f"file materialize {path} -> {path}" for path in patches))
    return ports


def test_rebase_edit_and_save_leave_every_patch_fitting(patched, tmp_path):
    upgrade(patched)
    old = overlay_of(patched)
    run = patched.ask("rebase", "--patches", "--write", *FLAGS, status=2)
    assert kinds(run) == ["placed", "dropped"]
    work = patched.edit("net/ping", "--sources", *FLAGS)
    assert work.name == "ping-2" and "dragonfly" in texts(work)["drifted.c"]
    assert patched.run("save", cwd=work, status=2).stderr.count("E_SAVE_MARKERS") == 2
    settle(work / "clashing.c", "overlay")
    replace_in(work / "lib/a_b.c", "step_h", "last")
    put(work, {"REJECTED.dports": None, "new.h": "#define A\n", "main.o": "\0"})
    patched.run("save", cwd=work)
    new = overlay_of(patched)
    assert new["dragonfly/patch-exact.c"] == old["dragonfly/patch-exact.c"]
    assert new["dragonfly/patch-clashing.c"].startswith("On clashing.c.\n--- clashing.c.orig\n")
    head = (
        r"--- lib/a_b.c.orig\t[\d-]{10} [\d:]{8} UTC\n\+\+\+ lib/a_b.c\n@@ .* @@ int main\(void\)\n"
    )
    assert re.match(head, new["dragonfly/patch-lib_a__b.c"])
    names = ["exact.c", "drifted.c", "clashing.c", "lib_a__b.c", "new.h"]
    assert re.findall(r"-> dragonfly/patch-(.*)", new.pop("overlay.dops")) == names
    assert patched.ask("check", "--patches", *FLAGS).codes == []
    extracted = patched.ask("build", "net/ping:extract", *FLAGS).report["output_path"]
    put(again := tmp_path / "again", texts(f"{extracted}/ping-2"))
    for text in new.values():
        subprocess.run(
            ["patch", "-s", "-p0", "-F0", "-V", "none", "--no-backup-if-mismatch"],
            input=text.encode(),
            cwd=again,
            check=True,
        )
    assert texts(again) | {"main.o": "\0"} == texts(work)
    assert patched.run("save", "--json", cwd=work).report["changes"] == []


def test_what_no_patch_can_carry_is_named(patched):
    put(work := patched.edit("net/ping", "--sources", *FLAGS), {"empty.h": ""})
    assert "empty.h`" in patched.run("save", cwd=work).stderr
    (work / "exact.c").chmod(0o755)
    assert "mode" in patched.run("save", cwd=work, status=None).stderr
    put(work, {"exact.c": None})
    put(work, {"exact.c": ""})
    assert "exact.c` empty" in patched.run("save", cwd=work, status=2).stderr


def test_shipped_files_are_sources_whatever_their_names(ports):
    sources(ports, 1, {"#notes#": OLD, "Cargo.toml.orig": OLD, "dos.c": "a\r\n"})
    put(ports.delta, {".gitattributes": "* text=auto\n"})
    ports.use_git()
    work = ports.edit("net/ping", "--sources", *FLAGS)
    assert ports.run("save", "--json", cwd=work).report["changes"] == []
    put(work, {"Cargo.toml.orig": OURS})
    ports.run("save", cwd=work)
    assert texts(build(ports, "patch").report["output_path"])["ping-1/Cargo.toml.orig"] == OURS
    put(work, {"dos.c": "b\r\n"})
    assert "patch-dos.c -text" in ports.run("save", cwd=work, status=1).stderr


def test_a_hunk_that_dragonflys_patch_would_add_again_is_reported_and_dropped(ports):
    old = OLD + "\n" * 3
    taken = old + "void added(void);\n"
    ours = taken.replace("step_a", "ours")
    put(ports.delta, {"ports/net/ping/dragonfly/patch-a": diff("a.c", old, ours)})
    sources(ports, 1, {"a.c": taken})
    assert ports.ask("check", "--patches", *FLAGS).codes == ["W_PATCH_APPLIED_TWICE"]
    assert kinds(ports.ask("rebase", "--patches", "--write", *FLAGS)) == ["dropped"]
    assert texts(build(ports, "patch").report["output_path"])["ping-1/a.c"] == ours


def test_a_removal_is_not_dropped_if_its_lines_are_in_another_source_file(ports):
    ours = OLD.replace("\tstep_e();\n", "")
    put(ports.delta, {"ports/net/ping/dragonfly/patch-a": diff("a.c", OLD, ours)})
    sources(ports, 1, {"a.c": ours, "lib/b.c": "step_e();\n"})
    assert "lib/b.c" in ports.ask("rebase", "--patches", *FLAGS, status=2).stdout
    sources(ports, 1, {"a.c": ours, "lib/b.c": "other();\n"})
    assert kinds(ports.ask("rebase", "--patches", *FLAGS)) == ["dropped"]


def test_a_quarter_with_other_sources_keeps_its_patches(patched):
    two_quarters(patched, lambda: upgrade(patched))
    old = patched.built("net/ping", "@2025Q1")
    assert "scoped" in kinds(patched.ask("rebase", "--patches", "--write", *FLAGS, status=2))
    assert patched.built("net/ping", "@2025Q1") == old
    assert "step_d(1)" in patched.built("net/ping")["dragonfly/patch-drifted.c"]


def test_patches_are_left_alone_if_the_framework_would_apply_them_otherwise(patched):
    upgrade(patched)
    replace_in(patched.freebsd / "net/ping/Makefile", ".include", "do-patch:\n\ttrue\n.include")
    run = patched.ask("rebase", "--patches", "--write", *FLAGS)
    assert (run.report["changes"], "do-patch" in run.report["declined"][0]["detail"]) == ([], True)
    assert patched.ask("edit", "net/ping", "--sources", *FLAGS).codes == ["W_PATCH_UNVERIFIED"]
