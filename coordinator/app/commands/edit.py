"""`edit`: bringing a work directory up to date, unless it has work that is not saved."""

from functools import partial

import msgspec

from coordinator import api
from coordinator.app.repair.work_directory import Nodes, Offer, WorkDirectory, make_offer
from coordinator.app.repair.workbench import Workbench
from coordinator.app.report import conclude, gather
from coordinator.app.session import Session
from coordinator.output import saved
from coordinator.runtime.tasks import in_thread
from coordinator.workspace.work_directories import Opening
from protocol.diagnostics import Code, Diagnostic, diagnose, show
from protocol.labels import Label
from protocol.messages import NewFile
from protocol.objects import Node, join, within
from recipes.repair import leftover_markers, rejected_path, with_edits, with_rejections


async def edit(
    session: Session, request: api.OpenWork, warnings: list[Diagnostic]
) -> api.WithText[api.Opened]:
    bench, opening = (
        Workbench(session, request.branch),
        msgspec.msgpack.decode(request.opening, type=Opening),
    )
    offer, is_mendable, of_sources = await make_offer(bench, opening)
    directory, top = WorkDirectory(bench, request.folder), offer.walk.overlay.top
    origin, path = show(opening.label.path), join(request.folder, top)
    result = api.Opened(
        target=request.branch, origin=origin, path=show(path), is_mendable=is_mendable
    )
    update = partial(_update, bench, directory, request, opening, offer, result)
    found = [*warnings, *of_sources, *await in_thread(session.progress, update)]
    if offer.sources and (doubt := offer.sources.patches.patching.doubt):
        message = f"the framework may patch these sources otherwise, since {doubt}"
        remedy = "try the patches with `make patch` on DragonFly"
        found.append(diagnose(Code.W_PATCH_UNVERIFIED, message, remedy))
    if not (offer.walk.failed or opening.sources or request.saved):
        labels = [Label(opening.label.path, branch=request.branch)]
        found += [
            each for _, each in gather(session, labels, await session.build(labels)).diagnostics
        ]
    else:
        found += offer.walk.overlay.errors
    conclude(session, result, (msgspec.structs.replace(each, severity="warning") for each in found))
    result.work = bench.work()
    return api.WithText(result, path)


def _update(
    bench: Workbench,
    directory: WorkDirectory,
    request: api.OpenWork,
    opening: Opening,
    offer: Offer,
    result: api.Opened,
) -> list[Diagnostic]:
    """Write the offer, with or without the user's edits as the request says, or leave all alone."""
    session, wanted = bench.session, dict(offer.nodes)
    with directory.locked():
        found = directory.read(offer)
        edited = [] if found == request.saved else directory.edited(found, offer)
        if edited and request.unsaved == "keep":
            result.unsaved = list(map(show, edited))
            _list_markers(bench, found, offer, result)
            return [_outdated(result.origin)] if directory.given != offer.nodes else []
        if edited:
            paths = (path for path in edited if path in found)
            copy = saved.save(bytes(session.store.path), directory.folder, paths)
            session.progress.messages.append(f"your edited files are copied to {show(copy)}")
        is_merging = bool(edited) and request.unsaved == "merge"
        whys = _merge(bench, edited, wanted, directory.given, found, offer) if is_merging else {}
        directory.write(found, wanted, opening, offer)
    if is_merging:
        result.unsaved = list(map(show, edited))
        top = offer.walk.overlay.top + b"/"
        result.conflicts += [api.Marker(show(p.removeprefix(top)), 1, whys[p]) for p in whys]
        _list_markers(bench, wanted, offer, result)
        return []
    overlay = offer.walk.overlay
    for mark in offer.marks:
        place = show(mark.path.removeprefix(overlay.top + b"/")), mark.line
        result.conflicts.append(api.Marker(*place, mark.why, *overlay.place_of(mark.step)))
    result.repairs = [api.Repair(result.origin, *mend) for mend in offer.walk.revision.mends]
    return []


def _merge(
    bench: Workbench,
    edited: list[bytes],
    wanted: dict[bytes, Node],
    given: Nodes,
    found: Nodes,
    offer: Offer,
) -> dict[bytes, str]:
    """Carry the user's edits into `wanted`. Return by path the conflicts that have no markers."""
    session, blobs, whys = bench.session, bench.session.store.blobs, {}
    files: dict[bytes, NewFile | None] = {}
    new = sorted(wanted.keys() - given.keys())
    for path in edited:
        files[path] = session.read_file(found.get(path))
        if offer.nodes.get(path) != (node := given.get(path)):
            data = blobs.get(node.blob) if node else None  # the store may have been collected since
            old = NewFile(node.kind, data or b"") if node else None
            files[path], why = with_edits(session.read_file(wanted.get(path)), old, files[path])
            if why:
                whys[path] = why
        # One side may have a file where the other has a directory.
        clashes = [other for other in new if within(other, path) != within(path, other)]
        if files[path] and clashes:
            files |= dict.fromkeys(clashes)
            whys[path] = f"it stands in the place of {show(clashes[0])}, which is new"
    if whys:  # `save` refuses while that file is there
        path = rejected_path(offer.walk.overlay)
        files[path] = with_rejections(files.get(path) or offer.files.get(path), whys)
    for path, file in files.items():
        wanted.pop(path, None)
        if file:
            wanted[path] = Node(file.kind, blobs.put(file.data))
    return whys


def _list_markers(bench: Workbench, found: Nodes, offer: Offer, result: api.Opened) -> None:
    """List the markers that are still in the user's files."""
    overlay, marked = offer.walk.overlay, {mark.path for mark in offer.marks}
    paths = [path for path in found if path in marked or found[path] != offer.nodes.get(path)]
    files = {path: file for path in paths if (file := bench.session.read_file(found[path]))}
    for path, line in leftover_markers(files, overlay.finished(offer.walk.files), marked):
        place = show(path.removeprefix(overlay.top + b"/")), line
        result.conflicts.append(api.Marker(*place, "it still has conflict markers"))


def _outdated(origin: str) -> Diagnostic:
    message = "the overlay or upstream has changed since these edits were begun, so they are kept"
    remedy = f"carry them over with `dports edit {origin} --merge`, or start afresh with --discard"
    return diagnose(Code.W_EDIT_UNSAVED, message, remedy)
