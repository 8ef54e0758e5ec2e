"""`dports graph`."""

from collections.abc import Iterator

import click

from coordinator import api
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.commands.explain import name_of
from coordinator.cli.completion import complete_label
from coordinator.cli.options import fetches
from coordinator.cli.submit import answer_to
from coordinator.cli.terminal import print_result, refusals_as_json


@click.command(short_help="Print a target's inputs, and those of the targets below it.")
@click.argument("label", required=False, shell_complete=complete_label)
@click.option("--format", "form", type=click.Choice(["text", "json", "dot"]), default="text")
@click.option("--depth", type=click.IntRange(0), metavar="N", help="Stop N needs below LABEL.")
@fetches
@builds
def graph(shared: BuildOptions, label: str | None, form: str, depth: int | None) -> int:
    """Print LABEL and each target that it needs, with what each reads, in the order of their names.

    Stale recipes are run to find out, but are not recorded. For a picture, pipe --format dot to
    Graphviz's `dot -Tsvg`.
    """
    with refusals_as_json(form == "json" and not shared.as_json):
        found = answer_to(shared, api.Graph(shared.setup, shared.label(label), depth))
    lines = _dot(found) if form == "dot" else _text(found)
    print_result(shared.as_json or form == "json", found, lines)
    return 0


def _text(found: api.TargetGraph) -> Iterator[str]:
    for target in found.targets:
        yield target.label + (" (fails)" if target.failed else "")
        yield from (f"  reads {name_of(read)}" for read in target.reads)
        yield from (f"  needs {needed}" for needed in target.needs)


def _dot(found: api.TargetGraph) -> Iterator[str]:
    yield "digraph dports {\n  rankdir=LR;\n  node [shape=plaintext];"
    for target in found.targets:
        name = _quoted(target.label)
        yield f"  {name} [shape=box{', color=red' if target.failed else ''}];"
        yield from (f"  {name} -> {_quoted(needed)};" for needed in target.needs)
        for read in target.reads:
            yield f"  {name} -> {_quoted(name_of(read))} [style=dashed];"
    yield "}"


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
