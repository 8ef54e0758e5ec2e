"""`dports compose-report`. Its lines and keys are those that users of `dportsv3` know."""

import os
import re
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

import click
import msgspec

from coordinator.cli.options import JSON
from coordinator.cli.terminal import print_result, refusals_as_json
from protocol.diagnostics import Code, Problem, show
from protocol.typed_files import without_marks

_ENTRY = re.compile(r"(?s)(?P<code>[^:]*)(?:: (?P<origin>[^\s:]+)(?=: ))?(?P<message>.*)")
_PATCH = re.compile(r"[^\s(`/]+\.diff")


class _SavedSection(msgspec.Struct):
    errors: list[str] = []
    warnings: list[str] = []


class _SavedPort(msgspec.Struct):
    mode: str = ""


class _SavedDiagnostic(msgspec.Struct):
    code: str
    message: str = ""
    path: str | None = None


class _SavedReport(msgspec.Struct):
    """The fields that our reports share with those of `dportsv3`, and our own diagnostics."""

    ok: bool
    target: str = ""
    output_path: str | None = None
    stages: list[_SavedSection] | None = None
    ports: list[_SavedPort] = []
    diagnostics: list[_SavedDiagnostic] = []


@click.command("compose-report", short_help="Sum up a saved --json report of compose or check.")
@click.argument("file")
@click.option("--top", type=click.IntRange(1), default=10, metavar="N", help="Rows of each kind.")
@JSON
def compose_report(file: str, top: int, as_json: bool) -> int:
    """Count the errors in FILE by code, origin and patch. FILE may be - for stdin."""
    with refusals_as_json(as_json):
        overview = _overview(_load(file), top)
    print_result(as_json, overview, map(show, _text(overview)))
    return 0


def _load(file: str) -> _SavedReport:
    with click.open_file(file, "rb") if file != "-" else sys.stdin.buffer as stream:
        data = stream.read()
    try:
        saved = msgspec.json.decode(without_marks(data), type=_SavedReport)
        if saved.ok and saved.stages is None:
            raise ValueError("it has no `stages`")
        return saved
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        remedy = "save one with `dports compose --json >FILE`"
        raise Problem(Code.E_USAGE, f"{show(file)} is not a report: {error}", remedy) from None


def _overview(saved: _SavedReport, top: int) -> dict[str, Any]:
    # A refusal has diagnostics, but no sections.
    sections = saved.stages or [_SavedSection([found.code for found in saved.diagnostics])]
    errors = [found for each in sections for found in map(_ENTRY.match, each.errors) if found]
    warnings = [found for each in sections for found in map(_ENTRY.match, each.warnings) if found]
    stale = sorted(
        {f["origin"] for f in errors + warnings if "STALE_OVERLAY" in f["code"] and f["origin"]}
    )

    def ranked(key: str, names: list[str]) -> list[dict[str, object]]:
        return [{key: name, "count": number} for name, number in Counter(names).most_common(top)]

    return {
        "ok": saved.ok,
        "target": saved.target,
        "output_path": saved.output_path,
        "top_error_codes": ranked("code", [found["code"] for found in errors]),
        "top_warning_codes": ranked("code", [found["code"] for found in warnings]),
        "top_error_origins": ranked("origin", [f["origin"] for f in errors if f["origin"]]),
        "top_failed_patches": ranked("patch", _failed_patches(saved, errors)),
        "stale": {"count": len(stale), "origins": stale[:top]},
        "mode_counts": dict(sorted(Counter(port.mode for port in saved.ports).items())),
        "hints": ["record stale overlays with `dports migrate prune`"] if stale else [],
    }


def _failed_patches(saved: _SavedReport, errors: list[re.Match[str]]) -> list[str]:
    """Return the patch's name for each error about one. Only our own reports have diagnostics."""
    if not saved.diagnostics:
        return [name for found in errors for name in _PATCH.findall(found["message"])[:1]]
    names: list[str] = []
    for found in (each for each in saved.diagnostics if each.code.startswith("E_")):
        name = os.path.basename(found.path or "")
        is_its_own_place = "PATCH" in found.code and name and not name.startswith("overlay.")
        names += [name] if is_its_own_place else _PATCH.findall(found.message)[:1]
    return names


def _text(overview: dict[str, Any]) -> Iterator[str]:
    verdict, place = "succeeded" if overview["ok"] else "failed", overview["output_path"]
    yield f"Compose report {verdict} for {overview['target']}{f' -> {place}' if place else ''}"
    for key, rows in overview.items():
        if key.startswith("top_") and rows:
            form = "{}={}" if key.endswith("codes") else "{}({})"
            yield f"{key}: {', '.join(form.format(*row.values()) for row in rows)}"
    if overview["stale"]["count"]:
        yield f"stale: count={overview['stale']['count']}"
    if modes := overview["mode_counts"]:
        yield f"modes: {', '.join(f'{mode}={number}' for mode, number in modes.items())}"
    yield from (f"hint: {hint}" for hint in overview["hints"])
