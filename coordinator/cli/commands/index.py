"""`dports index`."""

import os
import sys

import click

from coordinator import api
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.options import SHARD
from coordinator.cli.submit import answer_to, status_of
from coordinator.cli.terminal import count, print_json, print_note, write
from protocol.diagnostics import Code, Problem, show


@click.command(short_help="Write the tree's INDEX file.")
@click.option(
    "--output",
    metavar="FILE",
    help="A directory gets INDEX in it; - is stdout. Default: the workspace's output, or stdout.",
)
@SHARD
@builds
def index(shared: BuildOptions, output: str | None, shard: str | None) -> int:
    """Write the INDEX that `make index` would. Only ports that have changed are evaluated again.

    A port that cannot be evaluated is reported and left out, and the exit status is 2. A shard only
    evaluates its ports, and writes no INDEX.
    """
    branch = shared.required_branch()
    if shard is not None:
        return _evaluate_shard(shared.with_shard(shard), branch)
    place = os.fsencode(output) if output else shared.settings.output(branch)
    path = _index_path(place, is_tree=not output)
    answer = answer_to(shared, api.Index(shared.setup, branch))
    result = answer.result
    if not (result.packages or result.ok):  # an empty INDEX is of less use than an old one
        path = None
    if path:
        from coordinator.output.user_files import replace_file  # it loads the store, which is slow

        result.path = show(path)
        result.work.files_written = int(replace_file(path, answer.text))
    if shared.as_json:
        print_json(result)
        return status_of(result)
    if not path:
        write(sys.stdout, answer.text)
    where = f" in {result.path}" if path else ""
    evaluated = count(len(result.work.evaluated), "port")
    print_note(f"indexed {count(result.packages, 'package')}{where}; evaluated {evaluated}")
    return status_of(result)


def _evaluate_shard(shared: BuildOptions, branch: str) -> int:
    result = answer_to(shared, api.Index(shared.setup, branch)).result
    if shared.as_json:
        print_json(result)
    else:
        evaluated = count(len(result.work.evaluated), "port")
        print_note(f"this shard has {count(result.packages, 'package')}; evaluated {evaluated}")
        print_note("a run with no --shard writes the INDEX")
    return status_of(result)


def _index_path(place: bytes | None, is_tree: bool) -> bytes | None:
    """Return the file to write, or None for stdout. `is_tree` says that `place` is the output."""
    if not place or place == b"-":
        return None
    path = os.path.join(place, b"INDEX") if is_tree or os.path.isdir(place) else place
    if not os.path.isdir(folder := os.path.dirname(path) or b"."):
        remedy = "compose the tree first, or give --output" if is_tree else "check --output"
        raise Problem(Code.E_IO, f"there is no directory {show(folder)}", remedy)
    return path
