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
from coordinator.runtime.tasks import computed, in_thread
from protocol.diagnostics import Code, Diagnostic, diagnose, first_few, quote, show
from protocol.objects import join
from recipes.migrate import line_end
from recipes.repair import (
    Choice,
    Effort,
    Files,
    Walk,
    choices_giving,
    differing,
    imbalance,
    leftover_markers,
    rejected_path,
    unfinished,
    without_idle_file,
)


async def save(session: Session, request: api.SaveWork, warnings: list[Diagnostic]) -> api.Saved:
    bench = Workbench(session, request.branch)
    directory = WorkDirectory(bench, request.folder)
    assert directory.record
    offer, _, _ = await make_offer(bench, directory.record.opening)
    found = await in_thread(session.progress, partial(directory.read, offer))
    if passed := directory.passed_over:
        kinds = "backups, or empty, or not text" if offer.sources else "backups"
        message = f"new files that are {kinds} are passed over: {first_few(map(quote, passed))}"
        session.progress.messages.append(message)
    errors, is_behind = [], False
    if directory.edited(found, offer) or (offer.marks and found == offer.nodes):
        errors = await _save(bench, request, directory, offer, found)
    elif found and found != directory.given:
        is_behind = True
    elif found != offer.nodes:
        message = "the port has changed since `dports edit`, which brings its directory up to date"
        session.progress.messages.append(message)
    answer = bench.answer([*warnings, *errors])
    return api.Saved(answer.result, answer.text, answer.edits, answer.uncommitted, found, is_behind)


async def _save(
    bench: Workbench, request: api.SaveWork, directory: WorkDirectory, offer: Offer, found: Nodes
) -> list[Diagnostic]:
    """Put the edits in the draft, or return the errors that say why not."""
    walk, name = offer.walk, offer.walk.overlay.name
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
        patches = replace(walk.overlay, upstream={**walk.overlay.upstream, **more})
        walk, _ = await computed(bench.session.progress, partial(walk_for_editing, patches, []))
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
    if why := imbalance(walk.overlay, edited):
        remedy = "balance it in the work directory, and save again"
        return [diagnose(Code.E_SAVE, f"the blocks of a makefile do not balance: {why}", remedy)]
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
    for path, file in sorted(edited.items()):
        if not file.data and file != walk.files.get(path):
            message = f"no patch can leave {quote(path)} empty, since the framework then deletes it"
            return [diagnose(Code.E_SAVE, message, "delete it, or leave a comment in it")]
    if (choice := await _first_choice(bench, walk, edited)) is None:
        return [_unreachable(walk, edited)]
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
    is_structured = bench.session.has_oracle and b"/" in name
    choices = choices_giving(walk, edited, others, may_change, is_structured, request.scoped)
    if overlay.steps:  # a file that was idle before is not this edit's to delete
        choices = map(without_idle_file, choices)
    verdicts = await prove(bench, {name: Candidate(choices, others)}, Bar.COMPOSES)
    if choice := verdicts.taken.get(name):
        if choice.overlay.files != overlay.files:
            bench.take(choice)
        blocked = await bench.failing_framework() if b"/" in name else None
        doubts = [blocked] if blocked else verdicts.doubts
        return [msgspec.structs.replace(each, severity="warning") for each in doubts]
    if refusal := verdicts.refused.get(name):
        message = f"the edited port does not hold, so nothing was saved: {refusal.message}"
        remedy = "mend it in the work directory. `--oracle-profile off` saves it without bmake"
        return [diagnose(Code.E_SAVE, message, remedy)]
    if others and await _first_choice(bench, walk, edited):
        branches = ", ".join(other.branch for other in others)
        message = f"each way to save this would change or break the port on one of {branches}"
        return [diagnose(Code.E_SAVE, message, "give the overlay ops for each branch by hand")]
    return [_unreachable(walk, edited)]


async def _first_choice(bench: Workbench, walk: Walk, edited: Files) -> Choice | None:
    """Return the best way to give these files, with no regard to other branches."""
    choices = choices_giving(walk, edited, [], ())
    return await computed(bench.session.progress, lambda: next(choices, None))


def _unreachable(walk: Walk, edited: Files) -> Diagnostic:
    paths = differing(walk.overlay.finished(walk.files), edited, respace=False)
    paths = paths or [each.path for each in walk.unsettled if each.path]
    message = f"no overlay composes to {first_few(map(quote, paths)) or 'these files'} as edited"
    return diagnose(Code.E_SAVE, message, "save the changes one at a time")
