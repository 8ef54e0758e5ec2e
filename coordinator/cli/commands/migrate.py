"""`dports migrate`."""

import click

from coordinator import api
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.completion import complete_label
from coordinator.cli.proposals import (
    WRITE,
    carry_out,
    outcome,
    print_proposal,
    propose,
    repair_lines,
)
from coordinator.cli.submit import status_of
from coordinator.workspace.keys import absolute
from protocol.diagnostics import Code, Problem, show
from protocol.labels import parse_branch


@click.group(short_help="Write overlays: from legacy ones, from edits, for a new quarter.")
def migrate() -> None:
    """Each command prints a diff of the overlay root, and makes the changes only with --write."""


@migrate.command(short_help="Turn legacy overlays into overlay.dops.")
@click.argument("origins", metavar="[ORIGIN]...", nargs=-1, shell_complete=complete_label)
@WRITE
@builds
def convert(shared: BuildOptions, origins: tuple[str, ...], writes: bool) -> int:
    """Convert the legacy overlays of these origins or categories (category/...), or all of them.

    One is converted only if bmake sees the same variables and recipes before and after, in each
    flavor and slave, and the other files are equal. The exit status is 2 if a named port is left.
    """
    labels = shared.subjects(origins)
    request = api.Convert(shared.setup, shared.one_branch(labels), labels)
    result = propose(shared, request, writes, "converted")
    named = {show(label.path) for label in labels}
    return 2 if any(each.origin in named for each in result.declined) else status_of(result)


@migrate.command(short_help="Find the ops that make an edit of yours.")
@click.argument("origin", shell_complete=complete_label)
@click.argument("folder", metavar="DIR", type=click.Path(exists=True, file_okay=False))
@click.option(
    "--respace",
    is_flag=True,
    help="Prefer `mk` ops, though they change the spacing of a Makefile's lines.",
)
@click.option("--scoped", is_flag=True, help="Make the change for this target alone.")
@WRITE
@builds
def suggest(
    shared: BuildOptions, origin: str, folder: str, respace: bool, scoped: bool, writes: bool
) -> int:
    """Add to ORIGIN's overlay the ops that turn the composed port into the edited copy in DIR.

    They are composed first, and must give DIR byte for byte.
    """
    port = shared.port(origin)
    request = api.Suggest(shared.setup, port.branch, port.path, absolute(folder), respace, scoped)
    return status_of(propose(shared, request, writes, "extended"))


@migrate.command(short_help="Give a port a rebased copy of another port's overlay.")
@click.argument("source", metavar="FROM", shell_complete=complete_label)
@click.argument("destination", metavar="TO", shell_complete=complete_label)
@WRITE
@builds
def copy(shared: BuildOptions, source: str, destination: str, writes: bool) -> int:
    """Copy the overlay of FROM for TO, such as a new version of it, and repair what is sure.

    A copy that has a conflict is made too, for `dports edit TO`, and then the exit status is 2.
    """
    shared = shared.with_oracle("ci")
    ports = [shared.port(source), shared.port(destination)]
    request = api.Copy(shared.setup, shared.one_branch(ports), *(port.path for port in ports))
    answer = carry_out(shared, request, writes)
    result, name = answer.result, show(request.destination)
    result.ok &= not result.declined
    account = list(repair_lines(result.repairs))
    for each in result.declined:
        account.append(f"the copy needs `dports edit {name}`, since {each.cause}: {each.detail}")
    if result.ok and not answer.edits:
        account.append(f"{name} needs no overlay, since upstream has all of the changes")
    if any(b"/dragonfly/" in edit.path for edit in answer.edits):
        account.append(f"its source patches are not tried: run `dports rebase {name} --patches`")
    print_proposal(shared, answer, [*account, *outcome(answer, "copied", "--write")])
    return status_of(result)


@migrate.command(short_help="Record `removed_in` for stale overlays.")
@WRITE
@builds
def prune(shared: BuildOptions, writes: bool) -> int:
    """List the target in `removed_in` of each overlay whose port upstream no longer has.

    Nothing is deleted, since other branches may still use it.
    """
    request = api.Prune(shared.setup, shared.required_branch())
    return status_of(propose(shared, request, writes, "pruned"))


@migrate.command(short_help="Give a new quarter its own copy of what is scoped.")
@click.argument("old", metavar="@FROM")
@click.argument("new", metavar="@TO")
@WRITE
@builds
def branch(shared: BuildOptions, old: str, new: str, writes: bool) -> int:
    """Copy the ops, payload, diffs, special/ folders and `removed_in` of @FROM for @TO.

    From @FROM's upstream, both must then compose the tree that @FROM does now.
    """
    request = api.NewQuarter(shared.setup, parse_branch(old), parse_branch(new))
    if request.branch == request.new_branch:
        message = f"both targets are {request.branch}"
        raise Problem(Code.E_USAGE, message, "name the new quarter second")
    return status_of(propose(shared, request, writes, "branched"))
