"""What a composed tree holds, byte for byte."""

import pytest
from saved_forms import SAVED_FORMS
from world import Executable, Symlink, commit, contents, git, makefile, put, texts


def replacing(name, old, new):
    return f"--- {name}.orig\n+++ {name}\n@@ -1 +1 @@\n-{old}\n+{new}\n"


def test_the_top_of_the_tree(bare_world):
    put(
        bare_world.freebsd,
        {
            **dict.fromkeys(
                ["README", "Makefile", "Mk/bsd.gcc.mk", ".hooks/a/b", "distfiles/a/b"], "x"
            ),
            "Mk/bsd.port.mk": "FreeBSD\n",
            "Tools/lint": Executable("#!/usr/bin/perl -w\n#!/usr/bin/perl\n"),
            "Tools/link": Symlink("lint"),
            "UIDs": "www:80\nnobody:65534\n",
            "GIDs": "www:80\n",
            "MOVED": "#\n# note\n#\tgone\na/b||2012-12-31|Old\n\nc/d|e/f|2013-01-01|New\n",
            "UPDATING": "Intro\n20250301:\n a\n20240301:\n b\n20240228:\n c\n20250101:\n d\n",
            "net/Makefile": "COMMENT= x\n",
            "net/Makefile.inc": "amd64 ${ARCH} amd64\n",
            "net/b/Makefile": "b\n",
            "net/B/distinfo": "no Makefile\n",
            "empty/Makefile.inc": "x",
        },
    )
    put(
        bare_world.delta,
        {
            "special/Mk/diffs/1.diff": replacing("bsd.port.mk", "FreeBSD", "Half"),
            "special/Mk/diffs/2.diff": replacing("bsd.port.mk", "Half", "DragonFly"),
            "special/Mk/replacements/Uses/new.mk": Executable("new\n"),
            "special/Keywords/replacements/a": "upstream has no Keywords",
            "special/treetop/diffs/GIDs.diff": replacing("GIDs", "www:80", "www:81"),
            "special/treetop/replacements/Makefile": "not kept",
            "special/treetop/replacements/NOTICE": "kept\n",
        },
    )
    bare_world.compose()
    assert texts(bare_world.out) == {
        "Makefile": "SUBDIR += net\n",
        "Mk/bsd.port.mk": "DragonFly\n",
        "Mk/Uses/new.mk": "new\n",
        "Tools/lint": "#!/usr/local/bin/perl -w\n#!/usr/bin/perl\n",
        "Tools/link": "lint",
        "UIDs": "www:80\n"
        "avenger:*:60149:60149::0:0:Mail Avenger:/var/spool/avenger:/usr/sbin/nologin\n"
        "cbsd:*:60150:60150::0:0:Cbsd user:/nonexistent:/bin/sh\n"
        "nobody:65534\n",
        "GIDs": "www:81\navenger:*:60149:\ncbsd:*:60150:\n",
        "NOTICE": "kept\n",
        "MOVED": "#\n# note\nc/d|e/f|2013-01-01|New\n",
        "UPDATING": "Intro\n20250301:\n a\n20240301:\n b\n",
        "net/Makefile": "SUBDIR += B\nSUBDIR += b\n",
        "net/Makefile.inc": "amd64 ${ARCH} amd64\n",
        "net/b/Makefile": "b\n",
        "net/B/distinfo": "no Makefile\n",
    }
    odd = {name: kind for name, (kind, _) in contents(bare_world.out).items() if kind != "0o644"}
    assert odd == {"Tools/lint": "0o755", "Mk/Uses/new.mk": "0o755", "Tools/link": "link"}


def test_updating_goes_by_the_commit_date_or_the_config(world):
    put(world.freebsd, {"UPDATING": "20240501:\n20240430:\n20200101:\n"})
    world.compose(env={"TZ": "Pacific/Kiritimati"})
    assert world.read("UPDATING") == "20240501:\n"
    assert world.compose("--config", "date=20250101").work["recomposed"] == []
    assert world.read("UPDATING") == "20240501:\n20240430:\n"


def test_the_rewrite_rules(plain_world):
    lines = {
        "OPTIONS_DEFAULT_amd64": "OPTIONS_DEFAULT_x86_64",
        "OPTIONS_DEFINE_amd64": "OPTIONS_DEFINE_x86_64",
        "BROKEN_amd64 A_ON_amd64 A_OFF_amd64": "BROKEN_x86_64 A_ON_x86_64 A_OFF_x86_64",
        "CFLAGS_amd64+= B_amd64= B_amd64+=": "CFLAGS_x86_64+= B_x86_64= B_amd64+=",
        "${ARCH:Mamd64} ONLY_FOR=amd64": "${ARCH:Mx86_64} ONLY_FOR=amd64",
        "amd64 ${ARCH} amd64": "x86_64 ${ARCH} x86_64",
        "amd64 ${ARCH}": "amd64 ${ARCH}",
        "amd64 a libomp.so:devel/openmp \tb libomp.so.0:devel/openmp": "amd64 a b ",
        "libomp.so:devel/openmpi": "libomp.so:devel/openmpi",
    }
    before, after = ("".join(f"{line}\n" for line in side) for side in (lines, lines.values()))
    reached, spared = ["Makefile", "Makefile.x", "a.common"], ["files/Makefile", "pkg-plist"]
    put(plain_world.freebsd / "net/ping", dict.fromkeys(reached + spared, before))
    put(plain_world.freebsd, {"net/bare/Makefile.x": before})
    plain_world.overlay("devel/tool", 'mk set BROKEN_amd64 "yes"')
    plain_world.compose()
    expected = dict.fromkeys(reached, after) | dict.fromkeys(spared, before)
    assert texts(plain_world.out / "net/ping") == expected
    assert plain_world.read("net/bare/Makefile.x") == before
    assert plain_world.read("devel/tool/Makefile") == makefile("tool", "BROKEN_x86_64= yes")


def test_each_way_of_stating_a_type(plain_world):
    ours = {
        "toml": {"overlay.toml": '[overlay]\ntype = "dport"\n', "STATUS": "MASK\n"},
        "top": {"overlay.toml": 'type = "lock"\n[status]\nignore = "why"\n'},
        "ignored": {"overlay.toml": '[status]\nignore = "why"\n', "STATUS": "PORT\n"},
        "status": {"STATUS": "lock\nLast attempt: 1\n", "Makefile.DragonFly": "unused"},
        "implied": {},
        "port": {"STATUS": "PORT\n"},
        "dops": {"overlay.dops": 'port x/dops\ntype lock\nmk set A "1"\n', "STATUS": "MASK\n"},
        "ops": {"overlay.toml": '[[ops]]\nkind="mk.var.set"\nfile="b"\nname="A"\nvalue="1"\n'},
    }
    for name, files in ours.items():
        put(
            plain_world.freebsd / "x" / name,
            {"Makefile": "upstream\n", **({"b": ""} if name == "ops" else {})},
        )
        put(plain_world.delta / "locked/x" / name, {"Makefile": "locked\n"})
        put(plain_world.delta / "ports/x" / name, {"newport/Makefile": "new\n", **files})
    plain_world.compose()
    found = texts(plain_world.out / "x")
    del found["Makefile"]
    assert found == {
        "toml/Makefile": "new\n",
        "top/Makefile": "locked\n",
        "status/Makefile": "locked\n",
        "implied/Makefile": "new\n",
        "port/Makefile": "upstream\n",
        "dops/Makefile": "locked\nA= 1\n",
        "ops/Makefile": "upstream\n",
        "ops/b": "A= 1\n",
    }


def test_scoped_overlays_on_two_branches_and_one_store(world):
    put(world.freebsd, {"net/legacy/Makefile": "0\n", "net/legacy/files/a": "", "net/legacy/b": ""})
    commit(world.freebsd)
    git(world.freebsd, "branch", "main")
    world.overlay(
        "devel/tool",
        "target @main",
        "mk add A main",
        'text replace-once file dragonfly/both from "main" to "edited"',
        "file materialize dragonfly/read -> files/read",
        "target @any",
        "mk add A any",
        "file copy dragonfly/both -> seen",
    )
    put(
        world.delta,
        {
            "ports/devel/tool/dragonfly/@any/both": "flat\n",
            "ports/devel/tool/dragonfly/read": "read\n",
            "ports/devel/tool/dragonfly/@main/both": "main\n",
            "ports/devel/tool/Makefile.DragonFly": "unused\n",
            "ports/net/legacy/Makefile.DragonFly.@main": "main\n",
            "ports/net/legacy/Makefile.DragonFly.@any": "any\n",
            "ports/net/legacy/dragonfly/@2025Q2/p": "quarter\n",
            "ports/net/legacy/diffs/REMOVE": "files\nabsent\n\nb/below\nb\n",
            "ports/net/legacy/diffs/z.diff": replacing("Makefile", 0, 1),
            "ports/net/legacy/diffs/@main/a.diff": replacing("Makefile", 1, 2),
            "ports/net/ping/overlay.toml": 'removed_in = ["@main"]\n',
            "ports/net/ping/STATUS": "MASK\n",
            "special/Mk/diffs/a.diff": replacing("bsd.port.mk", "OPSYS?= FreeBSD", "flat"),
            "special/Mk/diffs/@main/b.diff": replacing("bsd.port.mk", "OPSYS?= FreeBSD", "main"),
            "special/Mk/replacements/r": "flat\n",
        },
    )
    expected = {
        "@main": {
            "devel/tool/Makefile": makefile("tool", "A= any main"),
            "devel/tool/dragonfly/both": "edited\n",
            "devel/tool/files/read": "read\n",
            "devel/tool/seen": "flat\n",
            "net/legacy/Makefile": "2\n",
            "net/legacy/Makefile.DragonFly": "main\n",
            "net/ping/Makefile": makefile("ping"),
            "Mk/bsd.port.mk": "main\n",
            "Mk/r": "flat\n",
        },
        "@2025Q2": {
            "devel/tool/Makefile": makefile("tool", "A= any"),
            "devel/tool/dragonfly/both": "flat\n",
            "devel/tool/seen": "flat\n",
            "net/legacy/Makefile": "1\n",
            "net/legacy/Makefile.DragonFly": "any\n",
            "net/legacy/dragonfly/p": "quarter\n",
            "Mk/bsd.port.mk": "flat\n",
            "Mk/r": "flat\n",
        },
    }
    runs = []
    for target in [*expected, *expected]:
        runs.append(world.compose(target=target))
        scoped = ("devel/tool/", "net/legacy/", "net/ping/", "Mk/")
        found = {name: text for name, text in texts(world.out).items() if name.startswith(scoped)}
        assert found == expected[target]
    assert runs[1].work["recomposed"] == ["devel/tool", "net/legacy", "net/ping"]
    assert [run.work["recipes_run"] for run in runs[2:]] == [0, 0]
    (row,) = (row for row in runs[1].report["ports"] if row["origin"] == "devel/tool")
    assert (row["total_ops"], row["applied_ops"], row["skipped_ops"]) == (5, 2, 3)


def test_each_fault_of_an_overlay_is_reported_and_the_rest_is_composed(plain_world):
    put(
        plain_world.freebsd, {f"x/{name}/Makefile": "" for name in ("link", "scope", "typo", "ops")}
    )
    put(
        plain_world.delta / "ports/x",
        {
            "dport/STATUS": "DPORT\n",
            "link": Symlink("dport"),
            "lock/STATUS": "LOCK\n",
            "ops/overlay.dops": "port x/y\nmk unset A\nmk unset B on-missing warn\nmk unset C\n",
            "scope/dragonfly/@2025q2/p": "",
            "stale/STATUS": "PORT\n",
            "stray/README": "no overlay",
            "typo/Makefile.Dragonfly": "",
        },
    )
    run = plain_world.compose(status=2)
    assert [(d["path"], d["line"], d["code"]) for d in run.report["diagnostics"]] == [
        ("ports/x/dport/STATUS", None, "E_COMPOSE_DPORT_SOURCE_MISSING"),
        ("ports/x/link", None, "E_COMPOSE_INVALID_OVERLAY_FILE"),
        ("ports/x/lock/STATUS", None, "E_COMPOSE_LOCK_SOURCE_MISSING"),
        ("ports/x/ops/overlay.dops", 1, "W_SEM_PORT_MISMATCH"),
        ("ports/x/ops/overlay.dops", 2, "E_APPLY_MISSING_SUBJECT"),
        ("ports/x/ops/overlay.dops", 3, "W_APPLY_ON_MISSING_WARN"),
        ("ports/x/ops/overlay.dops", 4, "E_APPLY_MISSING_SUBJECT"),
        ("ports/x/scope/dragonfly/@2025q2", None, "E_COMPOSE_INVALID_TARGET_SCOPE"),
        ("ports/x/stale", None, "E_COMPOSE_STALE_OVERLAY"),
        ("ports/x/typo/Makefile.Dragonfly", None, "W_COMPOSE_MISNAMED_FILE"),
    ]
    assert "ports/x/ops/overlay.dops:2:1: error[E_APPLY_MISSING_SUBJECT]: " in run.stderr
    stages = {stage["name"]: stage for stage in run.report["stages"]}
    assert stages["apply_semantic_ops"]["errors"][0].startswith("E_APPLY_MISSING_SUBJECT: x/ops: ")
    assert [name for name in stages if not stages[name]["success"]] == [
        "preflight_validate",
        "apply_semantic_ops",
    ]
    assert plain_world.read("x/Makefile") == "SUBDIR += typo\n"
    assert plain_world.read("devel/lib/Makefile") == makefile("lib", "USES= gmake ssl")


def test_a_stale_overlay_can_be_a_warning(plain_world):
    plain_world.overlay("net/old", "mk add A b")
    plain_world.compose(status=2)
    run = plain_world.compose("--prune-stale-overlays")
    assert (run.codes, run.report["ok"], run.work["recipes_run"]) == (
        ["E_COMPOSE_STALE_OVERLAY"],
        True,
        0,
    )


@pytest.mark.parametrize("save", SAVED_FORMS.values(), ids=list(SAVED_FORMS))
def test_saved_forms_of_the_small_files(plain_world, save):
    files = {
        "devel/lib/overlay.toml": b'removed_in = ["@2025Q2"]\n',
        "devel/tool/STATUS": b"MASK\n",
        "net/ping/diffs/REMOVE": b"a\nb\n",
    }
    put(plain_world.freebsd, {"net/ping/a": "", "net/ping/b": ""})
    put(plain_world.delta / "ports", {name: save(text) for name, text in files.items()})
    assert plain_world.compose().codes == []
    assert plain_world.read("devel/Makefile") == "SUBDIR += lib\n"
    assert plain_world.read("devel/lib/Makefile") == makefile("lib", "USES=\tgmake")
    assert list(texts(plain_world.out / "net/ping")) == ["Makefile"]


def test_odd_file_names(any_world):
    names = ["a b", "new\nline", "-dash", "caf\udce9", "star*", "a:b@c,d", "..."]
    ports = ["-dash", "caf\udce9", "star*", "a@c,d", "..."]  # which a SUBDIR list can hold
    files = {f"net/{port}/{name}": name for port in ports for name in names}
    put(any_world.freebsd, files)
    run = any_world.compose(env={"LC_ALL": "C"})
    assert {name: any_world.read(name) for name in files} == files
    assert {"net/caf\\xe9", "net/star*"} <= set(run.work["recomposed"])
