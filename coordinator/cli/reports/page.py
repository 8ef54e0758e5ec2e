"""`check --format html`: a report as one page, which needs no other file and asks for none.

The findings are embedded as JSON, and the page's script shows them only ever as text.
"""

import base64
import hashlib
import re
import shlex
from collections import defaultdict
from pathlib import Path

import msgspec

from coordinator import api
from coordinator.cli.reports import triage
from protocol.diagnostics import FIXABLE, Diagnostic


def page(report: api.Report) -> bytes:
    urgent = triage.blockers(report.diagnostics)
    details = defaultdict[tuple[str, int | None], list[api.Detail]](list)
    for detail in report.details or ():
        details[detail.path, detail.line].append(detail)
    findings = []
    for found in report.diagnostics:
        own = details.pop((found.path or "", found.line), []) if found.is_error else []
        is_stale = found.code is triage.STALE
        rank = 2 if is_stale else 3 if not found.is_error else 1
        row = msgspec.structs.asdict(found) | {
            "rank": 0
            if found.origin in urgent and (rank == 1 or found.code in triage.BLOCKED)
            else rank,
            "cause": triage.CAUSES.get(found.code, ""),
            "command": _command(found, own, report),
            "moved": report.moved.get(found.origin or "") if is_stale else None,
            "details": own,
        }
        findings.append(row)
    data = {"target": report.target, "commit": report.upstream.commit, "ok": report.ok}
    # With no `<`, nothing in the data can end its element or open a comment.
    text = msgspec.json.encode(data | {"findings": findings}).replace(b"<", rb"\u003c")
    template = Path(__file__).with_suffix(".html").read_bytes()
    script = re.findall(rb"(?s)<script>(.*)</script>", template)[0]
    allowed = base64.b64encode(hashlib.sha256(script).digest())
    return template.replace(b"@SCRIPT_HASH@", allowed).replace(b"@DATA@", text)


def _command(found: Diagnostic, details: list[api.Detail], report: api.Report) -> str:
    """Return the command that mends a finding, if there is one."""
    if not found.origin:
        return ""
    origin, target = shlex.quote(found.origin), f"--target {report.target}"
    if found.code is triage.STALE and found.origin not in report.moved:
        return f"dports migrate prune --write {target}"
    if found.code is triage.STALE or (details and details[0].is_mendable):
        return f"dports rebase {origin} --write {target}"
    if found.code in triage.OF_SOURCES:
        return f"dports edit {origin} --sources {target}"
    if found.code in FIXABLE:
        return f"dports check {origin} --fix {target}"
    return f"dports edit {origin} {target}" if found.code.startswith("E_APPLY_") else ""
