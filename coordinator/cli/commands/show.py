"""`dports show`."""

import re

import click

from coordinator import api
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.completion import complete_label
from coordinator.cli.places import port_here
from coordinator.cli.submit import answer_to, status_of
from coordinator.cli.terminal import print_json, print_lines
from protocol import diagnostics
from protocol.diagnostics import Code, Problem


@click.command(short_help="Print variables of a composed port, as bmake evaluates them.")
@click.argument("origin", required=False, shell_complete=complete_label)
@click.argument("names", metavar="[VAR]...", nargs=-1)
@click.option("--all", "usual", is_flag=True, help="The usual ones, each as NAME=VALUE.")
@builds
def show(shared: BuildOptions, origin: str | None, names: tuple[str, ...], usual: bool) -> int:
    """Print the value of each VAR on a line, as `make -V` would on DragonFly.

    ORIGIN is category/port, or category/port,flavor. With no VAR, it is as if --all were given.
    """
    if origin and origin.isupper() and "/" not in origin and port_here(shared.settings):
        names, origin = (origin, *names), None
    if origin and "/" not in origin and any("/" in name for name in names):
        raise Problem(Code.E_USAGE, "the origin is not first", "write `dports show ORIGIN VAR...`")
    port = shared.port(origin)
    if usual and names:
        raise Problem(Code.E_USAGE, "--all and a variable were both given", "choose one")
    for name in names:
        if not re.fullmatch(r"[\w.+-]+(:[ -#%-z]+)?", name, re.A):
            remedy = "write its name, such as PKGNAME, with no $ or braces"
            raise Problem(Code.E_USAGE, f"`{diagnostics.show(name)}` is not a variable", remedy)
    found = answer_to(shared, api.Show(shared.setup, port.branch, port, list(names)))
    if shared.as_json:
        print_json(found)
    elif found.variables:
        values = found.variables
        print_lines([values[name] for name in names] or map("=".join, values.items()))
    return status_of(found)
