"""Putting a request's report together."""

import os
from collections.abc import Container, Iterable, Sequence
from dataclasses import astuple
from typing import TypeVar

from coordinator import api
from coordinator.app.engine import Page
from coordinator.app.roots import OVERLAY, lock_root
from coordinator.app.session import Session
from coordinator.output.directory import Written
from protocol.diagnostics import Diagnostic, show
from protocol.labels import Label
from protocol.messages import Note
from protocol.objects import TreeId
from recipes import keys
from recipes.compose import Component, components, told_once
from recipes.report import STAGES, Findings, Unit, units_of
from store.traces import Borrowed, Deep, Notes, NotesId
from store.trees import Change

R = TypeVar("R", bound=api.Result)


def gather(
    session: Session, labels: Sequence[Label], built: Sequence[Deep], prune_stale: bool
) -> Findings:
    findings = Findings(session.roots.on(labels[0].branch)[OVERLAY].ignores)
    for branch in dict.fromkeys(label.branch for label in labels):
        mine = {
            label: deep for label, deep in zip(labels, built, strict=True) if label.branch == branch
        }
        notes = [note for deep in mine.values() for note in deep.notes]
        only_planned = {
            label.path
            for label in mine
            if label.product == keys.PLAN and Label(label.path, branch=branch) not in mine
        }
        units, borrowed = _read_on(session, _digest(notes, prune_stale, only_planned), prune_stale)
        findings.add(units)
        unread, seen = [(each.branch or branch, each.page) for each in borrowed], set()
        for on, page in unread:  # it grows
            if (on, page) not in seen:
                seen.add((on, page))
                units, borrowed = _read_on(session, ({}, [page]), prune_stale)
                findings.add_borrowed(units, on if on != branch else "")
                unread += [(each.branch or on, each.page) for each in borrowed]
    if findings.failed and not os.path.isdir(root := lock_root(session.setup)):
        findings.blame_lock_root(root)
    return findings


def _read_on(
    session: Session, page: Page, prune_stale: bool
) -> tuple[dict[bytes, Unit], list[Borrowed]]:
    """The units of a page and of all that it names. It stops where they are borrowed."""
    units, unread = page
    seen = set(unread)
    for name in unread:  # it grows
        if not isinstance(name, Borrowed):
            more, below = _page(session, name, prune_stale)
            both = {path: units[path].joined(unit) for path, unit in more.items() if path in units}
            units.update(more)
            units.update(both)
            unread += [each for each in below if each not in seen]
            seen.update(below)
    return units, sorted((each for each in seen if isinstance(each, Borrowed)), key=astuple)


def _page(session: Session, name: NotesId, prune_stale: bool) -> Page:
    """An origin's notes are always on one page, so after an edit only a few pages are new."""
    page = session.pages.get((name, prune_stale))
    if page is None:
        page = _digest(session.traces.notebook.page(name), prune_stale)
        session.pages.put((name, prune_stale), page, len(page[0]) + len(page[1]) // 8 + 1)
    return page


def _digest(notes: Notes, prune_stale: bool, only_planned: Container[bytes] = ()) -> Page:
    own = [note for note in notes if isinstance(note, Note)]
    names = [note for note in notes if not isinstance(note, Note)]
    return units_of(own, prune_stale, only_planned), names


def make_report(
    session: Session,
    branch: str,
    tree: TreeId | None,
    findings: Findings,
    synced: Sequence[Written],
    warnings: Iterable[Diagnostic],
) -> api.Report:
    upstream, rows = session.roots.upstream(branch), findings.ports
    report = api.Report(
        ok=True,
        target=branch,
        oracle_profile=session.setup.oracle_profile,
        tree=tree.hex() if tree else None,
        upstream=api.Upstream(
            upstream.commit and upstream.commit.id.hex(), upstream.snapshot.dirty
        ),
        work=work_of(session, synced),
        summary=api.Summary(
            port_total=len(rows),
            total_ops=sum(row.total_ops for row in rows),
            applied_ops=sum(row.applied_ops for row in rows),
            skipped_ops=sum(row.skipped_ops for row in rows),
            warnings=0,
            errors=0,
            fallback_patch_count=sum(row.fallback_patch_count for row in rows),
        ),
        stages=[api.StageReport(name, True, [], [], _metadata(name, findings)) for name in STAGES],
        ports=rows,
        diagnostics=[],
        failed=_names(findings.failed),
        stale=[],
        pin=api.Pinned(*upstream.pin) if upstream.pin else None,
    )
    instead = told_once(found for _, found in findings.diagnostics)
    for stage, found in findings.diagnostics:
        if said := instead.get(found, found) if instead else found:
            report.add(said, stage)
    for found in (*warnings, *session.caveats.warnings()):
        report.add(found)
    return report


def _metadata(stage: str, findings: Findings) -> dict[str, object]:
    if stage != "apply_special":
        return {}
    # Every folder has a row, but those that the request did not compose have no patches in it.
    names = map(show, components()) if findings.components else ()
    return {"components": [findings.components.get(name) or Component(name) for name in names]}


def work_of(session: Session, synced: Sequence[Written] = ()) -> api.Work:
    work, evaluated = session.resolver.work, session.tallies[keys.EVALUATED]
    return api.Work(
        recipes_run=len(work.ran),
        deep_hits=work.deep_hits,
        shallow_hits=work.shallow_hits,
        recomposed=_names({run.path for run in work.ran if b"/" in run.path and not run.product}),
        files_written=sum(each.written for each in synced),
        files_removed=sum(each.removed for each in synced),
        evaluated=_names({run.path for run in evaluated}),
        bmake_runs=len(evaluated),
        fetched=_names({run.path for run in session.tallies[keys.FETCHED]}),
        extracted=_names({run.path for run in session.tallies[keys.EXTRACTED]}),
    )


def conclude(session: Session, result: R, diagnostics: Iterable[Diagnostic]) -> R:
    result.diagnostics = in_brief([*diagnostics, *session.caveats.warnings()])
    result.ok = not any(found.is_error for found in result.diagnostics)
    result.work = work_of(session)
    return result


def in_brief(diagnostics: list[Diagnostic]) -> list[Diagnostic]:
    """Without repeats, and with one for all the ports that an overlay blocks."""
    instead = told_once(diagnostics)
    return list(filter(None, (instead.get(each, each) for each in dict.fromkeys(diagnostics))))


def describe_change(change: Change) -> api.FileChange:
    path = show(change.path)
    if change.new is None:
        return api.FileChange("remove", path)
    return api.FileChange("change" if change.old else "add", path)


def _names(paths: Iterable[bytes]) -> list[str]:
    return list(map(show, sorted(paths)))
