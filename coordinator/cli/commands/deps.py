"""`dports deps`, and what `rdeps` shares with it."""

from collections.abc import Callable

import click

from coordinator import api
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.completion import complete_label
from coordinator.cli.submit import answer_to, status_of
from coordinator.cli.terminal import print_result
from recipes.keys import DEPENDENCY_KINDS


def deps_command(name: str, reverse: bool, summary: str, text: str) -> Callable[..., int]:
    """Return the command `deps` or, with `reverse`, `rdeps`."""

    @click.command(name, short_help=summary, help=text)
    @click.argument("origins", metavar="[ORIGIN]...", nargs=-1, shell_complete=complete_label)
    @click.option(
        "--kind",
        "kinds",
        type=click.Choice(DEPENDENCY_KINDS),
        multiple=True,
        help="Follow only this kind. May be repeated. Default: all but test.",
    )
    @click.option("--recursive", "-r", is_flag=True, help="And theirs, to the end.")
    @builds
    def command(
        shared: BuildOptions, origins: tuple[str, ...], kinds: tuple[str, ...], recursive: bool
    ) -> int:
        ports = list(map(shared.port, origins or [None]))
        branch = shared.one_branch(ports)
        request = api.Deps(shared.setup, branch, ports, list(kinds), recursive, reverse)
        found = answer_to(shared, request)
        lines = (",".join(filter(None, (row.origin, row.flavor))) for row in found.ports)
        print_result(shared.as_json, found, lines)
        return status_of(found)

    return command


deps = deps_command(
    "deps",
    False,
    "List the ports that a port needs.",
    "List the ports that ORIGIN needs, each after those that it needs itself.",
)
