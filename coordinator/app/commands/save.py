"""`save`: proposing the changes to an overlay that give its work directory."""

from dataclasses import replace
from functools import partial

import msgspec

from coordinator import api
from coordinator.app.proposals import read_files
from coordinator.app.repair.proving import Bar, Candidate, prove
from coordinator.app.repair.sources import Unpatched, sources_at, with_same_sources
from coordinator.app.repair.work_directory import (
    Nodes,
    Offer,
    WorkDirectory,
    make_offer,
    walk_for_editing,
)
from coordinator.app.repair.workbench import Workbench
from coordinator.app.session import Session
from coordinator.runtime.tasks import in_thread
from protocol.diagnostics import Code, Diagnostic, diagnose, quote, show
from protocol.objects import join
from recipes.migrate import line_end
from recipes.repair import (
    Effort,
    Files,
    Walk,
    choices_giving,
    differing,
    leftover_markers,
    rejected_path,
    unfinished,
    without_idle_file,
)

_UNREACHABLE = diagnose(
    Code.E_SAVE,
    "no overlay gives these files, composes, and leaves the other pinned targets whole",
    "check that the blocks of each makefile balance, or save the changes one at a time",
)


async def save(session: Session, request: api.SaveWork, warnings: list[Diagnostic]) -> api.Saved:
    bench = Workbench(session, request.branch)
    directory = WorkDirectory(bench, request.folder)
    assert directory.record
    offer, _, _ = await make_offer(bench, directory.record.opening)
    found = await in_thread(session.progress, directory.read)
    errors = await _save(bench, request, directory, offer, found)
    answer = bench.answer([*warnings, *errors])
    return api.Saved(answer.result, answer.text, answer.edits, found)


async def _save(
    bench: Workbench, request: api.SaveWork, directory: WorkDirectory, offer: Offer, found: Nodes
) -> list[Diagnostic]:
    """Put the edits in the draft, or return the errors that say why not."""
    walk, name = offer.walk, offer.walk.overlay.name
    if not directory.edited(found, offer) and not (offer.marks and found == offer.nodes):
        if found != offer.nodes:
            message = (
                "the port has changed since `dports edit`, which brings its directory up to date"
            )
            bench.session.progress.messages.append(message)
        return []
    if walk.overlay.errors:
        return walk.overlay.errors
    if directory.given != offer.nodes:
        message = "the overlay or upstream has changed since `dports edit`, so nothing was saved"
        sources = " --sources" if offer.sources else ""
        remedy = f"run `dports edit {show(name)}{sources} --merge`, which carries your edits over"
        return [diagnose(Code.E_SAVE_OUTDATED, message, remedy)]
    changed = {p for p in {*found, *offer.nodes} if found.get(p) != offer.nodes.get(p)}
    if offer.sources:
        more = sources_at(bench, offer.sources.tree, changed)
        walk, _ = walk_for_editing(
            replace(walk.overlay, upstream={**walk.overlay.upstream, **more}), []
        )
    clean = walk.overlay.finished(walk.files)
    edited = read_files(
        bench.session, {p: found[p] for p in {*changed, *offer.files} if p in found}
    )
    if errors := _slips(directory.folder, edited, clean, {mark.path for mark in offer.marks}):
        return errors
    edited.pop(rejected_path(walk.overlay), None)
    finished = walk.overlay.finished(unfinished(walk.overlay, walk.files, edited))
    if wrong := differing(finished, edited, respace=False):
        message = (
            f"no overlay gives {quote(wrong[0])} as it is: a rewrite rule changes it afterwards"
        )
        return [
            diagnose(Code.E_SAVE, message, "write it as the rule would, such as x86_64 for amd64")
        ]
    if offer.sources:
        return await _save_sources(bench, request, offer.sources, walk, edited)
    return await _save_port(bench, request, walk, edited, is_for_sources=False)


def _slips(folder: bytes, edited: Files, clean: Files, marked: set[bytes]) -> list[Diagnostic]:
    """Return an error for each file that has conflict markers, or that an editor has given CRLF."""
    remedy = "keep the lines that the port should have, and delete the rest with the markers"
    error = diagnose(Code.E_SAVE_MARKERS, "a conflict is not settled", remedy)
    errors = [
        error.at(show(join(folder, p)), n) for p, n in leftover_markers(edited, clean, marked)
    ]
    for path in sorted(edited.keys() & clean.keys()):
        if line_end(edited[path].data) == b"\r\n" != line_end(clean[path].data):
            error = diagnose(Code.E_SAVE, "it was saved with CRLF line ends", "save it with LF")
            errors.append(error.at(show(join(folder, path))))
    return errors


async def _save_sources(
    bench: Workbench, request: api.SaveWork, sources: Unpatched, walk: Walk, edited: Files
) -> list[Diagnostic]:
    """Make the patches that give the edited sources, and save the port that has those."""
    new = [path for path in edited if path not in walk.files]
    if built := [path for path in new if b"\0" in edited[path].data]:
        message = f"new files that are not text are passed over, such as {quote(built[0])}"
        bench.session.progress.messages.append(message)
    # No patch can make an empty file, since the framework deletes those.
    empty = [
        path for path, file in edited.items() if not file.data and file != walk.files.get(path)
    ]
    if passed := [path for path in empty if path in new]:
        message = f"new files that are empty are passed over, such as {quote(passed[0])}"
        bench.session.progress.messages.append(message)
    edited = {path: edited[path] for path in edited.keys() - {*built, *empty}}
    first = partial(next, choices_giving(walk, edited, [], ()), None)
    if (choice := await in_thread(bench.session.progress, first)) is None:
        return [_UNREACHABLE]
    wanted = sources.port_with(choice.overlay.files)
    return await _save_port(bench, request, Walk(sources.port, Effort.NONE), wanted, True)


async def _save_port(
    bench: Workbench, request: api.SaveWork, walk: Walk, edited: Files, is_for_sources: bool
) -> list[Diagnostic]:
    overlay, name = walk.overlay, walk.overlay.name
    if not overlay.is_used:
        message = f"`removed_in` switches the overlay of {show(name)} off on {overlay.branch}"
        return [diagnose(Code.E_SAVE, message, "take the branch out of its overlay.toml")]
    others = (await bench.load_others([name]))[name]
    may_change = (
        with_same_sources(overlay, others) if is_for_sources else [o.branch for o in others]
    )
    is_sturdy = bench.session.has_oracle and b"/" in name
    choices = choices_giving(walk, edited, others, may_change, is_sturdy, request.scoped)
    if overlay.steps:  # a file that was idle before is not this edit's to delete
        choices = map(without_idle_file, choices)
    verdicts = await prove(bench, {name: Candidate(choices, others)}, Bar.COMPOSES)
    if choice := verdicts.taken.get(name):
        if choice.overlay.files != overlay.files:
            bench.take(choice)
        return [msgspec.structs.replace(each, severity="warning") for each in verdicts.doubts]
    if refusal := verdicts.refused.get(name):
        message = f"the edited port does not hold, so nothing was saved: {refusal.message}"
        remedy = "mend it in the work directory. `--oracle-profile off` saves it without bmake"
        return [diagnose(Code.E_SAVE, message, remedy)]
    return [_UNREACHABLE]
