"""The fixes of `check --fix`, for the findings that have one right answer.

Some only tidy the overlay, and leave the port as it is. The others change what bmake sees. For
those, the port that was *meant* is made directly, by correcting the op's line in the Makefile. New
ops are right only if bmake cannot tell their result from it.
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from protocol.diagnostics import Code, show
from protocol.messages import NewFile
from protocol.objects import join
from recipes.check.lints import reader_of
from recipes.compose.port import MAKEFILE
from recipes.makefile import Form, Makefile, split_value
from recipes.overlay import ir
from recipes.overlay.spelling import DIFFS, FRAGMENT
from recipes.repair.choices import Choice, choices_for, without_idle_file
from recipes.repair.evidence import is_needless
from recipes.repair.loaded import Files, LoadedOverlay, Style, files_of
from recipes.repair.revision import Mend, Revision
from recipes.repair.steps import mend_of, refreshed

_WITHOUT_WORDS = re.compile(rb"\$\{(\w+)((?::N[\w.+-]+)*)\}((?:\s+[\w:,.+-]+)*)\s*")

IsWanted = Callable[[str, int | None], bool]  # of a finding, by its path and line


def fixes_for(
    overlay: LoadedOverlay, code: Code, is_wanted: IsWanted, others: Sequence[LoadedOverlay]
) -> Iterator[Choice]:
    """Yield the ways to fix an overlay's wanted findings of one code, the best first."""
    if overlay.composed is None:
        return
    steps = [step for step in flagged(overlay, code) if is_wanted(*overlay.place_of(step))]
    if code in _CORRECTIONS:
        yield from _corrections(overlay, code, steps, others)
        return
    revision = Revision()
    if code is Code.W_LINT_UNUSED_FILE:
        _delete_unused(revision, overlay, is_wanted)
    for step in steps:
        op = overlay.steps[step]
        before, after = overlay.files_before(step), overlay.files_before(step + 1)
        if code is Code.W_LINT_NO_EFFECT and not ir.patterns(op) and is_needless(op, before):
            revision.replaced[step] = []
            revision.mends.append(mend_of(overlay, "dropped", step, "it changes nothing"))
        elif code is Code.W_LINT_PATCH_FUZZ and (new := refreshed(overlay, step, before, after)):
            revision.contents[step] = new
            revision.mends.append(mend_of(overlay, "refreshed", step, "it fitted only with fuzz"))
    for choice in choices_for(overlay, revision, others) if revision else ():
        meant = {each.branch: each.composed for each in (overlay, *others) if each.composed}
        yield without_idle_file(choice)._replace(meant=meant)


def flagged(overlay: LoadedOverlay, code: Code) -> list[int]:
    """Return the steps that have a finding of this code."""
    found = (each for each in overlay.findings if each.diagnostic and each.diagnostic.code is code)
    return list(dict.fromkeys(each.step for each in found))


def _delete_unused(revision: Revision, overlay: LoadedOverlay, is_wanted: IsWanted) -> None:
    """Delete the legacy files that ops have replaced. Any other may be meant for use."""
    unused = overlay.directory.unused() if overlay.directory and overlay.style is Style.OPS else ()
    for path, _, way in unused:
        place = show(join(overlay.home, path))
        if not way and path.startswith((DIFFS + b"/", FRAGMENT)) and is_wanted(place, None):
            revision.files[path] = None
            revision.mends.append(Mend("dropped", place, None, "no op names this file"))


class _Correction(NamedTuple):
    """The line that an op should have written, and the index of the line that it goes above."""

    line: bytes
    above: int
    structured: list[ir.Op] | None  # `mk` ops that may come to the same


def _keeping_flags(op: ir.Step, makefile: Makefile) -> _Correction | None:
    if not isinstance(op, ir.TokenAdd) or not (includes := makefile.find(Form.INCLUDE)):
        return None
    # The other flags follow CFLAGS, which the framework changes later, so `:=` would freeze them.
    evaluated = ir.VarEval(name=op.name, value=b"${%b} %b" % (op.name, op.value))
    above = makefile.lines[includes[0]].outermost
    structured: list[ir.Op] | None = [evaluated] if op.name == b"CFLAGS" else None
    return _Correction(
        op.name + b"+= " + op.value, includes[0] if above is None else above, structured
    )


def _in_time(op: ir.Step, makefile: Makefile) -> _Correction | None:
    if not isinstance(op, ir.VarEval) or (reader := reader_of(op.name, makefile)) is None:
        return None
    structured: list[ir.Op] | None = None
    if (found := _WITHOUT_WORDS.fullmatch(op.value)) and found[1] == op.name:
        lines = (makefile.lines[at] for at in makefile.find(Form.ASSIGNMENT, op.name))
        words = {word for line in lines for word in split_value(line.value)[0]}
        excluded = dict.fromkeys(found[2].split(b":N")[1:])
        if words.issuperset(excluded):  # `mk remove` cannot keep out a word that comes later
            structured = [ir.TokenRemove(name=op.name, value=word) for word in excluded]
            structured += [ir.TokenAdd(name=op.name, value=word) for word in found[3].split()]
    return _Correction(op.name + b":= " + op.value, reader, structured or None)


_CORRECTIONS = {Code.W_LINT_DROPS_FLAGS: _keeping_flags, Code.W_LINT_TOO_LATE: _in_time}


def _corrections(
    overlay: LoadedOverlay, code: Code, steps: list[int], others: Sequence[LoadedOverlay]
) -> Iterator[Choice]:
    """Yield the corrections as `mk` ops where there are some, and then all as `text` ops."""
    literal, structured = Revision(), Revision()
    for step in steps:
        makefile = overlay.replay.makefile(step, MAKEFILE)
        if correction := _CORRECTIONS[code](overlay.steps[step], makefile):
            anchor = makefile.lines[correction.above].text.rstrip()
            op = ir.ReplaceOnce(file=MAKEFILE, from_=anchor, to=correction.line + b"\n" + anchor)
            literal.replaced[step], structured.replaced[step] = [op], correction.structured or [op]
            literal.mends.append(mend_of(overlay, "rewritten", step, _DETAILS[code]))
    structured.mends = literal.mends
    lines = {overlay.place_of(step) for step in literal.replaced}
    meant = {each.branch: _meant(each, code, lines) for each in (overlay, *others) if each.composed}
    unchanged = {other.branch: other.composed for other in others if other.composed}
    for revision in (
        [structured, literal] if structured != literal else [literal] if literal else []
    ):
        for choice in choices_for(overlay, revision, others, may_change=meant):
            is_scoped = choice.mends[-1].kind == "scoped"
            yield choice._replace(meant=meant | unchanged if is_scoped else meant)


_DETAILS = {
    Code.W_LINT_DROPS_FLAGS: "it now keeps the system's flags",
    Code.W_LINT_TOO_LATE: "it now comes before the include that reads it",
}


def _meant(overlay: LoadedOverlay, code: Code, lines: Collection[object]) -> Files:
    """Return the port as it would be if the ops on these lines wrote what they were meant to."""
    wrong = {step for step in flagged(overlay, code) if overlay.place_of(step) in lines}
    port = overlay.folder(overlay.base)
    for step, op in enumerate(overlay.steps):
        makefile = Makefile(port.read(MAKEFILE)) if step in wrong else None
        if makefile and (correction := _CORRECTIONS[code](op, makefile)):
            above, below = (
                makefile.text(0, at := correction.above),
                makefile.text(at, len(makefile.lines)),
            )
            port.place(
                MAKEFILE,
                NewFile(port.entry(MAKEFILE).kind, above + correction.line + b"\n" + below),
            )
        else:
            overlay.apply(op, port)
    return overlay.finished(files_of(port))
