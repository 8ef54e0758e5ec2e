"""`dports edit`, and how it and `save` find a work directory."""

import os
import sys
from collections.abc import Iterator

import click
import msgspec

from coordinator import api
from coordinator.cli import options
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.completion import complete_label
from coordinator.cli.proposals import repair_lines
from coordinator.cli.reports.summary import listed
from coordinator.cli.submit import answer_to
from coordinator.cli.terminal import count, fitted, print_json, print_lines, write
from coordinator.workspace.work_directories import Opening, enclosing, folder_of, read_record
from protocol.diagnostics import Code, Problem, show
from protocol.labels import Label

SOURCES = click.option(
    "--sources", is_flag=True, help="The port's patched sources, for its dragonfly/ patches."
)


def work_directory(
    shared: BuildOptions, origin: str | None, sources: bool
) -> tuple[Label, bool, bytes]:
    """Return the target that the arguments name, whether they mean its sources, and the folder."""
    label = shared.editable(origin)
    inside = enclosing(os.path.realpath(os.fsencode(origin or ".")))
    if inside and (origin is None or os.path.lexists(origin)) and inside.label == label:
        sources |= inside.sources
    if sources and b"/" not in label.path:
        raise Problem(
            Code.E_USAGE, f"{show(label.path)} is no port, and has no sources", "drop --sources"
        )
    label = label if sources else Label(label.path, branch=label.branch)
    return (
        label,
        sources,
        folder_of(shared.settings["edit_root"], shared.setup.delta_root, label, sources),
    )


@click.command(short_help="Give a port a work directory, in which to mend or change it.")
@click.argument("origin", required=False, shell_complete=complete_label)
@SOURCES
@click.option("--merge", is_flag=True, help="Carry unsaved edits over to the port as it is now.")
@click.option(
    "--discard", is_flag=True, help="Start afresh. Unsaved edits go to saved/ in the store."
)
@options.EARLIER
@options.EDIT_ROOT
@options.fetches
@builds
def edit(
    shared: BuildOptions,
    origin: str | None,
    sources: bool,
    merge: bool,
    discard: bool,
    earlier: str | None,
) -> int:
    """Print the path of a directory that has ORIGIN composed as far as it goes. Edit the files
    there, and then run `dports save`. ORIGIN may also be Mk, or another folder of special/.

    What did not apply stands between conflict markers. Unsaved edits are never overwritten.
    """
    if merge and discard:
        raise Problem(Code.E_USAGE, "--merge and --discard were both given", "choose one")
    label, sources, folder = work_directory(shared, origin, sources)
    settings, record = shared.settings, read_record(folder)
    earlier = earlier or (record.opening.earlier if record and not discard else None)
    opening = Opening(
        label, sources, earlier, settings.file.path if settings.file else None, settings.to_recall()
    )
    unsaved: api.Unsaved = "merge" if merge else "discard" if discard else "keep"
    request = api.OpenWork(
        shared.setup, label.branch, folder, msgspec.msgpack.encode(opening), unsaved
    )
    answer = answer_to(shared, request)
    opened = answer.result
    if shared.as_json:
        print_json(opened)
    else:
        is_default = label.branch == shared.branch and not settings.is_flag("default_target")
        name = opened.origin + ("" if is_default else label.branch)
        print_lines(_account(opened, name, " --sources" if sources else ""), sys.stderr)
        write(sys.stdout, answer.text + b"\n")
    return 0


def _account(opened: api.Opened, name: str, flag: str) -> Iterator[str]:
    if opened.repairs:
        yield from ["Mended in the directory:", *list(repair_lines(opened.repairs))[1:]]
    if opened.unsaved:
        yield f"Your unsaved edits are kept, in {listed(opened.unsaved, 'file')}"
    if opened.conflicts:
        yield f"{count(len(opened.conflicts), 'conflict')} to settle:"
    for each in opened.conflicts:
        step = (each.step_path or "").partition(f"{opened.origin}/")[2]
        step += f":{each.step_line}" if each.step_line else ""
        yield fitted(f"  {each.path}:{each.line}: {step and f'{step}: '}{each.why}")
    if opened.is_mendable and opened.conflicts:
        patches = " --patches" if flag else ""
        yield f"`dports rebase {name}{patches} --write` may settle all of this."
    yield f"Edit the files, and then run `dports save {name}{flag}`."
