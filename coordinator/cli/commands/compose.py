"""`dports compose`."""

import os
import sys
import time
from typing import Any

import click

from coordinator import api
from coordinator.cli import options
from coordinator.cli.building import BuildOptions, builds, not_an_origin
from coordinator.cli.commands.build import FORCE_AND_VERIFY, verify_of
from coordinator.cli.completion import complete_label
from coordinator.cli.display import Display
from coordinator.cli.options import DIRECTORY
from coordinator.cli.reports.summary import for_scripts, one_line, summarise, written
from coordinator.cli.submit import report_to, status_of, submit
from coordinator.cli.terminal import print_json, print_lines, refusal
from coordinator.workspace.keys import absolute
from protocol.diagnostics import Code, Problem, show


@click.command(
    short_help="Compose the whole tree, and bring an output directory up to date.",
    context_settings={"allow_extra_args": True},  # to refuse them with a remedy
)
@click.option("--output", type=DIRECTORY, metavar="DIR", help="Default: the workspace's, or none.")
@click.option(
    "--no-output", is_flag=True, help="Write no tree, though the workspace names a place."
)
@click.option(
    "--origin",
    "origins",
    multiple=True,
    metavar="CATEGORY/PORT",
    shell_complete=complete_label,
    help="Update only this port and the SUBDIR lists. May be repeated.",
)
@click.option(
    "--with-deps", is_flag=True, help="With --origin: add the framework, and all that it needs."
)
@click.option("--dry-run", is_flag=True, help="List what would change, and leave the output alone.")
@options.STRICT
@click.option("--replace-output", is_flag=True, help="Adopt an output that dports did not make.")
@options.PRUNE_STALE
@click.option("--watch", is_flag=True, help="Compose again on each change, until Ctrl-C.")
@options.ALL
@FORCE_AND_VERIFY
@builds
def compose(
    shared: BuildOptions,
    output: str | None,
    no_output: bool,
    origins: tuple[str, ...],
    force: tuple[str, ...],
    watch: bool,
    shows_all: bool,
    **flags: Any,
) -> int:
    """Compose the ports tree of one target, and write what differs to the output directory.

    A port that fails keeps the version that the output has, and the exit status is 2.
    """
    started = time.monotonic()
    if extra := click.get_current_context().args:
        message = f"compose takes only options, and got `{show(extra[0])}`"
        remedy = "name a port with --origin, a branch with --target, a directory with --output"
        raise Problem(Code.E_USAGE, message, remedy)
    branch, settings = shared.required_branch(), shared.settings
    if output == "" or (output and no_output):
        message = "--output and --no-output were both given" if output else "--output is empty"
        raise Problem(Code.E_USAGE, message, "name a directory, or write no tree with --no-output")
    if flags["with_deps"] and not origins:
        raise Problem(Code.E_USAGE, "--with-deps has no port to start from", "add --origin")
    where = absolute(output) if output else None if no_output else settings.output(branch)
    output = output or (os.fsdecode(where) if where else None)
    request = api.Compose(
        shared.setup,
        branch,
        where,
        list(dict.fromkeys(_origin(shared, text) for text in origins)),
        strict=settings["strict"],
        prune_stale_overlays=settings["prune_stale_overlays"],
        force=list(map(shared.label, force)),
        verify=verify_of(flags),
        **flags,
    )
    if watch:
        return _watch(shared, api.WatchCompose(shared.setup, request), output, shows_all)
    report = report_to(shared, request, shows_all)
    report.output_path = output and show(output)
    if shared.as_json:
        print_json(report)
    else:
        print_lines(f"{change.action:<7}{change.path}" for change in report.changes)
        lines = [written(report, held=request.strict and not report.ok)]
        print_lines(summarise(report, time.monotonic() - started, sys.stdout, lines))
        print_lines(for_scripts(report))
    return status_of(report)


def _watch(
    shared: BuildOptions, request: api.WatchCompose, output: str | None, shows_all: bool
) -> int:
    """Print a line for each round. A diagnostic is printed when it appears, not while it stays."""

    def print_round(answer: api.Round) -> None:
        display.finish()
        if answer.report and sys.stderr.isatty() and not shows_all:
            from coordinator.cli.reports.triage import triage

            fresh = [each for each in answer.diagnostics if each not in display.shown]
            print_lines(triage(answer.report, fresh), sys.stderr)
        else:
            display.print_unshown(answer.diagnostics)
        display.shown = set(answer.diagnostics)
        if answer.report:
            answer.report.output_path = output and show(output)
        if shared.as_json:
            print_json(answer.report or refusal(answer.diagnostics), one_line=True)
        else:
            print_lines([one_line(answer, sys.stdout)])

    submit(shared, request, display := Display(shared.spans), print_round)
    return 0


def _origin(shared: BuildOptions, text: str) -> bytes:
    label = shared.port(text)
    if label.flavor or label.branch != shared.branch:
        raise not_an_origin(text, "write --origin category/port, and the branch in --target")
    return label.path
