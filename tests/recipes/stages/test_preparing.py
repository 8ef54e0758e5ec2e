"""The framework's steps before patching, the rarer kinds of archive, and huge distfiles."""

import shutil
import subprocess

import pytest
from distfiles import build, built, change, release, tar
from world import PROJECT, Symlink, contents, put, texts

from protocol import limits

NAME = "ping-1.0.tar.gz"
HERE = "--offline", "--distdir", "distdir"
SOURCE = tar(
    {
        "ping-1.0/a.c": "lib/pkgconfig\r\n",
        "ping-1.0/module/": "",
        "ping-1.0/old/b.c": "b\n",
        "module-2/c.c": "c\n",
    }
)
STEPS = (
    "post-extract:",
    "\trmdir ${WRKSRC}/module",
    "\tln -s ${WRKDIR}/module-2 ${WRKSRC}/module",
    "\tmv ${WRKSRC}/old ${WRKSRC}/new",
    "pre-patch:",
    "\tfind -E ${WRKSRC} -iregex '.*\\.(C|H)' | xargs ${SED} -i '' -e 's/[[:cntrl:]]$$//'",
    "\t${SED} -i.bak -e 's|[[:<:]]lib/|${PORTSDIR}/libdata/|' ${WRKSRC}/a.c",
)
PREPARED = "/usr/dports/libdata/pkgconfig"


def ours(world, **patches):
    put(world.delta, {"ports/net/ping/dragonfly": None})
    put(world.delta / "ports/net/ping/dragonfly", {f"patch-{n}": t for n, t in patches.items()})


def check(world, status=0):
    return world.ask("check", "--patches", *HERE, status=status)


def test_patches_meet_the_sources_as_the_steps_leave_them(builder):
    release(builder, {NAME: SOURCE}, *STEPS)
    fitting = {"a": change("a.c", PREPARED, 1), "b": change("new/b.c", "b", 2)}
    ours(builder, **fitting, c=change("module/c.c", "c", 3))
    assert check(builder).codes == []
    patched = built(build(builder, "patch")) / "ping-1.0"
    assert [(patched / n).read_text() for n in ("a.c", "new/b.c", "module/c.c")] == [
        "1\n",
        "2\n",
        "3\n",
    ]
    ours(builder, a=change("a.c", "lib/pkgconfig", 1), b=change("old/b.c", "b", 2))
    assert check(builder, status=2).codes == ["E_PATCH_REJECTED"] * 2
    run = build(builder, "patch", status=2)
    assert (run.codes, run.work["recipes_run"]) == (["E_PATCH_REJECTED"] * 2, 1)


def test_editing_and_rebasing_see_those_sources(builder):
    lines = "".join(f"{number}\n" for number in range(9))
    release(builder, {NAME: tar({"ping-1.0/old/b.c": lines})}, STEPS[0], STEPS[3])
    drifted = "--- new/b.c\n+++ new/b.c\n@@ -2,7 +2,7 @@\n x\n 2\n 3\n-4\n+four\n 5\n 6\n 7\n"
    ours(builder, b=drifted)
    assert builder.ask("rebase", "--patches", "--write", *HERE).report["written"]
    assert "\n 1\n" in (builder.delta / "ports/net/ping/dragonfly/patch-b").read_text()
    assert texts(builder.edit("net/ping", "--sources", *HERE)) == {
        "new/b.c": lines.replace("4", "four")
    }


def test_a_tool_that_the_evaluation_lacked_leaves_a_doubt(ports):
    release(ports, {NAME: SOURCE}, "PATCHFILES!= /usr/bin/no-such-tool")
    ours(ports, a=change("a.c", "other", 1))
    run = check(ports)
    assert (run.codes, "/usr/bin/no-such-tool" in run.stderr) == (["W_PATCH_UNVERIFIED"], True)


@pytest.mark.parametrize("command", ["no-such-tool", "echo $$(no-such-tool)", "ls no-such-tool"])
def test_a_step_that_fails_leaves_a_doubt_and_is_not_cached(builder, command):
    release(builder, {NAME: SOURCE}, "pre-patch:", f"\t{command}")
    ours(builder, a=change("a.c", "other", 1))
    for run in (check(builder), check(builder), build(builder, "patch")):
        assert run.codes == ["W_PATCH_UNVERIFIED"] * 2
        assert ("no-such-tool" in run.stderr, run.work["extracted"]) == (True, ["net/ping"])


def test_a_step_that_ignores_a_full_disk_is_not_cached(builder):
    release(builder, {NAME: SOURCE}, "pre-patch:", "\t@echo 'tee: a: No space left on device' >&2")
    for _ in range(2):
        run = build(builder, "patch")
        assert "the disk seems to be full" in run.stderr


def test_steps_run_again_for_a_file_of_the_framework_only_if_they_read_it(builder):
    put(builder.freebsd, {"Mk/Uses/read.txt": "1\n", "Mk/Uses/unread.txt": "1\n"})
    copy = "\tcp ${PORTSDIR}/Mk/Uses/read.txt ${WRKSRC}/a.c"
    release(builder, {NAME: SOURCE}, "post-extract:", copy)
    build(builder, "patch")
    put(builder.freebsd, {"Mk/Uses/read.txt": "2\n"})
    assert (built(build(builder, "patch")) / "ping-1.0/a.c").read_text() == "2\n"
    put(builder.freebsd, {"Mk/Uses/unread.txt": "2\n"})
    assert build(builder, "patch").work["recipes_run"] == 1  # which composes Mk


@pytest.mark.parametrize("lines", [(), ("do-extract:", "\tmkdir -p ${WRKSRC}")])
def test_a_failure_of_bsdtar_is_not_cached(builder, lines):
    release(builder, {"a.tar.zst": b"?"}, "DISTFILES= a.tar.zst", *lines)
    ours(builder, a=change("a.c", "other", 1))
    for _ in range(2):
        assert check(builder, status=None).work["extracted"] == ["net/ping"]


def test_a_make_that_fails_before_the_steps_is_not_cached_either(builder):
    failing = ".if exists(${WRKDIR})", ".error only where it builds", ".endif"
    release(builder, {NAME: SOURCE}, *failing, STEPS[0], STEPS[3])
    ours(builder, a=change("a.c", "other", 1))
    for run in (check(builder), check(builder)):
        assert (run.codes, "only where it builds" in run.stderr) == (["W_PATCH_UNVERIFIED"], True)
        assert run.work["recipes_run"]


@pytest.mark.parametrize("steps", [(), (STEPS[0], STEPS[3])])
def test_an_archive_that_is_no_distfile_leaves_a_doubt(builder, steps):
    release(builder, {NAME: SOURCE}, "EXTRACT_ONLY= other.tar.gz", *steps)
    ours(builder, a=change("a.c", "other", 1))
    run = check(builder)
    assert (run.codes, "other.tar.gz" in run.stderr) == (["W_PATCH_UNVERIFIED"], True)


def test_steps_run_on_what_a_hook_has_left(builder):
    release(builder, {NAME: SOURCE}, STEPS[0], STEPS[3])
    ours(builder, b=change("new/b.c", "hooked", 2))
    table = '[[hook]]\nrecipe = "//local:early"\nafter = "net/*"\nstage = "extract"'
    builder.workspace(builder.recipe("early", "echo hooked >ping-1.0/old/b.c"), table)
    assert check(builder).codes == []


def test_a_file_that_the_port_does_not_unpack_cannot_be_patched(builder):
    release(builder, {NAME: SOURCE}, "EXTRACT_AFTER_ARGS= --exclude old")
    ours(builder, b=change("old/b.c", "b", 2))
    assert check(builder, status=2).codes == ["E_PATCH_REJECTED"]


def test_a_patch_may_go_through_a_link_in_the_archive(ports):
    release(ports, {NAME: tar({"ping-1.0/real/a": "0\n", "ping-1.0/link": Symlink("real")})})
    for second in ({}, {"b": change("real/a", 1, 2)}):
        ours(ports, a=change("link/a", 0, 1), **second)
        assert check(ports).codes == []


@pytest.mark.parametrize(
    ("command", "printed"),
    [
        ("sed -i .old -e s/1/2/ a; sed -i.bak -i '' s/2/3/ a; cat a a.old; ls", "3 1 a a.old d"),
        ("echo 'ab b' | sed -E 's/[[:<:]]b[[:>:]]/c/'", "ab c"),
        ("find -E -s . -regex '.*/(a|b)' -depth 2; find . -type f -perm +111", "./d/b"),
        ("find -d d", "d/b d"),
        ("xargs echo none; printf 'a\\0d/b' | xargs -0 -J % echo '<' % '>'", "< a d/b >"),
        ("install -l rs $PWD/a d/c; readlink d/c; install -g wheel a e; stat -f %z e", "../a 2"),
        (
            "printf '/set x\\n.\\n u\\n v m=1\\n ..\\n ..\\n w\\n' >s; mtree -f s -p d; ls d d/u",
            "d: b u w d/u: v",
        ),
        ("test -f $(TMPDIR=d mktemp -t x) && sha256 -q d/b | cut -c 60-", "2b855"),
        ("gzip a; gzcat a.gz", "1"),
    ],
)
def test_the_stand_ins_take_the_flags_of_a_bsd(tmp_path, command, printed):
    put(tmp_path, {"work/a": "1\n", "work/d/b": ""})
    script = Symlink(shutil.copy(PROJECT / "recipes/work/stand_in.sh", tmp_path))
    (tmp_path / "stand_in.sh").chmod(0o755)
    put(
        tmp_path / "bin",
        dict.fromkeys(
            ["find", "gzcat", "install", "mktemp", "mtree", "sed", "sha256", "stat", "xargs"],
            script,
        ),
    )
    options = {"cwd": tmp_path / "work", "env": {"PATH": f"{tmp_path}/bin:/usr/bin:/bin"}}
    output = subprocess.check_output(["sh", "-ec", command], input="", text=True, **options)
    assert output.split() == printed.split()


@pytest.mark.parametrize(
    ("name", "flags"),
    [("a.tar.Z", "-Z"), ("a.tar.lz", "--lzip"), ("a.tar.zst", "--zstd"), ("a.7z", "--format=7zip")],
)
def test_archives_that_need_bsdtar(ports, name, flags):
    def packed(files):
        (ports.home / "plain.tar").write_bytes(tar(files, "w"))
        subprocess.run(["bsdtar", "-cPf", name, flags, "@plain.tar"], cwd=ports.home, check=True)
        return (ports.home / name).read_bytes()

    if not shutil.which("bsdtar"):
        pytest.skip("needs bsdtar")
    whole = packed({"ping-1.0/a": "0\n", "ping-1.0/é": "#!", "ping-1.0/l": Symlink("a")})
    release(ports, {name: whole}, f"DISTFILES= {name}")
    if name != "a.tar.lz":  # which a newer liblzma lets Python read
        run = build(ports, "extract", env=ports.without("bsdtar"), status=2)
        assert run.codes == ["E_TOOL_MISSING"]
    assert contents(built(build(ports, "extract")) / "ping-1.0") == {
        "a": ("0o644", "0\n"),
        "é": ("0o755", "#!"),
        "l": ("link", "a"),
    }
    ours(ports, a=change("a", "x", 1))
    assert check(ports, status=2).codes == ["E_PATCH_REJECTED"]
    for refused in (packed({"../out": "x"}), packed({"/out": "x"}), whole[:40]):
        release(ports, {name: refused}, f"DISTFILES= {name}")
        assert build(ports, "extract", status=2).codes == ["E_EXTRACT_FAILED"]


def test_a_distfile_may_be_larger_than_any_other_file(ports):
    huge = tar({"ping-1.0/a": "0\n"}, "w").ljust(limits.FILE_BYTES + 1, b"\0")
    release(ports, {NAME: huge})
    table = '[[hook]]\nrecipe = "//local:look"\nafter = "net/*"\nstage = "fetch"'
    ports.workspace(ports.recipe("look", ""), table)
    assert (built(build(ports, "fetch")) / NAME).read_bytes() == huge
    (blob,) = (ports.store / "blobs").iterdir()
    with blob.open("r+b") as file:
        file.write(b"damage")
    run = build(ports, "extract")
    assert (texts(built(run)), run.codes) == ({"ping-1.0/a": "0\n"}, ["W_STORE_REPAIRED"])
    assert (build(ports, "fetch").work["files_written"], ports.fsck()) == (0, [])
    ports.run("cache", "push", "remote")
    ports.run("cache", "pull", "remote", "--store", "other")
    assert build(ports, "extract", "--offline", "--store", "other").work["recipes_run"] == 0
    assert build(ports, "fetch", "--offline", "--store", "other", status=2).codes == [
        "E_FETCH_FAILED"
    ]


def test_extra_patches_may_come_with_the_sources(builder):
    files = {
        "ping-1.0/a": "0\n",
        "fixes/1.diff": change("a", 0, 1),
        "fixes/2.diff": change("a", 1, 2),
    }
    release(builder, {NAME: tar(files)}, "EXTRA_PATCHES= ${WRKDIR}/fixes/*.diff")
    ours(builder, a=change("a", 2, 3))
    assert (check(builder).codes, texts(built(build(builder, "patch")))["ping-1.0/a"]) == (
        [],
        "3\n",
    )
    ours(builder, a=change("a", 0, 3))
    assert check(builder, status=2).codes == ["E_PATCH_REJECTED"]


def test_an_earlier_patch_that_cannot_be_read_leaves_a_doubt(ports):
    release(ports, {NAME: SOURCE})
    put(ports.freebsd, {"net/ping/files/patch-a": "Index: old/b.c\n1c1\n< b\n---\n> c\n"})
    ours(ports, a=change("old/b.c", "c", 1))
    assert check(ports).codes == ["W_PATCH_UNVERIFIED"]


def test_a_step_may_read_a_patch(builder):
    release(builder, {NAME: SOURCE}, "pre-patch:", "\tcat more/patch-b | patch -d ${WRKSRC} -p0")
    put(builder.freebsd, {"net/ping/more/patch-b": change("old/b.c", "b", "c")})
    ours(builder, a=change("old/b.c", "c", 1))
    assert check(builder).codes == []
