"""Fetching, extracting and patching sources; `check --patches`; `makesum`. All on loopback."""

import gzip
import io
import time
import zipfile

import pytest
from distfiles import HardLink, build, built, change, distinfo, release, tar
from servers import free_port, ftp, site
from world import Symlink, contents, makefile, put, texts

from protocol import limits
from protocol.diagnostics import Problem
from recipes.stages.archives import Unpacker

NAME = "ping-1.0.tar.gz"


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


SOURCE = tar({"ping-1.0/a.c": "0\n", "ping-1.0/b.c": "b\n", "ping-1.0/big": "unpatched"})


def test_sites_are_tried_in_turn(ports):
    def cut_off(handler):
        handler.answer(200, SOURCE[:20], **{"Content-Length": len(SOURCE)})

    files = {
        f"/wrong/{NAME}": SOURCE[:-1] + b"?",
        f"/moved/{NAME}": lambda handler: handler.answer(302, Location="/real"),
        "/real": [cut_off, lambda handler: handler.answer(503), SOURCE],
        "/extra/more.zip": (more := zipped({"more/x": "x"})),
    }
    with site(files) as (url, asked):
        sites = [
            f"http://127.0.0.1:{free_port()}/",
            *(f"{url}/{d}/" for d in ("none", "wrong", "moved")),
        ]
        lines = f"MASTER_SITES= {' '.join(sites)} {url}/extra/:extra", "DIST_SUBDIR= sub"
        distfiles = {f"sub/{NAME}": SOURCE, "sub/more.zip": more}
        release(ports, distfiles, *lines, f"DISTFILES= {NAME} more.zip:extra", in_distdir=False)
        run = build(ports, "fetch", "--distdir", "distdir")
        assert asked == [
            f"/none/{NAME}",
            f"/wrong/{NAME}",
            *[f"/moved/{NAME}", "/real"] * 3,
            "/extra/more.zip",
        ]
    assert f"fetching sub/{NAME} from {url}" in run.stderr
    assert contents(built(run)) == contents(ports.home / "distdir")
    assert (built(run) / "sub" / NAME).read_bytes() == SOURCE
    assert texts(built(build(ports, "extract", "--offline")))["more/x"] == "x"


def test_a_failure_to_fetch_is_never_cached(ports):
    with site(files := {}) as (url, asked):
        release(ports, {NAME: SOURCE}, f"MASTER_SITES= {url}/own/", in_distdir=False)
        mirror = "--mirror", f"{url}/m", "--distdir", "distdir"
        assert build(ports, "patch", "--offline", status=2).codes == ["E_FETCH_FAILED"]
        assert "HTTP 404" in build(ports, "patch", *mirror, status=2).stderr
        files[f"/m/{NAME}"] = [lambda _: time.sleep(0.5)] * 3
        assert (
            "timed out" in build(ports, "patch", *mirror, "--fetch-timeout", "0.1", status=2).stderr
        )
        for wrong in (SOURCE[::-1], SOURCE + b"more"):
            files[f"/m/{NAME}"] = wrong
            assert build(ports, "patch", *mirror, status=2).codes == ["E_CHECKSUM_MISMATCH"]
        assert not (ports.home / "distdir").exists()
        put(ports.home, {f"distdir/{NAME}": "theirs"})
        assert build(ports, "patch", status=2).codes == ["E_CHECKSUM_MISMATCH"]
        files[f"/m/{NAME}"] = SOURCE
        assert build(ports, "patch", *mirror).work["fetched"] == ["net/ping"]
    assert (set(asked), texts(ports.home / "distdir")) == ({f"/m/{NAME}"}, {NAME: "theirs"})
    put(ports.freebsd, {"net/ping/distinfo": None})
    assert build(ports, "fetch", status=2).codes == ["E_CHECKSUM_MISSING"]


def test_ftp_and_no_other_scheme(ports):
    release(ports, {NAME: SOURCE}, f"MASTER_SITES= file://{ports.home}/distdir/")
    assert "only HTTP" in build(ports, "fetch", "--no-offline", status=2).stderr
    with ftp(ports.home / "distdir") as url:
        run = build(ports, "fetch", "--mirror", f"{url}/none", "--mirror", url)
    assert (built(run) / NAME).read_bytes() == SOURCE


@pytest.mark.parametrize(
    "archive",
    [
        tar({"../out": "x"}),
        tar({"/tmp/out": "x"}),
        tar({"a": Symlink(".."), "a/out": "x"}),
        tar({"a/out": "x", "a": Symlink("/tmp")}),
        tar({"a": HardLink("../../etc/passwd")}),
        zipped({"..\\out": "x"}),
        SOURCE[:-30],
        b"no archive",
        tar({"a": "1", "b": "2"}, "w").replace(b"b\0\0\0", b"c\0\0\0"),
    ],
    ids=range(9),
)
def test_an_archive_that_escapes_or_is_damaged_is_refused(ports, archive):
    release(ports, {NAME: archive})
    run = build(ports, "patch", status=2)
    assert (run.codes, run.report["output_path"]) == (["E_EXTRACT_FAILED"], None)


@pytest.mark.parametrize("limit", ["UNPACKED_BYTES", "UNPACKED_ENTRIES", "FILE_BYTES"])
def test_an_archive_past_a_limit_is_refused(monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(Problem, match="limit"):
        list(Unpacker(b"", False, bool).files(b"x", io.BytesIO(SOURCE)))


def test_what_extracting_keeps(ports):
    links = {
        "d/in": Symlink("../run"),
        "d/out": Symlink("../../../x"),
        "d/sly": Symlink("in/../.."),
    }
    files = {"./run": "#!", "copy": HardLink("run"), ".git/config": "x", **links}
    release(ports, {NAME: tar(files, "w:xz")}, "EXTRACT_WRKDIR= ${WRKDIR}/sub")
    run = build(ports, "extract")
    assert run.codes == ["W_EXTRACT_SKIPPED"] * 2
    assert contents(built(run)) == {
        "sub/run": ("0o755", "#!"),
        "sub/copy": ("0o755", "#!"),
        "sub/d/in": ("link", "../run"),
    }


def test_the_order_of_patches_and_what_an_edit_runs_again(ports):
    files = {NAME: SOURCE, "fix.gz": gzip.compress(change("x/a.c", 0, 1).encode())}
    release(ports, files, "PATCHFILES= fix.gz:-p1", "EXTRA_PATCHES= ${PATCHDIR}/extra:-p2")
    theirs = {"extra": change("x/y/a.c", 1, 2), "patch-a": change("a.c", 2, 3), "patch-a.orig": "?"}
    put(
        ports.freebsd / "net/ping/files",
        theirs | {"patch-b": "--- b.c\n+++ b.c\n@@ -1 +0,0 @@\n-b\n"},
    )
    for number, work in ((4, ["net/ping"]), (5, [])):
        put(ports.delta, {"ports/net/ping/dragonfly/patch-a": change("a.c", 3, number)})
        run = build(ports, "patch")
        assert texts(built(run) / "ping-1.0") == {"a.c": f"{number}\n", "big": "unpatched"}
        check = ports.ask("check", "--patches", "--offline", "--distdir", "distdir")
        assert (run.work["extracted"], check.work["extracted"], check.codes) == (work, work, [])
        put(ports.home, {"distdir": None})


def test_check_names_each_patch_that_does_not_fit(ports):
    def check(*flags, status):
        run = ports.ask("check", "--patches", "--offline", *flags, status=status)
        return [
            (each["code"], each["path"].rpartition("/")[2]) for each in run.report["diagnostics"]
        ]

    release(ports, {NAME: SOURCE})
    ours = {"1": change("a.c", 0, 1), "2": change("b.c", "a", "b"), "3": change("b.c", "x", "y")}
    ours |= {"4": change("gone.c", 0, 1) + change("b/b.c", 0, 1), "5": change("../../x", 0, 1)}
    put(ports.delta, {f"ports/net/ping/dragonfly/patch-{name}": ours[name] for name in ours})
    assert check(status=0) == [("W_PATCH_UNVERIFIED", "ping")]
    found = [("E_PATCH_ALREADY_APPLIED", "patch-2"), ("E_PATCH_REJECTED", "patch-3")]
    found += [*[("E_PATCH_REJECTED", "patch-4")] * 2, ("W_PATCH_UNVERIFIED", "patch-5")]
    assert check("--distdir", "distdir", status=2) == found
    assert b"unpatched" not in (ports.store / "store.mdb").read_bytes()
    run = build(ports, "patch", status=2)
    assert (run.codes, run.places[3][2]) == ([code for code, _ in found], 6)
    assert "--no-prefix" in run.stderr
    put(ports.delta, {"ports/net/ping/dragonfly/patch-2": None})
    ports.port("net/ping", "do-patch:", "\ttrue")
    assert {code for code, _ in check("--distdir", "distdir", status=0)} == {"W_PATCH_UNVERIFIED"}
    assert texts(built(build(ports, "patch")))["ping-1.0/a.c"] == "1\n"


def test_partly_applied_patches_hard_links_and_index_lines(ports):
    lines = "".join(f"{number}\n" for number in range(20))
    files = {"ping-1.0/a": lines, "ping-1.0/b": "1\n", "ping-1.0/src/c": HardLink("ping-1.0/b")}
    release(ports, {NAME: tar(files)})
    hunks = "@@ -1,3 +1,3 @@\n 0\n-x\n+1\n 2\n@@ -17,3 +17,3 @@\n 16\n-17\n+y\n 18\n"
    ours = {"1": f"--- a\n+++ a\n{hunks}", "2": "Index: src/c\n@@ -1 +1 @@\n-1\n+2\n"}
    put(ports.delta, {f"ports/net/ping/dragonfly/patch-{name}": ours[name] for name in ours})
    run = ports.ask("check", "--patches", "--offline", "--distdir", "distdir", status=2)
    assert (run.codes, "but not all" in run.stderr) == (["E_PATCH_REJECTED"], True)


def test_hooks_on_stages(ports):
    def hook(name, when, stage):
        return f'[[hook]]\nrecipe = "//local:{name}"\n{when} = "net/*"\nstage = "{stage}"'

    release(ports, {NAME: SOURCE})
    put(ports.delta, {"ports/net/ping/dragonfly/patch-a": change("a.c", "early", "ours")})
    ports.workspace(
        "offline = true",
        ports.recipe("get", f"cp {ports.home}/distdir/* ."),
        ports.recipe("early", "echo early >ping-1.0/a.c"),
        ports.recipe("late", "cp ping-1.0/a.c seen"),
        hook("get", "instead_of", "fetch"),
        hook("early", "after", "extract"),
        hook("late", "after", "patch"),
    )
    assert (ports.compose().codes, ports.runs()) == ([], [])
    assert texts(built(build(ports, "patch", "--offline")))["seen"] == "ours\n"
    assert (ports.ask("check", "--patches").codes, ports.runs()) == ([], ["early", "get", "late"])
    ports.recipe("get", f"echo forged >{NAME}")
    assert build(ports, "patch", "--offline", status=2).codes == ["E_CHECKSUM_MISMATCH"]


def test_makesum(ports):
    path = ports.delta / "ports/net/new/newport/distinfo"
    ports.environment |= {"no_proxy": "*"}
    ports.overlay("net/new", "type dport")
    with site(files := {"/new-1.0.tar.gz": SOURCE}) as (url, _):
        put(path.parent, {"Makefile": makefile("new", f"MASTER_SITES= {url}/")})
        assert (ports.ask("makesum", "net/new", "--dry-run").report["written"], path.exists()) == (
            False,
            False,
        )
        for data in (SOURCE, b"rerolled"):
            files["/new-1.0.tar.gz"] = data
            ports.ask("makesum", "net/new")
            stamp, _, sums = path.read_text().partition("\n")
            assert (stamp[:12], sums) == ("TIMESTAMP = ", distinfo({"new-1.0.tar.gz": data}))
        assert ports.ask("makesum", "net/new").report["changes"] == []
    put(path.parent, {"Makefile": makefile("new", "DIST_SUBDIR= new")})
    put(ports.home, {"distdir/new-1.0.tar.gz": "of another port"})
    assert ports.ask("makesum", "net/new", "--offline", "--distdir", "distdir", status=2).codes == [
        "E_FETCH_FAILED"
    ]
    assert "not a dport" in ports.ask("makesum", "net/ping", "--offline", status=1).stderr
