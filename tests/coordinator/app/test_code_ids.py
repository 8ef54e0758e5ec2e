"""A change to our own code voids the results that it could have changed, and no others."""

import ast
from pathlib import Path

import pytest
from world import PROJECT

from coordinator.app.identity import ENGINE, LAUNCHER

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
