"""Ops that apply, and yet are unlikely to do what their author meant."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass

from protocol.diagnostics import Code, Diagnostic, diagnose, has_level, quote, show
from recipes.check.replay import Replay
from recipes.check.undoing import find_undone
from recipes.compose.port import MAKEFILE
from recipes.makefile import Form, Line, Makefile, evenly_spaced, fold, fold_condition
from recipes.ops import Remark
from recipes.ops.numbering import numbering
from recipes.ops.variables import has_words
from recipes.overlay import ir

SYSTEM_FLAGS = (b"CFLAGS", b"CXXFLAGS", b"OBJCFLAGS", b"FFLAGS")  # LDFLAGS starts empty
_READS_OPTIONS = (b"<bsd.port.options.mk>", b"<bsd.port.pre.mk>", b"<bsd.port.mk>")
_READS_USES = _READS_OPTIONS[1:]
_FIX = "run `dports check --fix`, or "

Warnings = Iterator[Diagnostic]


def lint_steps(
    played: Replay, name_of: Callable[[int], str], scoped: Container[int] = ()
) -> list[Remark]:
    """Run every lint on every step, and return the findings as remarks.

    `name_of` tells where a step was written. `scoped` has the steps that are for this branch alone.
    """
    remarks, undone = [], find_undone(played)
    for index in range(len(played.steps)):
        step = _Step(played, index, name_of, scoped, undone.get(index))
        found = [*_of_patch(step), *_pattern(step)]
        if played.applied(index):
            found += [warning for lint in _LINTS for warning in lint(step)]
        remarks += [Remark(index, "applied", diagnostic) for diagnostic in found]
    return remarks


@dataclass
class _Step:
    """One step of a replay, with all that a lint may ask about it."""

    played: Replay
    index: int
    name_of: Callable[[int], str]
    scoped: Container[int]
    undone_by: int | None

    def __post_init__(self) -> None:
        self.op = self.played.steps[self.index]
        self.file = self.op.file if isinstance(self.op, ir.MkOp) else MAKEFILE
        self.changed = self.played.changed[self.index]
        self.remarks = self.played.remarks[self.index]

    @property
    def noun(self) -> str:
        """The word that the step's author would use for it."""
        if self.played.port.takes_ops:
            return self.op.kind
        return "patch" if isinstance(self.op, ir.PatchApply) else "replacement"

    @property
    def before(self) -> Makefile:
        return self.played.makefile(self.index, self.file)

    @property
    def after(self) -> Makefile:
        return self.played.makefile(self.index + 1, self.file)

    def new_assignments(self) -> list[Line]:
        old = {line.text for line in self.before.lines}
        new = [line for line in self.after.lines if line.text not in old]
        return [line for line in new if line.form is Form.ASSIGNMENT]


def _of_patch(step: _Step) -> Warnings:
    """Yield the advice that applying a patch gave."""
    diagnostics = (remark.diagnostic for remark in step.remarks)
    return (found for found in diagnostics if found and has_level(found.code))


def _pattern(step: _Step) -> Warnings:
    """Warn of a skipped op whose path is written as a pattern.

    `on-missing` forgives such an op on every branch, so nothing else would show it.
    """
    if any(remark.status == "skipped" for remark in step.remarks):
        for path in ir.patterns(step.op):
            yield diagnose(Code.W_LINT_NO_EFFECT, *ir.no_patterns(path))


def _no_effect(step: _Step) -> Warnings:
    """Warn of a step that changes nothing."""
    op = step.op
    if isinstance(op, ir.VarSet) and step.changed:  # it may only have respaced the line
        old, new, _ = step.played.difference(step.index, step.file)
        if evenly_spaced(old) != evenly_spaced(new):
            return
    elif step.changed or step.remarks:
        return
    if isinstance(op, ir.TokenAdd) and may_lose_its_words(op, step.before):
        return
    why = "there is no such file" if isinstance(op, ir.Purge) else "its result is there already"
    yield diagnose(Code.W_LINT_NO_EFFECT, f"this {step.noun} changes nothing: {why}", "delete it")


def may_lose_its_words(op: ir.TokenAdd, makefile: Makefile) -> bool:
    """Tell whether a line may take an op's words out of its variable, below all that have them."""
    for index in reversed(makefile.find(Form.ASSIGNMENT, op.name)):
        line = makefile.lines[index]
        if has_words(line, op.value):
            if line.top_level:
                return False
        elif line.operator in (b"=", b":=", b"!=") and b"${%b}" % op.name not in line.value:
            return True
    return False


def _dead(step: _Step) -> Warnings:
    """Warn of a step that a later one undoes."""
    later = step.undone_by
    if later is None or isinstance(step.op, ir.BlockSet):  # blocks have a lint of their own
        return
    serves_other_branches = later in step.scoped and step.index not in step.scoped
    if not serves_other_branches:
        message = f"this {step.noun} is undone by {step.name_of(later)}"
        yield diagnose(Code.W_LINT_DEAD_OP, message, "delete one of the two, or merge them")


def _conditional_set(step: _Step) -> Warnings:
    """Warn of an `mk set` whose assignment is inside a conditional."""
    if isinstance(op := step.op, ir.VarSet):
        for index in step.before.find(Form.ASSIGNMENT, op.name):
            if branch := step.before.arm_of(index):
                opener = quote(fold(branch.text))
                message = (
                    f"the one assignment to {show(op.name)} is inside {opener}, and stays there"
                )
                remedy = "use `mk eval` to set it always, or a `text` op if that block is meant"
                yield diagnose(Code.W_LINT_CONDITIONAL_SET, message, remedy)


def _drops_flags(step: _Step) -> Warnings:
    """Warn of an `mk add` that overwrites the system's compiler flags."""
    op = step.op
    if isinstance(op, ir.TokenAdd) and op.name in SYSTEM_FLAGS:
        name = show(op.name)
        if not step.before.find(Form.ASSIGNMENT, op.name):
            message = f"the port sets no {name}, so this writes `{name}=`, and drops the system's"
            remedy = f"put `{name}+= {show(op.value)}` above the first include with a `text` op"
            if op.name == b"CFLAGS":  # the others follow it, and `:=` would fix them too early
                remedy = f'write mk eval {name} "${{{name}}} {show(op.value)}"'
            yield diagnose(Code.W_LINT_DROPS_FLAGS, message, _FIX + remedy)


def _block(step: _Step) -> Warnings:
    """Warn of an `mk block set` that discards an earlier op's block, or upstream's `.else`."""
    op = step.op
    if not (isinstance(op, ir.BlockSet) and step.changed):
        return
    kept, wanted, before = {fold(text) for text in op.recipe}, fold(op.condition), step.before
    lines = before.lines
    blocks = (at for at in before.find(Form.IF, b"if") if fold_condition(lines[at].value) == wanted)
    for start in blocks:
        end = lines[start].closer
        if (op.contains or b"") not in (text := before.text(start, end + 1)):
            continue
        if (earlier := _author(step, text)) is not None:
            message = f"this replaces the block that {step.name_of(earlier)} wrote"
            remedy = "put both bodies in one block, or tell them apart with `contains`"
            yield diagnose(Code.W_LINT_BLOCK_REPLACES_OWN, message, remedy)
            continue
        others = [line for line in lines[start + 1 : end] if line.closer == end]
        if dropped := [fold(line.text) for line in others if fold(line.text) not in kept]:
            message = f"this also discards upstream's {', '.join(map(quote, dropped))}"
            remedy = "repeat those branches in the body, or edit the block with `text` ops"
            yield diagnose(Code.W_LINT_BLOCK_DROPS_BRANCHES, message, remedy)


def _author(step: _Step, block: bytes) -> int | None:
    """Return the earlier `mk block set` that this text came from, if there is one."""
    for index in reversed(range(step.index)):
        if block not in step.played.text(index, step.file):
            return index if isinstance(step.played.steps[index], ir.BlockSet) else None
    return None


def _too_late(step: _Step) -> Warnings:
    """Warn of a change to USES or an option below the include that reads it."""
    if step.file not in step.changed or not _may_be_too_late(step):
        return
    for line in step.new_assignments():
        at = reader_of(line.name, after := step.after)
        if at is not None and (include := after.lines[at]).number < line.number:
            number = numbering(step.played.text(0, step.file), bytes(after))(include.number)
            where = f"{quote(fold(include.text))}, on line {number}"
            message = f"{show(line.name)} is changed after {where}, has read it"
            remedy = "use `mk add`, `mk remove` or a `text` op, to change it above that line"
            is_fixable = isinstance(step.op, ir.VarEval)
            yield diagnose(Code.W_LINT_TOO_LATE, message, _FIX + remedy if is_fixable else remedy)
            return


def reader_of(name: bytes, makefile: Makefile) -> int | None:
    """Return the index of the first include that reads USES or an option, if `name` is one."""
    is_option = name.startswith(b"OPTIONS_")
    readers = _READS_OPTIONS if is_option else _READS_USES if name == b"USES" else ()
    includes = (at for at in makefile.find(Form.INCLUDE) if makefile.lines[at].top_level)
    return next((at for at in includes if fold(makefile.lines[at].value).startswith(readers)), None)


def _may_be_too_late(step: _Step) -> bool:
    """Return whether USES or an option stands below an include of the framework.

    This test spares most steps two parses.
    """
    below = step.played.text(step.index + 1, step.file).partition(b"<bsd.port.")[2]
    return b"OPTIONS_" in below or b"USES" in below


def _backslash(step: _Step) -> Warnings:
    """Warn of a value that ends in an unescaped backslash."""
    value = getattr(step.op, "value", b"").rstrip(b" \t")
    if (len(value) - len(value.rstrip(b"\\"))) % 2:
        message = "the value ends in a backslash, so make joins the next line of the file to it"
        yield diagnose(Code.W_LINT_BACKSLASH, message, "write the whole value, without it")


_LINTS = (_no_effect, _dead, _conditional_set, _drops_flags, _block, _too_late, _backslash)
