"""`dports dsl`: one overlay file, with no store and no tree."""

import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from coordinator import api
from coordinator.cli.display import shown_progress
from coordinator.cli.options import DIRECTORY, JSON, ONCE, ORACLE_PROFILE
from coordinator.cli.terminal import (
    count,
    print_diagnostics,
    print_diff,
    print_json,
    print_lines,
    print_note,
    refusals_as_json,
    write,
)
from protocol.diagnostics import Code, Diagnostic, Problem, show
from protocol.labels import parse_branch

if TYPE_CHECKING:
    from recipes.standalone import Parsed


def _overlay_file(_context: click.Context, _parameter: click.Parameter, path: str) -> str:
    """Return the file that an argument names. An overlay's directory stands for its ops."""
    if not os.path.isdir(path):
        return path
    files = (os.path.join(path, name) for name in ("overlay.dops", "overlay.toml"))
    if (file := next(filter(os.path.lexists, files), None)) is None:
        message = f"{show(path)} is a directory, and has no overlay.dops"
        raise Problem(Code.E_USAGE, message, "name an overlay's file, or its directory")
    return os.path.normpath(file)


FILE: Callable[[Any], Any] = click.argument(
    "file", type=click.Path(readable=False), default=".", callback=_overlay_file
)


@click.group(short_help="Check, compile or try out one overlay file.")
def dsl() -> None:
    """Work with one overlay.dops, or with the [[ops]] of one overlay.toml."""


def _load(file: str, as_json: bool) -> "Parsed":
    from coordinator.app.commands.dsl import load_overlay

    with refusals_as_json(as_json):
        return load_overlay(file, shown_progress)


def _verdict(diagnostics: list[Diagnostic], as_json: bool, **more: object) -> int:
    """Print the diagnostics, and with `as_json` a result that has `more`. Return the status."""
    ok = not any(found.is_error for found in diagnostics)
    print_diagnostics(diagnostics)
    if as_json:
        print_json({"ok": ok, **more, "diagnostics": diagnostics})
    return 0 if ok else 2


@dsl.command()
@FILE
@JSON
def parse(file: str, as_json: bool) -> int:
    """Check FILE's syntax."""
    found = _load(file, as_json).diagnostics
    return _verdict([each for each in found if each.code.startswith("E_PARSE")], as_json)


@dsl.command()
@FILE
@JSON
def check(file: str, as_json: bool) -> int:
    """Check FILE's syntax and meaning."""
    from recipes.standalone import wildcards

    parsed = _load(file, as_json)
    return _verdict([*parsed.diagnostics, *wildcards(file, parsed)], as_json)


@dsl.command()
@FILE
@JSON
@click.option("--toml", "as_toml", is_flag=True, help="Print the IR as an overlay.toml.")
def plan(file: str, as_json: bool, as_toml: bool) -> int:
    """Compile FILE, and print its ops."""
    from recipes.standalone import overlay_to_data, to_toml

    if as_json and as_toml:
        raise Problem(Code.E_USAGE, "--json and --toml were both given", "choose one")
    overlay, positions, diagnostics = _load(file, as_json)
    if any(found.is_error for found in diagnostics):
        return _verdict(diagnostics, as_json)
    if as_toml:
        write(sys.stdout, to_toml(overlay))
    elif not as_json:
        rows = zip(overlay.ops, positions, strict=True)
        print_lines(f"line {at.line:<5}{op.target:<9}{op.kind}" for op, at in rows)
    return _verdict(diagnostics, as_json, **overlay_to_data(overlay))


@dsl.command()
@FILE
@click.option("--port-root", required=True, type=DIRECTORY, metavar="DIR", help="The port to edit.")
@click.option(
    "--target", required=True, metavar="@T", help="Apply the @any ops, then this one's.", **ONCE
)
@click.option("--dry-run", is_flag=True, help="Write nothing.")
@click.option("--diff", is_flag=True, help="Print the changes as a unified diff.")
@click.option("--strict", is_flag=True, help="Stop at the first op that fails.")
@ORACLE_PROFILE
@JSON
def apply(
    file: str, port_root: str, target: str, oracle_profile: api.OracleProfile, **flags: bool
) -> int:
    """Apply FILE's ops to a port's directory: all of them, or none if one fails."""
    from coordinator.app.commands.dsl import apply_ops

    as_json, strict, dry_run = flags["as_json"], flags["strict"], flags["dry_run"]
    with refusals_as_json(as_json):
        trial = apply_ops(file, port_root, target, oracle_profile, strict, dry_run, shown_progress)
    diffs, totals = trial.diffs() if flags["diff"] else [], trial.totals()
    status = _verdict(
        trial.diagnostics,
        as_json,
        context={"port_root": trial.port_name, "target": parse_branch(target), "dry_run": dry_run},
        summary=totals,
        report={**totals, "report_version": api.REPORT_VERSION},
        op_results=trial.results,
        diffs=[diff.to_data() for diff in diffs],
    )
    if not as_json:
        print_diff(b"".join(diff.text for diff in diffs))
        tally = "{applied_ops} applied, {skipped_ops} skipped, {failed_ops} failed".format(**totals)
        files = count(len(trial.edits), "file") + (" would change" if dry_run else " changed")
        print_note(f"ops: {tally}; {files if trial.ok else 'nothing was written'}")
    return status
