"""Which files of an overlay's `dragonfly/` are installed, and the ops that `migrate` writes."""

import shutil

from world import put, texts

HOME = "ports/devel/lib"


def payload(world):
    return texts(world.out / "devel/lib/dragonfly")


def test_a_flat_file_is_installed_only_by_an_op(plain_world):
    world = plain_world
    world.overlay(
        "devel/lib",
        "file materialize dragonfly/named -> dragonfly/named",
        "target @main",
        "file materialize dragonfly/later -> dragonfly/later",
    )
    names = "named", "later", "retired", "@any/shared", "@any/own", "@2025Q2/own", "@main/other"
    put(world.delta / HOME / "dragonfly", {name: name for name in names})
    run = world.compose()
    installed = {"named": "named", "shared": "@any/shared", "own": "@2025Q2/own"}
    assert payload(world) == installed
    (warning,) = run.report["diagnostics"]
    assert (warning["code"], warning["path"]) == (
        "W_COMPOSE_UNUSED_PAYLOAD",
        f"{HOME}/dragonfly/retired",
    )
    for remedy in ("`file materialize dragonfly/retired -> dragonfly/retired`", "@any", "delete"):
        assert remedy in warning["remedy"]
    assert world.ask("check", "--oracle-profile", "off").report["diagnostics"] == [warning]

    world.workspace("[policy]", "flat_payload = true")
    assert (world.compose().codes, payload(world)) == ([], installed | {"retired": "retired"})


def test_a_legacy_overlay_s_lanes_go_from_the_general_to_the_particular(plain_world):
    world, lanes = plain_world, ("", "@any/", "@2025Q2/")
    put(world.delta / HOME, {"overlay.dops": None})
    for number, lane in enumerate(lanes):
        diff = f"--- dragonfly/n\n+++ dragonfly/n\n@@ -1 +1 @@\n-{number}\n+{number + 1}\n"
        put(world.delta / HOME, {f"diffs/{lane}{9 - number}.diff": diff})
        put(world.delta / HOME, {f"dragonfly/{lane}{name}": lane for name in "abc"[number:]})
    put(world.delta / HOME, {"dragonfly/n": "0\n"})
    assert world.compose().codes == []
    assert payload(world) == {"a": "", "b": "@any/", "c": "@2025Q2/", "n": "3\n"}


def test_convert_names_each_patch(ports):
    files = {"dragonfly/a b": "1", "dragonfly/c": "shadowed", "dragonfly/@any/c": "2"}
    put(ports.delta / HOME, {"overlay.dops": None, **files})
    before = ports.compose().report["tree"]
    ports.ask("migrate", "convert", "--write")
    assert texts(ports.delta / HOME)["overlay.dops"].splitlines()[2:] == [
        'file materialize "dragonfly/a b" -> "dragonfly/a b"'
    ]
    assert ports.compose().report["tree"] == before


def test_suggest_names_each_patch_and_spares_a_retired_one(plain_world):
    def suggest(edits):
        world.compose()
        shutil.rmtree(world.home / "copy", ignore_errors=True)
        put(shutil.copytree(world.out / "devel/lib", world.home / "copy") / "dragonfly", edits)
        world.ask("migrate", "suggest", "devel/lib", "copy", "--write")
        world.compose()
        assert payload(world) == texts(world.home / "copy/dragonfly")
        return texts(world.delta / HOME)

    world = plain_world
    put(world.delta / HOME, {"overlay.dops": None, "dragonfly/a": "1", "dragonfly/@any/b": "1"})
    dops = "port devel/lib\n" + "".join(
        f"file materialize dragonfly/{name} -> dragonfly/{name}\n" for name in "ac"
    )
    expected = {"dragonfly/a": "2", "dragonfly/@any/b": "2", "dragonfly/c": "2"}
    assert suggest(dict.fromkeys("abc", "2")) == expected | {"overlay.dops": dops}
    put(world.delta / HOME, {"dragonfly/d": "retired"})
    assert suggest({"d": "new"}) == expected | {
        "dragonfly/d": "retired",
        "dragonfly/d-2": "new",
        "overlay.dops": dops + "file materialize dragonfly/d-2 -> dragonfly/d\n",
    }


def test_a_file_is_not_called_unused_while_its_op_cannot_be_read(plain_world):
    plain_world.overlay("devel/lib", "file materialise dragonfly/a -> dragonfly/a")
    put(plain_world.delta / HOME, {"dragonfly/a": ""})
    assert plain_world.compose(status=2).codes == ["E_PARSE_UNEXPECTED_TOKEN"]
