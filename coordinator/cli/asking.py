"""`dports show`, `deps`, `rdeps` and `index`: what bmake makes of the composed tree."""

import os
import re
import sys
from collections.abc import Callable

import click

from coordinator import api
from coordinator.cli.completion import complete_label
from coordinator.cli.options import Shared, builds
from coordinator.cli.submit import answer_to
from coordinator.cli.terminal import count, print_json, print_lines, write
from protocol import diagnostics
from protocol.diagnostics import Code, Problem
from recipes.evaluating.results import KINDS


def _status(result: api.Result) -> int:
    return 0 if result.ok else 2


@click.command(short_help="Print variables of a composed port, as bmake evaluates them.")
@click.argument("origin", shell_complete=complete_label)
@click.argument("names", metavar="[VAR]...", nargs=-1)
@click.option("--all", "usual", is_flag=True, help="The usual ones, each as NAME=VALUE.")
@builds
def show(shared: Shared, origin: str, names: tuple[str, ...], usual: bool) -> int:
    """Print the value of each VAR on a line, as `make -V` would on DragonFly.

    ORIGIN is category/port, or category/port,flavor. With no VAR, it is as if --all were given.
    """
    if "/" not in origin and any("/" in name for name in names):
        raise Problem(Code.E_USAGE, "the origin is not first", "write `dports show ORIGIN VAR...`")
    port = shared.port(origin)
    if usual and names:
        raise Problem(Code.E_USAGE, "--all and a variable were both given", "choose one")
    for name in (name for name in names if not re.fullmatch(r"[\w.+-]+(:[ -#%-z]+)?", name, re.A)):
        remedy = "write its name, such as PKGNAME, with no $ or braces"
        raise Problem(Code.E_USAGE, f"`{diagnostics.show(name)}` is not a variable", remedy)
    found = answer_to(shared, api.Show(shared.setup, port.branch, port, list(names))).values
    assert found
    if shared.as_json:
        print_json(found)
    elif found.variables:
        values = found.variables
        print_lines([values[name] for name in names] or map("=".join, values.items()))
    return _status(found)


def _command(name: str, reverse: bool, summary: str, text: str) -> Callable[..., int]:
    @click.command(name, short_help=summary, help=text)
    @click.argument(
        "origins", metavar="ORIGIN...", nargs=-1, required=True, shell_complete=complete_label
    )
    @click.option(
        "--kind",
        "kinds",
        type=click.Choice(KINDS),
        multiple=True,
        help="Follow only this kind. May be repeated. Default: all but test.",
    )
    @click.option("--recursive", "-r", is_flag=True, help="And theirs, to the end.")
    @builds
    def command(
        shared: Shared, origins: tuple[str, ...], kinds: tuple[str, ...], recursive: bool
    ) -> int:
        ports = list(map(shared.port, origins))
        target = shared.one_target(ports)
        request = api.Deps(shared.setup, target, ports, list(kinds), recursive, reverse)
        found = answer_to(shared, request).dependencies
        assert found
        if shared.as_json:
            print_json(found)
        else:
            print_lines(",".join(filter(None, (row.origin, row.flavor))) for row in found.ports)
        return _status(found)

    return command


deps = _command(
    "deps",
    False,
    "List the ports that a port needs.",
    "List the ports that ORIGIN needs, each after those that it needs itself.",
)
rdeps = _command(
    "rdeps",
    True,
    "List the ports that need a port.",
    "List the ports that need ORIGIN, in build order. The first use evaluates every port.",
)


@click.command(short_help="Write the tree's INDEX file.")
@click.option(
    "--output",
    metavar="FILE",
    help="A directory gets INDEX in it; - is stdout. Default: the workspace's output, or stdout.",
)
@builds
def index(shared: Shared, output: str | None) -> int:
    """Write the INDEX that `make index` would. Only ports that have changed are evaluated again.

    A port that cannot be evaluated is reported and left out, and the exit status is 2.
    """
    target = shared.required_target()
    path = _index_path(
        os.fsencode(output) if output else shared.settings.output(target), not output
    )
    answer = answer_to(shared, api.Index(shared.setup, target))
    result = answer.indexed
    assert result
    if path:
        from coordinator.sync.editing import replace_file  # it loads the store, which is slow

        result.path = diagnostics.show(path)
        result.work.files_written = int(replace_file(path, answer.text))
    if shared.as_json:
        print_json(result)
        return _status(result)
    if not path:
        write(sys.stdout, answer.text)
    where = f" in {result.path}" * bool(path)
    evaluated = count(len(result.work.evaluated), "port")
    print_lines(
        [f"indexed {count(result.packages, 'package')}{where}; evaluated {evaluated}"], sys.stderr
    )
    return _status(result)


def _index_path(place: bytes | None, is_tree: bool) -> bytes | None:
    if place in (None, b"-") or not place:
        return None
    path = os.path.join(place, b"INDEX") if is_tree or os.path.isdir(place) else place
    if not os.path.isdir(folder := os.path.dirname(path) or b"."):
        remedy = "compose the tree first, or give --output" if is_tree else "check --output"
        raise Problem(Code.E_IO, f"there is no directory {diagnostics.show(folder)}", remedy)
    return path
