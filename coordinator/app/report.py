"""Putting a request's report together."""

import os
from collections.abc import Container, Iterable, Sequence
from dataclasses import astuple
from typing import TypeVar

from coordinator import api
from coordinator.app.engine import ParsedNotes
from coordinator.app.roots import OVERLAY, lock_root
from coordinator.app.session import Session
from coordinator.output.directory import Written
from protocol.diagnostics import Diagnostic, show
from protocol.labels import Label
from protocol.messages import Note
from protocol.objects import TreeId
from recipes import keys
from recipes.compose import (
    MOVED,
    UPSTREAM,
    Component,
    components,
    merge_blocked,
    moved_entries,
    successor,
)
from recipes.report import SECTIONS, Findings, Unit, units_of
from store.traces import Borrowed, Deep, Notes, NotesId
from store.trees import Change

R = TypeVar("R", bound=api.Result)


def gather(
    session: Session, labels: Sequence[Label], built: Sequence[Deep], prune_stale: bool = False
) -> Findings:
    """Collect what the notes of these results say. With `prune_stale`, stale overlays only warn."""
    findings = Findings(session.roots.on(labels[0].branch)[OVERLAY].ignores)
    for branch in dict.fromkeys(label.branch for label in labels):
        pairs = zip(labels, built, strict=True)
        mine = {label: deep for label, deep in pairs if label.branch == branch}
        notes = [note for deep in mine.values() for note in deep.notes]
        only_planned = {
            label.path
            for label in mine
            if label.product == keys.PLAN and Label(label.path, branch=branch) not in mine
        }
        units, borrowed = _expand(session, _parse(notes, prune_stale, only_planned), prune_stale)
        findings.add(units)
        unread, seen = [(each.branch or branch, each.page) for each in borrowed], set()
        for on, name in unread:  # the loop appends to this list
            if (on, name) not in seen:
                seen.add((on, name))
                units, borrowed = _expand(session, ({}, [name]), prune_stale)
                findings.add_borrowed(units, on if on != branch else "")
                unread += [(each.branch or on, each.page) for each in borrowed]
    if findings.failed and not os.path.isdir(root := lock_root(session.setup)):
        findings.blame_lock_root(root)
    return findings


def diagnostics_of(session: Session, labels: list[Label], built: list[Deep]) -> list[Diagnostic]:
    """Return the diagnostics of these results, in which a stale overlay is only a warning."""
    return [found for _, found in gather(session, labels, built, prune_stale=True).diagnostics]


def _expand(
    session: Session, parsed: ParsedNotes, prune_stale: bool
) -> tuple[dict[bytes, Unit], list[Borrowed]]:
    """Return the units of a list of notes, and of all the lists below it.

    Borrowed lists are not followed, but returned beside the units.
    """
    units, unread = parsed
    seen = set(unread)
    for name in unread:  # the loop appends to this list
        if not isinstance(name, Borrowed):
            more, below = _load(session, name, prune_stale)
            both = {path: units[path].joined(unit) for path, unit in more.items() if path in units}
            units.update(more)
            units.update(both)
            unread += [each for each in below if each not in seen]
            seen.update(below)
    return units, sorted((each for each in seen if isinstance(each, Borrowed)), key=astuple)


def _load(session: Session, name: NotesId, prune_stale: bool) -> ParsedNotes:
    """Return a stored list of notes, from the cache if possible.

    An origin's notes are always in one list, so after an edit only a few lists are new.
    """
    parsed = session.parsed_notes.get((name, prune_stale))
    if parsed is None:
        units, below = parsed = _parse(session.traces.notebook.read(name), prune_stale)
        session.parsed_notes.put((name, prune_stale), parsed, len(units) + len(below) // 8 + 1)
    return parsed


def _parse(notes: Notes, prune_stale: bool, only_planned: Container[bytes] = ()) -> ParsedNotes:
    own = [note for note in notes if isinstance(note, Note)]
    names = [note for note in notes if not isinstance(note, Note)]
    return units_of(own, prune_stale, only_planned), names


def make_report(
    session: Session,
    branch: str,
    tree: TreeId | None,
    findings: Findings,
    written: Sequence[Written],
    warnings: Iterable[Diagnostic],
) -> api.Report:
    """Return the report of a request that composed `tree`, and did the writes in `written`."""
    upstream, rows = session.roots.upstream(branch), findings.ports
    commit = upstream.commit
    report = api.Report(
        target=branch,
        oracle_profile=session.setup.oracle_profile,
        tree=tree.hex() if tree else None,
        upstream=api.Upstream(commit and commit.id.hex(), upstream.snapshot.dirty),
        work=work_of(session, written),
        summary=api.Summary(
            port_total=len(rows),
            total_ops=sum(row.total_ops for row in rows),
            applied_ops=sum(row.applied_ops for row in rows),
            skipped_ops=sum(row.skipped_ops for row in rows),
            fallback_patch_count=sum(row.fallback_patch_count for row in rows),
        ),
        stages=[api.ReportSection(name, metadata=_metadata(name, findings)) for name in SECTIONS],
        ports=rows,
        failed=_names(findings.failed),
        pin=api.Pinned(*upstream.pin[:2]) if upstream.pin else None,
    )
    instead = merge_blocked(found for _, found in findings.diagnostics)
    for section, found in findings.diagnostics:
        if shown := instead.get(found, found) if instead else found:  # hashing them all is slow
            report.add(shown, section)
    for found in (*warnings, *session.caveats.warnings()):
        report.add(found)
    entries = moved_entries(moved_log(session, branch)) if report.stale else {}
    places = ((origin, successor(entries, origin.encode())[0]) for origin in report.stale)
    report.moved = {origin: show(place) for origin, place in places if place}
    return report


def _metadata(section: str, findings: Findings) -> dict[str, object]:
    if section != "apply_special":
        return {}
    # Every folder has a row, but those that the request did not compose have no patches in it.
    names = map(show, components()) if findings.components else ()
    return {"components": [findings.components.get(name) or Component(name) for name in names]}


def work_of(session: Session, written: Sequence[Written] = ()) -> api.Work:
    """Count what the session has done so far, and the files in `written`."""
    work, evaluated = session.resolver.work, session.tallies[keys.EVALUATED]
    return api.Work(
        recipes_run=len(work.ran),
        deep_hits=work.deep_hits,
        shallow_hits=work.shallow_hits,
        recomposed=_names({run.path for run in work.ran if b"/" in run.path and not run.product}),
        files_written=sum(each.written for each in written),
        files_removed=sum(each.removed for each in written),
        evaluated=_names({run.path for run in evaluated}),
        bmake_runs=len(evaluated),
        fetched=_names({run.path for run in session.tallies[keys.FETCHED]}),
        extracted=_names({run.path for run in session.tallies[keys.EXTRACTED]}),
        built=_names({run.path for run in session.tallies[keys.BUILT]}),
    )


def add_work(total: api.Work, more: api.Work) -> api.Work:
    """Add the counts and the origins of another session to `total`, and return that."""
    for name in total.__struct_fields__:
        ours, theirs = getattr(total, name), getattr(more, name)
        setattr(total, name, sorted({*ours, *theirs}) if isinstance(ours, list) else ours + theirs)
    return total


def moved_log(session: Session, branch: str) -> bytes:
    """Return the text of upstream's MOVED, or nothing."""
    node = session.inputs(branch).source(UPSTREAM + MOVED)
    return session.content.get(node.blob) if node and not node.is_tree else b""


def conclude(session: Session, result: R, diagnostics: Iterable[Diagnostic]) -> R:
    """Fill in a result's diagnostics, `ok` and `work`, and return it."""
    result.diagnostics = deduplicated([*diagnostics, *session.caveats.warnings()])
    result.ok = not any(found.is_error for found in result.diagnostics)
    result.work = work_of(session)
    return result


def deduplicated(diagnostics: list[Diagnostic]) -> list[Diagnostic]:
    """Drop repeated diagnostics, and keep one for all the ports that an overlay blocks."""
    instead = merge_blocked(diagnostics)
    return list(filter(None, (instead.get(each, each) for each in dict.fromkeys(diagnostics))))


def describe_change(change: Change) -> api.FileChange:
    path = show(change.path)
    if change.new is None:
        return api.FileChange("remove", path)
    return api.FileChange("change" if change.old else "add", path)


def _names(paths: Iterable[bytes]) -> list[str]:
    return list(map(show, sorted(paths)))
