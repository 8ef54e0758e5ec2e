"""A change to our own code voids the results that it could have changed, and no others."""

import ast
import sys
from pathlib import Path

import pytest
from world import PROJECT

from coordinator.app.identity import ENGINE, LAUNCHER
from recipes.families import Family, code_of, read_code
from recipes.targets import KINDS

# What the code in an id imports, though it is in none itself, and why that is safe.
CANNOT_CHANGE_A_RESULT = {
    "coordinator/api": "declares requests; what matters of a command is in its id",
    "coordinator/app/identity.py": "makes the ids, so a change to it changes them",
    "coordinator/runtime/channel.py": "moves bytes",
    "coordinator/runtime/helpers.py": "runs a function elsewhere",
    "coordinator/runtime/processes.py": "starts and ends our own processes",
    "coordinator/runtime/progress.py": "is only displayed",
    "coordinator/runtime/urls.py": "hides passwords in messages",
    "protocol/__init__.py": "is empty",
    "protocol/codes.py": "only names errors and warnings",
    "protocol/diagnostics.py": "words failures, which are not reused",
    "recipes": "is in the id of the built-in recipes, which alone use it",
    "store/__init__.py": "only gathers names",
    "store/damage.py": "declares exceptions",
    "store/database.py": "gives back the bytes that were put, or none",
    "store/recent.py": "gives back the values that were put, or none",
    "store/usage.py": "decides only what is collected",
}


@pytest.mark.parametrize(
    ("file", "built_in_run", "ours_runs"),
    [
        ("coordinator/engine/resolve.py", True, True),
        ("coordinator/snapshots/snapshot.py", True, True),
        ("store/trees.py", True, True),
        ("coordinator/user_recipes/box.py", False, True),
        ("recipes/compose/port.py", True, False),
        ("coordinator/cli/terminal.py", False, False),
    ],
)
def test_an_edit_runs_again_only_what_it_can_change(plain_world, file, built_in_run, ours_runs):
    world = plain_world
    world.workspace(world.recipe("ours", ""))
    copy = world.other_release()
    build = ("build", "--json", "net/ping", "//local:ours")
    assert (world.run(*build, env=copy).work["recomposed"], world.runs()) == (
        ["net/ping"],
        ["ours"],
    )
    with open(world.home / "code" / file, "a") as source:
        source.write("MENDED = True\n")
    recomposed = world.run(*build, env=copy).work["recomposed"]
    assert (bool(recomposed), bool(world.runs())) == (built_in_run, ours_runs)


def sources(names):
    paths = [PROJECT / name for name in names]
    return {file for path in paths for file in (path.rglob("*.py") if path.is_dir() else [path])}


def imported_by(file):
    """The files of ours that it imports, wherever in it the statement is."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                path = PROJECT.joinpath(*f"{getattr(node, 'module', '')}.{alias.name}".split("."))
                files = (
                    candidate
                    for place in (path, path.parent)
                    for candidate in (place.with_suffix(".py"), place / "__init__.py")
                )
                if found := next(filter(Path.is_file, files), None):
                    yield found


def test_all_that_an_id_s_code_imports_is_in_that_id_or_cannot_change_a_result():
    for names in (ENGINE, ENGINE + LAUNCHER):
        covered = sources(names)
        imported = {found for file in covered for found in imported_by(file)}
        assert imported & covered
        assert imported - covered - sources(CANNOT_CHANGE_A_RESULT) == set()


def test_a_family_s_id_covers_its_recipes_and_all_that_they_import():
    dispatch = sources(
        f"recipes/{name}.py" for name in ("__init__", "families", "targets", "worker")
    )
    covered = {family: sources(code_of(family, read_code())) for family in Family}
    for kind in KINDS:
        recipe = kind.recipe()
        for function in (recipe.func, *recipe.args) if hasattr(recipe, "func") else [recipe]:
            assert Path(sys.modules[function.__module__].__file__) in covered[kind.family]
    for files in covered.values():
        modules = {file for file in files - dispatch if file.suffix == ".py"}
        imported = {found for file in modules for found in imported_by(file)}
        assert imported - files == {PROJECT / "protocol/codes.py"}
        assert PROJECT / "recipes/policy.toml" in files
    assert PROJECT / "recipes/work/stand_in.sh" in covered[Family.BUILD]


def test_an_edit_of_a_recipe_voids_only_the_families_that_use_it(ports):
    def work_after(file):
        with open(ports.home / "code" / file, "a") as source:
            source.write("MENDED = True\n")
        works = [ports.ask(command, env=copy).work for command in ("check", "index")]
        return [
            (bool(w["recomposed"]), bool(w["evaluated"]), bool(w["recipes_run"])) for w in works
        ]

    ports.slave("devel/slave", "devel/lib", "PKGNAMESUFFIX= -s")
    copy, nothing = ports.other_release(), (False, False, False)
    assert work_after("recipes/ops/apply.py") == [(True, True, True)] * 2
    assert work_after("protocol/codes.py") == [nothing, nothing]
    assert work_after("recipes/check/lints.py") == [(False, False, True), nothing]
    assert work_after("recipes/check/claims.py") == [(False, True, True), nothing]
    assert work_after("recipes/bmake/run.py") == [(False, True, True)] * 2


def test_forcing_an_evaluation_that_varies_voids_no_other(ports):
    def index(*flags):
        run = ports.ask("index", "--output", "INDEX", *flags)
        return (ports.home / "INDEX").read_text(), run.work["evaluated"], run.work["recomposed"]

    remote = "--remote-cache", "remote"
    ports.port("net/ping", "COMMENT!= od -An -N8 -tx8 /dev/urandom")
    old, chosen = index(*remote)[0], ports.show("net/ping", "COMMENT", "WRKDIR")
    ports.ask("build", "net/ping:eval", "--force", "net/ping:eval", *remote)
    (comment,) = ports.show("net/ping", "COMMENT")
    assert ports.show("net/ping", "COMMENT", "WRKDIR") != chosen
    for flags in (remote, (*remote, "--store", "other")):
        text, *work = index(*flags)
        assert (comment in old, comment in text, work) == (False, True, [[], []])
