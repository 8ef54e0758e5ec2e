"""New steps, at an overlay's end, for the edits that touch none of its steps."""

from collections.abc import Iterator

from protocol.diagnostics import Code, Problem, quote, show
from protocol.messages import NewFile
from protocol.objects import Kind, join
from recipes.compose.special import REPLACEMENTS
from recipes.migrate.suggest import are_text, differing
from recipes.overlay import ir
from recipes.overlay.dsl.printer import statement_of, word
from recipes.overlay.spelling import DIFFS, DOPS, FRAGMENT, NEWPORT, PAYLOAD, REMOVE
from recipes.patch.changes import ChangeIndex, applied, changes, joined
from recipes.repair.loaded import Files, LoadedOverlay, Style
from recipes.repair.revision import Mend, MendKind, Revision
from recipes.repair.saving.new_ops import Strategy, can_patch, ops_between
from recipes.repair.steps import lines_of, versions
from recipes.repair.writing import in_scope, unused_name


def add_steps(
    overlay: LoadedOverlay, reached: Files, wanted: Files, strategy: Strategy, is_scoped: bool
) -> Revision:
    """Return the revision that adds steps for the edits between `reached` and `wanted`."""
    revision, before = Revision(), dict(overlay.outcome[0])
    after = {
        path: file for path, file in wanted.items() if path in before or file != reached.get(path)
    }
    for path in before.keys() & after.keys() & reached.keys():
        if wanted[path] == reached[path]:
            after[path] = before[path]
        elif before[path] != reached[path]:  # an `mk` op has put its lines elsewhere
            after[path] = _with_edits(before[path], reached[path], wanted[path])
    for path in differing(before, after, respace=False):
        if overlay.type == "dport" and before.get(path) == overlay.base.get(path) and not is_scoped:
            revision.files[join(NEWPORT, path)] = after.get(path)
            before.pop(path, None)
            after.pop(path, None)
    paths = differing(before, after, respace=False)
    if paths and (overlay.style is Style.OPS or _takes_new_ops(overlay, paths)):
        scope = overlay.branch if is_scoped else ir.ANY
        revision.added, files = ops_between(overlay, before, after, strategy, scope, {})
        revision.files |= files
        if overlay.style is not Style.OPS:
            revision.files[DOPS] = _new_dops(overlay)
    else:
        for path in paths:
            _add_file(revision, overlay, path, before.get(path), after.get(path), is_scoped)
    revision.mends += _mends(overlay, revision)
    return revision


def _mends(overlay: LoadedOverlay, revision: Revision) -> Iterator[Mend]:
    """Yield a mend for each new op, or else for each file that is written."""
    home, file = show(overlay.home), overlay.directory and overlay.directory.facts.file
    file = file if overlay.style is Style.OPS and file else DOPS
    for op in revision.added:
        text = quote(statement_of(op).partition(b"\n")[0].rstrip(), 70)
        yield Mend("added", f"{home}/{show(file)}", None, text)
    for path, new in revision.files.items() if not revision.added else ():
        kind: MendKind = "dropped" if not new else "rewritten" if path in overlay.files else "added"
        yield Mend(kind, f"{home}/{show(path)}", None, "")


def _with_edits(file: NewFile, old: NewFile, new: NewFile) -> NewFile:
    """Return a file with the edits that made `new` of `old`, or `new` if they clash with it."""
    between = ChangeIndex(changes(lines_of(old), lines_of(file)))
    edits = changes(lines_of(old), lines_of(new))
    if any(edit.overlaps(other) for edit in edits for other in between.touching(edit)):
        return new
    return NewFile(new.kind, joined(applied(lines_of(file), map(between.carry, edits))))


def _takes_new_ops(overlay: LoadedOverlay, paths: list[bytes]) -> bool:
    """Tell whether a port should get an overlay.dops, which would hide a legacy overlay's diffs."""
    if overlay.style is not Style.LEGACY:
        return False
    if overlay.type != "port" or not overlay.steps:
        return True
    has_payload_alone = not any(p.startswith((DIFFS + b"/", FRAGMENT)) for p in overlay.files)
    return has_payload_alone and not all(path.startswith(PAYLOAD + b"/") for path in paths)


def _new_dops(overlay: LoadedOverlay) -> NewFile:
    assert overlay.directory
    lines = [b"port %b\n" % word(overlay.name)]
    if overlay.type != "port":
        lines.append(b"type %b\n" % overlay.type.encode())
    else:
        lines += map(statement_of, overlay.directory.payload_ops())
    return NewFile(Kind.FILE, b"".join(lines))


def _add_file(
    revision: Revision,
    overlay: LoadedOverlay,
    path: bytes,
    old: NewFile | None,
    new: NewFile | None,
    is_scoped: bool,
) -> None:
    """Add the file that makes one change, to an overlay that has no ops."""

    def scoped(place: bytes) -> bytes:
        own = in_scope(place.partition(b"/")[0] + b"/", overlay.branch)
        has_own = overlay.style is Style.SPECIAL and any(p.startswith(own) for p in overlay.files)
        return in_scope(place, overlay.branch) if is_scoped or has_own else place

    is_legacy = overlay.style is Style.LEGACY
    if new and is_legacy and (path == FRAGMENT or path.startswith(PAYLOAD + b"/")):
        revision.files[scoped(path)] = new
    elif not new and is_legacy and not is_scoped:
        listed = revision.files.get(REMOVE) or overlay.files.get(REMOVE)
        revision.files[REMOVE] = NewFile(Kind.FILE, joined([*lines_of(listed), path + b"\n"]))
    elif new and overlay.style is Style.SPECIAL and not (old and are_text(old, new)):
        revision.files[scoped(join(REPLACEMENTS, path))] = new
    elif can_patch(old, new):
        stem, suffix = overlay.patch_name(path)
        name = unused_name(scoped(stem), suffix, overlay.files, revision.files)
        revision.files[name] = NewFile(Kind.FILE, overlay.diff(path, versions(old, new)))
    else:
        remedy = f"run `dports migrate convert {show(overlay.name)} --write`, and edit again"
        cause, undoing = _beyond_a_diff(old, new)
        message = f"no diff can make the change to {quote(path)}, since {cause}"
        raise Problem(Code.E_SAVE, message, remedy if is_legacy else undoing)


def _beyond_a_diff(old: NewFile | None, new: NewFile | None) -> tuple[str, str]:
    """Return why no diff can turn one version of a file into the other, and a remedy."""
    files = [file for file in (old, new) if file]
    in_a_rule = "undo that change, and make it in a `dfly-patch` rule"
    if any(file.kind is Kind.SYMLINK for file in files):
        return "it is a symlink", in_a_rule
    if any(b"\0" in file.data for file in files):
        return "it is not text", in_a_rule
    if new and new.kind != (old.kind if old else Kind.FILE):
        return (
            "a diff cannot set a file's mode",
            "undo that with chmod, which a rule can run instead",
        )
    return "it is empty", in_a_rule
