"""`dports build`, and the options that `compose` shares with it."""

import os
import sys
import time
from typing import Any

import click
from msgspec.structs import replace

from coordinator import api
from coordinator.cli import options
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.completion import complete_label
from coordinator.cli.reports.summary import summarise
from coordinator.cli.submit import answer_to, status_of
from coordinator.cli.terminal import print_json, print_lines, write
from protocol.diagnostics import Code, Problem, show

_FORCE = click.option(
    "--force",
    multiple=True,
    metavar="LABEL",
    shell_complete=complete_label,
    help="Run this target's recipe, whatever its traces say. May be repeated.",
)
_VERIFY = click.option(
    "--verify", is_flag=True, help="Run recipes again whose traces hold, and name any that differ."
)
_VERIFY_SAMPLE = click.option(
    "--verify-sample",
    type=click.FloatRange(0, 100, min_open=True),
    metavar="PERCENT",
    help="Verify only this share of them.",
)
_VERIFY_SEED = click.option(
    "--verify-seed", type=click.IntRange(0, 2**32), metavar="N", help="Repeat an earlier sample."
)
FORCE_AND_VERIFY = options.combined(_FORCE, _VERIFY, _VERIFY_SAMPLE, _VERIFY_SEED)


def verify_of(given: dict[str, Any]) -> api.VerifySample | None:
    """Take the --verify options out of `given`, and return the sample that they ask for."""
    wanted, percent, seed = map(given.pop, ("verify", "verify_sample", "verify_seed"))
    if percent is not None:
        return api.VerifySample(percent, int.from_bytes(os.urandom(3)) if seed is None else seed)
    if seed is not None:
        raise Problem(Code.E_USAGE, "--verify-seed has no sample", "add --verify-sample PERCENT")
    return api.VerifySample() if wanted else None


@click.command(short_help="Compose some targets, and print their directories.")
@click.argument("labels", metavar="[LABEL]...", nargs=-1, shell_complete=complete_label)
@click.option("--verbose", "-v", is_flag=True, help="Show the log of a port's build as it grows.")
@FORCE_AND_VERIFY
@options.fetches
@builds
def build(
    shared: BuildOptions,
    labels: tuple[str, ...],
    force: tuple[str, ...],
    verbose: bool,
    **flags: Any,
) -> int:
    """Compose each LABEL, and print the path of a directory in the store that holds it.

    \b
    //security/dsniff@2025Q2        one port
    //security/dsniff:plan@2025Q2   what its overlay means on that branch
    //security/dsniff:patch@2025Q2  its patched sources; also :fetch and :extract
    //security/dsniff:stage@2025Q2  what it installs; also :configure and :build
    //security/...@2025Q2           a category
    //...@2025Q2                    the whole tree
    //Mk@2025Q2                     a framework folder
    //local:broken@2025Q2           a recipe of the workspace

    The leading // is optional, and so is @T if there is a --target or a default_target.
    """
    started = time.monotonic()
    wanted = list(map(shared.label, labels or [None]))
    first = shared._replace(branch=shared.branch or wanted[0].branch)
    setup = replace(shared.setup, advice=replace(shared.setup.advice, verbose=verbose))
    request = api.Build(setup, wanted, list(map(first.label, force)), verify_of(flags))
    report = answer_to(shared, request)
    if shared.as_json:
        print_json(report)
    else:
        print_lines(summarise(report, time.monotonic() - started, sys.stderr, []), sys.stderr)
        if any(built.path for built in report.built):  # a failed label keeps its line, empty
            store = shared.settings["store"]  # the report has its odd bytes escaped
            for path in (built.path or "" for built in report.built):
                write(sys.stdout, path.encode().replace(show(store).encode(), store, 1) + b"\n")
    return status_of(report)
