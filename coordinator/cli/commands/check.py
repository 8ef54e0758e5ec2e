"""`dports check`."""

import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import click
from msgspec import UNSET
from msgspec.structs import replace

from coordinator import api
from coordinator.cli import options
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.completion import complete_label
from coordinator.cli.reports.baseline import read_baseline, refuse_other_file, write_baseline
from coordinator.cli.reports.summary import summarise
from coordinator.cli.submit import answer_to, report_to, status_of
from coordinator.cli.terminal import count, print_json, print_lines, refusals_as_json, write
from protocol.diagnostics import Code, Diagnostic, Problem, did_you_mean, show
from protocol.objects import within
from recipes import keys

_MOST_FIXES = 20  # that are listed on a terminal


def _codes(flag: str, values: Sequence[str]) -> tuple[str, ...]:
    """Return the codes, or starts of codes, in an option's lists."""
    codes = tuple(code.strip().upper() for value in values for code in value.split(","))
    for code in codes:
        if not code or not any(known.startswith(code) for known in Code):
            close = did_you_mean(code.encode(errors="replace"), (known.encode() for known in Code))
            message = f"{flag} names `{show(code)}`, and no code begins so"
            raise Problem(Code.E_USAGE, message, f"{close}write one such as W_LINT_TOO_LATE")
    return codes


def _by_codes(flag: str, text: str) -> Callable[[options.Command], options.Command]:
    return click.option(flag, metavar="CODE,...", multiple=True, help=text)


@click.command(short_help="Report all that is wrong with the overlays, and fix what is sure.")
@click.argument("origins", metavar="[ORIGIN]...", nargs=-1, shell_complete=complete_label)
@click.option(
    "--format", "form", type=click.Choice(["text", "json", "github", "html"]), default="text"
)
@options.ALL
@click.option("--failing", is_flag=True, help="Print only the origins that fail, one to a line.")
@click.option(
    "--changed-since", metavar="REV", help="Only what differs from this commit of the overlays."
)
@click.option(
    "--patches", is_flag=True, help="Also try each dragonfly/ patch on the port's sources."
)
@click.option("--fix", is_flag=True, help="First write the fixes that bmake proves.")
@click.option("--dry-run", is_flag=True, help="With --fix: only show their diff.")
@_by_codes("--select", "Report only these codes, or those that begin so.")
@_by_codes("--ignore", "Leave these codes out.")
@click.option("--baseline", metavar="FILE", help="Leave out the findings that FILE knows.")
@click.option("--write-baseline", metavar="FILE", help="Record the findings in FILE.")
@click.option(
    "--fail-on",
    type=click.Choice(["error", "warning"]),
    help="The least that makes the exit status 2. Default: warning with --baseline, or else error.",
)
@options.SHARD
@options.PRUNE_STALE
@options.fetches
@builds
def check(shared: BuildOptions, origins: tuple[str, ...], form: str, **flags: Any) -> int:
    """Apply the overlays, have bmake evaluate the results, and lint the ops.

    ORIGIN is category/port, category/... for a category, or Mk. With none, all are checked. The
    oracle is on unless --oracle-profile says otherwise. The exit status is 2 if there is an error;
    the workspace's [lint] table can make any warning one.
    """
    started = time.monotonic()
    with refusals_as_json(form == "json" and not shared.as_json):
        _refuse_clashes(shared, form, flags)
        if flags["write_baseline"]:
            refuse_other_file(flags["write_baseline"])
        request = _request(shared.with_shard(flags["shard"]), origins, form, flags)
        fixed = _fix(shared, request, flags["dry_run"], form) if flags["fix"] else None
        if fixed and flags["dry_run"]:
            return status_of(fixed)
        if form in ("github", "html") or flags["failing"] or flags["write_baseline"]:
            report = answer_to(shared, request, show_diagnostics=False)
        else:
            report = report_to(shared, request, flags["shows_all"])
        report.fixed = fixed.repairs if fixed else UNSET
        notes = list(_notes(report, request, flags["write_baseline"]))
    if shared.as_json or form == "json":
        print_json(report)
        return status_of(report)
    if flags["failing"]:
        failing = {e.origin for e in report.diagnostics if e.is_error and e.origin} - {
            *report.stale
        }
        print_lines(sorted(failing if report.left_out else failing.union(report.failed)))
        return status_of(report)
    if form == "github":
        print_lines(_annotation(found, shared.setup.delta_root) for found in report.diagnostics)
    elif form == "html":
        from coordinator.cli.reports.page import page

        write(sys.stdout, page(report))
    stream = sys.stdout if form == "text" else sys.stderr
    print_lines(summarise(report, time.monotonic() - started, stream, notes), stream)
    if form != "text" or flags["shows_all"] or flags["write_baseline"] or not sys.stderr.isatty():
        print_lines(_by_code(report.diagnostics), stream)
    return status_of(report)


def _refuse_clashes(shared: BuildOptions, form: str, flags: dict[str, Any]) -> None:
    shared.require_fetching(flags["patches"])
    for name in ("changed_since", "baseline", "write_baseline"):
        if flags[name] == "":
            what = "a commit of the overlays" if name == "changed_since" else "a file"
            raise Problem(Code.E_USAGE, f"--{name.replace('_', '-')} is empty", f"name {what}")
    if flags["dry_run"] and not flags["fix"]:
        raise Problem(Code.E_USAGE, "only --fix has a dry run", "add --fix, or drop --dry-run")
    if flags["fix"] and flags["shard"]:
        raise Problem(Code.E_USAGE, "--fix cannot be done in shards", "drop --shard")
    if flags["failing"] + (form == "html") + (shared.as_json or form in ("json", "github")) > 1:
        raise Problem(Code.E_USAGE, "more than one format was asked for", "choose one")
    for name in ("changed_since", "baseline", "shard") if flags["write_baseline"] else ():
        if flags[name]:
            flag = "--" + name.replace("_", "-")
            raise Problem(
                Code.E_USAGE, f"with {flag}, the new baseline would lack findings", f"drop {flag}"
            )


def _request(
    shared: BuildOptions, origins: Sequence[str], form: str, flags: dict[str, Any]
) -> api.Check:
    settings, setup, labels = shared.settings, shared.setup, shared.subjects(origins)
    if settings.entries["oracle_profile"].source == "default":
        setup = replace(setup, oracle_profile="local")
    if flags["patches"]:
        setup = replace(setup, config=setup.config | {keys.PATCHES_ON: "on"})
    return api.Check(
        setup,
        shared.one_branch(labels),
        labels,
        os.fsencode(flags["changed_since"]) if flags["changed_since"] else None,
        settings.section("lint"),
        settings["prune_stale_overlays"],
        select=_codes("--select", flags["select"]),
        ignore=_codes("--ignore", flags["ignore"]),
        baseline=read_baseline(flags["baseline"]) if flags["baseline"] else None,
        fails_on_warnings=(flags["fail_on"] or ("warning" if flags["baseline"] else ""))
        == "warning",
        lists_known=bool(flags["write_baseline"]),
        has_details=form == "html",
    )


def _fix(shared: BuildOptions, request: api.Check, dry_run: bool, form: str) -> api.Proposal:
    """Make the fixes, and tell of them. They are always proven, whatever the oracle's profile."""
    from coordinator.cli.proposals import (
        carry_out,
        declined_lines,
        outcome,
        print_proposal,
        repair_lines,
    )

    fix = api.Fix(replace(shared.setup, oracle_profile="ci"), request.branch, request)
    answer = carry_out(shared, fix, not dry_run)
    repairs = answer.result.repairs
    listed = repair_lines(repairs) if len(repairs) <= _MOST_FIXES or not sys.stderr.isatty() else ()
    account = [*listed, *declined_lines(answer.result), *outcome(answer, "fixed")]
    if dry_run:
        print_proposal(shared._replace(as_json=shared.as_json or form == "json"), answer, account)
    else:
        print_lines(account, sys.stderr)
    return answer.result


def _notes(report: api.Report, request: api.Check, path: str | None) -> Iterator[str]:
    """Write the new baseline if one is wanted, and yield the summary's extra lines."""
    if report.shard is not UNSET:
        yield f"  shard       {report.shard}: the ports of the other shards were not checked"
    if report.left_out:
        yield f"  left out    {count(report.left_out, 'finding')}"
    if path and report.known is not UNSET:
        # What was not looked at stays as the old baseline has it.
        old = (
            read_baseline(path)
            if (request.labels or request.select or request.ignore) and os.path.exists(path)
            else []
        )
        tops = [label.path for label in request.labels] or [b""]
        kept = [
            each
            for each in old
            if not any(within(each.origin.encode(), top) for top in tops)
            or not each.code.startswith(request.select or "")
            or each.code.startswith(request.ignore)
        ]
        write_baseline(path, [*(each for each in kept if each not in report.known), *report.known])
        report.ok = True
        yield f"  recorded    {count(len(report.known), 'finding')} in {show(path)}"


def _by_code(diagnostics: list[Diagnostic]) -> Iterator[str]:
    if len(diagnostics) > 5:
        for code, number in Counter(found.code for found in diagnostics).most_common():
            yield f"  {number:>10,}  {code}"


def _annotation(found: Diagnostic, overlays: bytes) -> str:
    """Return a diagnostic as a GitHub Actions annotation.

    GitHub's paths start at its workspace, and it knows only the files that are in it.
    """

    def escaped(text: str, special: str = "") -> str:
        return "".join(f"%{ord(c):02X}" if c in f"%\r\n{special}" else c for c in text)

    fields: dict[str, object] = {"title": found.code}
    if found.path and not found.path.startswith("upstream/"):
        path = os.path.join(show(overlays), found.path)
        top = os.path.realpath(os.environ.get("GITHUB_WORKSPACE") or show(overlays))
        place = {"file": os.path.relpath(path, top), "line": found.line, "col": found.column}
        fields = place | fields
    named = ",".join(f"{key}={escaped(str(value), ':,')}" for key, value in fields.items() if value)
    text = escaped(f"{found.message}\nRemedy: {found.remedy}")
    return f"::{found.severity} {named}::{text}"
