"""What has no effect is named: in a port's overlay, and in `special/`."""

import pytest
from world import Symlink, makefile, put

IDLE, UNUSED, MISNAMED = "W_LINT_IDLE_OVERLAY", "W_LINT_UNUSED_FILE", "W_COMPOSE_MISNAMED_FILE"
INVISIBLE = "W_LINT_INVISIBLE_BYTES"
OPS = "port www/p\nmk add A 1\n"

# An overlay's files, and then each finding's code, place and some of its words.
OVERLAYS = {
    "in use": ({"overlay.dops": OPS, "overlay.dops.orig": "", "overlay.old": "", "README": ""}, []),
    "plain": ({"STATUS": "PORT\n", "overlay.toml": 'removed_in = ["@main"]\n'}, []),
    "other targets' ops": (
        {"overlay.dops": "port www/p\ntarget @main,@2025Q1\nmk add A 1\n"},
        [(IDLE, "/overlay.dops", "only for @2025Q1, @main")],
    ),
    "other targets' files": (
        {"Makefile.DragonFly.@main": "", "diffs/@2024Q4/a.diff": ""},
        [(IDLE, "", "only for @2024Q4, @main")],
    ),
    "no ops": ({"overlay.dops": "port www/p\n"}, [(IDLE, "/overlay.dops", "no ops")]),
    "removed": (
        {"overlay.dops": OPS, "overlay.toml": 'removed_in = ["@2025Q2"]\n'},
        [(IDLE, "/overlay.toml", "upstream has the port")],
    ),
    "mask": ({"overlay.dops": f"{OPS}type mask\n"}, [(IDLE, "/overlay.dops", "is a mask")]),
    "misspelt file": ({"overlays.dops": OPS}, [(MISNAMED, "/overlays.dops", "`overlay.dops`")]),
    "misspelt folder": (
        {"Makefile.DragonFly": "", "diff/a.diff": ""},
        [(MISNAMED, "/diff", "`diffs`")],
    ),
    "no known name": ({"STATUS": "PORT\n", "fix.patch": ""}, [(IDLE, "/STATUS", "`fix.patch`")]),
    "newport": (
        {"overlay.dops": OPS, "newport/Makefile": ""},
        [(UNUSED, "/newport/Makefile", "write `type dport`")],
    ),
    "hidden fragment": (
        {"Makefile.DragonFly": "", "Makefile.DragonFly.@2025Q2": ""},
        [(UNUSED, "/Makefile.DragonFly.@2025Q2", "comes first")],
    ),
    "misspelt scope": (
        {"Makefile.DragonFly.2025q2": ""},
        [(MISNAMED, "/Makefile.DragonFly.2025q2", "`Makefile.DragonFly.@2025Q2`")],
    ),
    "too deep": ({"p/overlay.dops": OPS}, [(UNUSED, "/p/overlay.dops", "move it up")]),
    "clean bytes": ({"Makefile.DragonFly": "# a\xa0b\nBROKEN= voil\xe0\n"}, []),
    **{
        name: ({"Makefile.DragonFly": data}, [(INVISIBLE, "/Makefile.DragonFly", name)])
        for name, data in {
            "byte-order mark": "A= 1\n".encode("utf-8-sig"),
            "UTF-16": "A= 1\r\n".encode("utf-16"),
            "CRLF": "A= 1\r\n",
            "no-break space": "B= 1\nA\xa0= 1\n",
        }.items()
    },
}


@pytest.mark.parametrize(("files", "expected"), OVERLAYS.values(), ids=list(OVERLAYS))
def test_check_and_explain_say_what_is_idle(plain_world, files, expected):
    plain_world.port("www/p")
    put(plain_world.delta / "ports/www/p", files)
    found = plain_world.ask("check", "--oracle-profile", "off").report["diagnostics"]
    for each, (code, place, words) in zip(found, expected, strict=True):
        assert (each["code"], each["path"]) == (code, f"ports/www/p{place}")
        assert words in f"{each['message']} {each['remedy']}"
    assert plain_world.ask("explain", "www/p").report["diagnostics"] == found


def test_removed_in_is_right_once_upstream_has_no_such_port(plain_world):
    put(plain_world.delta / "ports/www/p", OVERLAYS["removed"][0])
    assert plain_world.ask("check", "--oracle-profile", "off").codes == []
    plain_world.port("www/p")
    assert plain_world.ask("check", "--oracle-profile", "off").codes == [IDLE]


def test_a_dport_that_moved_buries(plain_world):
    for name in ("gone", "new"):
        put(plain_world.delta, {f"ports/net/{name}/newport/Makefile": makefile(name)})
    run = plain_world.ask("check", "--oracle-profile", "off")
    assert run.places == [("W_LINT_BURIED_BY_MOVED", "net/gone", None)]
    assert "was removed on 2024-02-03" in run.stderr


def test_a_wildcard_that_on_missing_forgives(plain_world):
    plain_world.overlay("net/ping", "file remove files/* on-missing noop")
    run = plain_world.ask("check", "--oracle-profile", "off")
    assert (run.codes, "no wildcards" in run.stderr) == (["W_LINT_NO_EFFECT"], True)
    plain_world.overlay("net/ping", "file remove files/*")
    assert "no wildcards" in plain_world.compose(status=2).stderr


def test_special_gets_the_lints_of_a_port(plain_world):
    def diff(name, *lines):
        return f"--- {name}\n+++ {name}\n@@ -1,3 +1,3 @@\n" + "".join(f"{x}\n" for x in lines)

    world = plain_world
    put(world.freebsd, {f"Mk/{name}": "1\n2\n3\n" for name in "abcde"} | {"UIDs": "a\n"})
    put(
        world.delta / "special",
        {
            "Mk/README": "",
            "Mk/diffs/fuzzy.diff": diff("a", " one", "-2", "+two", " 3"),
            "Mk/diffs/replaced.diff": diff("b", " 1", "-2", "+two", " 3"),
            "Mk/diffs/x.patch": "",
            "Mk/replacements/b": "ours\n",
            "Mk/replacements/e": "1\n2\n3\n",
            "Mk/y.diff": "",
            "Tools/replacements/t": "",
            "mk/diffs/a.diff": "",
            "treetop/diffs/list.diff": "--- /dev/null\n+++ Makefile\n@@ -0,0 +1 @@\n+a\n",
        },
    )
    run = world.ask("check", "--oracle-profile", "off")
    assert [(each["code"], each["path"]) for each in run.report["diagnostics"]] == [
        (UNUSED, "special/Mk/diffs/x.patch"),
        (UNUSED, "special/Mk/y.diff"),
        ("W_LINT_PATCH_FUZZ", "special/Mk/diffs/fuzzy.diff"),
        ("W_LINT_DEAD_OP", "special/Mk/diffs/replaced.diff"),
        ("W_LINT_NO_EFFECT", "special/Mk/replacements/e"),
        (UNUSED, "special/Tools/replacements/t"),
        (UNUSED, "special/mk"),
        (UNUSED, "special/treetop/diffs/list.diff"),
    ]
    assert world.compose().codes == []
    put(world.delta, {"special/Mk": None})
    put(world.delta, {"special/Mk/diffs/taken.diff": diff("c", " 1", "-two", "+2", " 3")})
    put(world.delta, {"special/Mk/diffs/unfit.diff": diff("d", " 1", "-zwei", "+two", " 3")})
    run = world.ask("check", "--oracle-profile", "off", status=2)
    assert run.codes[:3] == [*["E_APPLY_PATCH_FAILED"] * 2, "W_LINT_PATCH_UPSTREAM"]
    assert not any(" op" in each["remedy"] for each in run.report["diagnostics"])


def test_what_special_and_a_category_hold_in_vain(plain_world):
    put(plain_world.freebsd, {"UIDs": "a\n"})
    files = "Mk/diffs/a.diff", "Mk/diffs/@2025Q2/.keep", "treetop/replacements/MOVED"
    put(plain_world.delta / "special", dict.fromkeys(files, "?"))
    put(plain_world.delta, {"ports/net/overlay.dops": OPS})
    run = plain_world.ask("check", "--oracle-profile", "off")
    assert [(each["code"], each["path"]) for each in run.report["diagnostics"]] == [
        (UNUSED, "special/Mk/diffs/@2025Q2/.keep"),
        (IDLE, "special/Mk/diffs"),
        (UNUSED, "ports/net/overlay.dops"),
        (UNUSED, "special/treetop/replacements/MOVED"),
    ]


@pytest.mark.parametrize(
    "path", ["ports/net/ping/dragonfly", "ports/net/ping/diffs/@2025Q2", "special/Mk/diffs"]
)
def test_a_symlink_in_place_of_a_folder_is_an_error(plain_world, path):
    put(plain_world.delta, {path: Symlink("../elsewhere")})
    (found,) = plain_world.compose(status=2).report["diagnostics"]
    assert (found["code"], found["path"]) == ("E_COMPOSE_INVALID_OVERLAY_FILE", path)
