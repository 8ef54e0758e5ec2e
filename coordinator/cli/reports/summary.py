"""Summing up a report as text."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TextIO

from coordinator import api
from coordinator.cli.terminal import count, paint

_NAMED = 5


def summarise(
    report: api.Report, seconds: float, stream: TextIO, delivery: list[str]
) -> Iterator[str]:
    """Yield the lines that sum up a report. `delivery` has those that say where the result went."""
    work, totals = report.work, report.summary
    upstream = (report.upstream.commit or "")[:10] or "a plain directory"
    if report.upstream.dirty:
        upstream += ", with uncommitted changes"
    elif report.pin:
        upstream += ", pinned"
    took = f"{seconds:.2f} s" if seconds < 1 else f"{seconds:.1f} s"
    by = ", by the daemon" if report.daemon else ""
    yield f"{_verdict(report, stream)}: {report.target} in {took}{by} (upstream {upstream})"
    yield f"  recomposed  {listed(work.recomposed, 'port')}"
    reused = count(work.deep_hits + work.shallow_hits, "target")
    yield f"  reused      {reused if work.recipes_run else 'everything'}"
    for action in ("evaluated", "fetched", "extracted", "built"):
        if origins := getattr(work, action):
            yield f"  {action:<12}{listed(origins, 'port')}"
    if checked := report.verified:
        sample = f" ({checked.percent:g}%, --verify-seed {checked.seed})"
        share = sample if checked.percent < 100 else ""
        labels = [each.label for each in checked.different]
        verdict = f"different: {listed(labels, 'target')}" if labels else "all the same"
        yield f"  verified    {count(checked.recipes, 'recipe')}{share}; {verdict}"
    yield from delivery
    if report.failed:
        yield f"  failed      {listed(report.failed, 'unit')}"
    if report.kept:
        yield f"  kept as is  {listed(report.kept, 'unit')}"
    if report.stale:
        yield f"  stale       {listed(report.stale, 'overlay')}"
    if totals.errors or totals.warnings:
        yield f"  reported    {count(totals.errors, 'error')}, {count(totals.warnings, 'warning')}"


def for_scripts(report: api.Report) -> Iterator[str]:
    """Yield the last lines of a compose, in the form that callers of `dportsv3` look for."""
    totals = report.summary
    yield (
        f"summary: ports={totals.port_total} ops={totals.total_ops} applied={totals.applied_ops}"
        f" fallback={totals.fallback_patch_count} errors={totals.errors}"
    )
    for severity in ("error", "warning"):
        codes = Counter(found.code for found in report.diagnostics if found.severity == severity)
        if codes:
            ranked = (f"{code}={number}" for code, number in codes.most_common(_NAMED))
            yield f"top_{severity}_codes: {', '.join(ranked)}"


def written(report: api.Report, held: bool) -> str:
    """Return the line about the output. `held` means that --strict kept it from being written."""
    files = f"{count(report.work.files_written, 'file')}, {report.work.files_removed:,} removed"
    if report.output_path is None:
        return "  written     nothing: there is no output directory"
    if held:
        return f"  written     nothing: --strict leaves {report.output_path} as it is"
    return f"  {'would write' if report.dry_run else 'written':<12}{files}, in {report.output_path}"


def one_line(answer: api.Round, stream: TextIO) -> str:
    """Return the line for one round of `--watch`."""
    report, now = answer.report, time.strftime("%H:%M:%S")
    if report is None:
        return f"{now} {paint('FAILED', 'red', stream)}: nothing was composed"
    work, errors = report.work, report.summary.errors
    parts = [f"recomposed {listed(work.recomposed, 'port')}"]
    if report.output_path:
        verb = "would write" if report.dry_run else "wrote"
        parts += [f"{verb} {count(work.files_written, 'file')}, {work.files_removed:,} removed"]
    if errors:
        parts.append(count(errors, "error"))
    return f"{now} {_verdict(report, stream)} in {answer.seconds:.2f} s: {'; '.join(parts)}"


def _verdict(report: api.Report, stream: TextIO) -> str:
    return paint("ok", "green", stream) if report.ok else paint("FAILED", "red", stream)


def listed(names: Sequence[str], noun: str, most: int = _NAMED) -> str:
    """Return a count of the names, followed by the names if there are at most `most`."""
    if not names:
        return "nothing"
    return count(len(names), noun) + (f": {', '.join(names)}" if len(names) <= most else "")
