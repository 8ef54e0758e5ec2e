"""Claims: what `mk set` and `mk add` promise of a variable, and why bmake may find otherwise."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from protocol.diagnostics import Code, Diagnostic, diagnose, quote, show
from recipes.bmake.evaluation import Evaluation
from recipes.makefile import Form, Line, Makefile, fold, split_value
from recipes.overlay import ir

_OVERWRITING = (b"=", b":=", b"!=")


class Claim(NamedTuple):
    """A step's promise that a variable will hold the words of its value, once evaluated."""

    step: int
    op: ir.VarSet | ir.TokenAdd

    @property
    def value(self) -> bytes:
        return b" ".join(split_value(self.op.value)[0])

    @property
    def expressions(self) -> list[bytes]:
        """The two expressions to compare: the variable, and the promised value."""
        return [b"${%b}" % self.op.name, self.value.replace(b"\\#", b"#").rstrip(b"\\")]


def claims_of(steps: Sequence[ir.Step]) -> Iterator[Claim]:
    """Yield the steps' claims, but for those that a later op on the variable may mean to undo."""
    undoing = ir.VarSet | ir.VarEval | ir.VarShell | ir.VarUnset | ir.TokenRemove
    last = {op.name: index for index, op in enumerate(steps) if isinstance(op, undoing)}
    for index, op in enumerate(steps):
        if isinstance(op, ir.VarSet | ir.TokenAdd) and last.get(op.name, index) <= index:
            yield Claim(index, op)


def survives(actual: bytes, expected: bytes) -> bool:
    """Return whether a value has all the expected words, in any order.

    The framework adds words to many variables, and sorts some.
    """
    return set(expected.split()) <= set(actual.split())


def lost(claim: Claim, actual: bytes, origin: bytes, found: Evaluation) -> Diagnostic:
    """Return the warning for a claim that did not survive, with the likeliest reason."""
    name = show(claim.op.name)
    became = f"is {quote(fold(actual))}" if actual.strip() else "is empty"
    reason, remedy = _reason(claim, origin, found)
    message = f"{quote(claim.value)} does not survive: once evaluated, {name} {became}. {reason}"
    return diagnose(Code.W_ORACLE_VALUE_LOST, message, remedy)


def _reason(claim: Claim, origin: bytes, found: Evaluation) -> tuple[str, str]:
    """Return why a claim's value was most likely lost, and the remedy."""
    name, own = claim.op.name, origin + b"/" + claim.op.file
    makefile = Makefile(found.files[own].data if own in found.files else b"")
    lines = _assignments(makefile, name)
    ours = [line for line in lines if claim.value in fold(line.value)]
    if ours and (opener := makefile.arm_of(makefile.lines.index(ours[-1]))):
        reason = (
            f"It stands inside {quote(fold(opener.text))}, on line {opener.number} once composed"
        )
        return reason, "use `mk eval`, which sets it outside every block"
    later = [line for line in lines if ours and line.number > ours[-1].number]
    others: dict[bytes, list[Line]] = {own: later} | {
        path: _assignments(Makefile(file.data), name)
        for path, file in found.files.items()
        if path != own and name in file.data and path.rpartition(b"/")[2].startswith(b"Makefile")
    }
    for path, assignments in others.items():
        for line in (line for line in assignments if line.operator in _OVERWRITING):
            remedy = "use `mk eval`" if path == own else "change it there, in that port's overlay"
            return f"Line {line.number} of the composed {show(path)} sets it again", remedy
    remedy = f"see what reads or sets it with `grep -rn {show(name)} Mk`, in the composed tree"
    return "The framework most likely sets it, or filters it", remedy


def _assignments(makefile: Makefile, name: bytes) -> list[Line]:
    return [makefile.lines[index] for index in makefile.find(Form.ASSIGNMENT, name)]
