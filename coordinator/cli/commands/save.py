"""`dports save`."""

import click
import msgspec

from coordinator import api
from coordinator.cli import options
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.commands.edit import SOURCES, work_directory
from coordinator.cli.completion import complete_label
from coordinator.cli.proposals import carry_out, outcome, print_proposal, repair_lines
from coordinator.cli.submit import answer_to, status_of
from coordinator.workspace.work_directories import read_record
from protocol.diagnostics import Code, Problem, show


@click.command(short_help="Write the edits in a work directory into the overlay.")
@click.argument("origin", required=False, shell_complete=complete_label)
@SOURCES
@click.option("--scoped", is_flag=True, help="Make the changes for this target alone.")
@click.option("--dry-run", is_flag=True, help="Only show the diff.")
@options.EDIT_ROOT
@options.fetches
@builds
def save(
    shared: BuildOptions, origin: str | None, sources: bool, scoped: bool, dry_run: bool
) -> int:
    """Change ORIGIN's overlay so that it composes to the directory that `dports edit` gave.

    A diff or an op that failed, or whose lines you changed, is written anew in its place. Other
    changes become `mk` ops where bmake agrees, and otherwise text ops or a diff.
    """
    shared = shared.with_oracle("local")
    label, sources, folder = work_directory(shared, origin, sources)
    if (record := read_record(folder)) is None:
        command = f"dports edit {show(label.path)}{' --sources' if sources else ''}"
        other = "drop --sources" if sources else "add --sources if you edited those"
        message = f"{show(label.path)} has no such work directory for {label.branch}"
        raise Problem(Code.E_USAGE, message, f"get one with `{command}`, or {other}")
    answer = carry_out(
        shared, api.SaveWork(shared.setup, label.branch, folder, scoped), not dry_run
    )
    # The directory is now to be what the new overlay composes.
    if answer.result.written or (answer.is_behind and not dry_run):
        opening = msgspec.msgpack.encode(record.opening)
        update = api.OpenWork(shared.setup, label.branch, folder, opening, saved=answer.files)
        answer_to(shared, update, show_diagnostics=False)
    print_proposal(
        shared, answer, [*repair_lines(answer.result.repairs), *outcome(answer, "saved")]
    )
    return status_of(answer.result)
