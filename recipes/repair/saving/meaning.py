"""Whether two Makefiles mean the same under any options, though their lines are in another order.

bmake can compare them only under the options that it is given. So each variable and rule gets a
*history*: the lines that set it, and those that read it while the file is parsed, in their order.
If all histories agree, only independent lines have changed places.
"""

import re
from collections import defaultdict
from typing import NamedTuple

from protocol.messages import NewFile
from recipes.bmake import reach
from recipes.makefile import Form, Line, Makefile, evenly_spaced, split_value

_NAME = re.compile(rb"[\w.+-]+")
_COMPUTED_NAME = re.compile(rb"(?:\$[{(]|defined\(|empty\()[\w.+-]*\$")
_ANY = b"$"  # stands for every variable
_FIXED = b""  # the name for the history of the lines that never move, such as conditionals


class _Event(NamedTuple):
    barriers: int  # how many lines above it may read or set any variable, as an include may
    operator: bytes  # of an assignment at the top level; otherwise empty
    text: bytes
    comment: bytes = b""


def mean_the_same(one: NewFile | None, other: NewFile | None) -> bool:
    if one is None or other is None or one.kind != other.kind:
        return False
    return not unlike_names(one.data, other.data)


def unlike_names(one: bytes, other: bytes) -> set[bytes]:
    """Return the variables and rules that may differ between two Makefiles."""
    ours, theirs = _histories(Makefile(one)), _histories(Makefile(other))
    return {name for name in {*ours, *theirs} if ours[name] != theirs[name]}


def _histories(makefile: Makefile) -> dict[bytes, list[_Event]]:
    references: dict[bytes, set[bytes]] = defaultdict(set)
    for line in makefile.lines:
        if line.form is Form.ASSIGNMENT and b"$" in line.value:
            references[line.name] |= _names_in(line.value)
    histories: dict[bytes, list[_Event]] = defaultdict(list)
    barriers, rule = 0, _FIXED
    for line in (line for line in makefile.lines if line.text.strip()):
        rule = line.name if line.form is Form.RULE else rule
        names = _read_at_once(line)
        names |= reach(names, lambda name: references.get(name, ()))
        # A variable that an include has set may refer to any other.
        expands = bool(names) and (b"$" in line.text or b"empty" in line.text)
        is_barrier = _ANY in names or (barriers > 0 and expands)
        if line.form is Form.ASSIGNMENT and line.top_level and not is_barrier:
            _assign(histories[line.name], line, barriers)
            names.discard(line.name)
        elif line.form is Form.ASSIGNMENT:
            names |= {line.name, _FIXED}
        elif line.form in (Form.RULE, Form.RECIPE):
            names |= {rule} if line.top_level else {rule, _FIXED}
        else:
            names.add(_FIXED)
        text = line.text
        if line.form is Form.ASSIGNMENT:
            text = line.name + line.operator + evenly_spaced(line.value)
        for name in names:
            histories[name].append(_Event(barriers, b"", text.rstrip(b"\n")))
        barriers += is_barrier
    return histories


def _assign(history: list[_Event], line: Line, barriers: int) -> None:
    """Add an assignment to a history, in one form for all that come to the same.

    A first `+=` counts as `=`, which `mk add` writes. They differ only if make.conf sets the name.
    """
    comment = split_value(line.value)[1]
    value = evenly_spaced(line.value).removesuffix(evenly_spaced(comment)).rstrip()
    event = _Event(barriers, line.operator, value, comment)
    last = history[-1] if history else None
    is_constant = line.operator == b":=" and b"$" not in value
    is_first_word = line.operator == b"+=" and not barriers and not last
    if is_constant or is_first_word:
        event = event._replace(operator=b"=")
    elif line.operator == b"+=" and last and last[:2] in ((barriers, b"="), (barriers, b"+=")):
        history.pop()
        event = last._replace(
            text=(last.text + b" " + value).strip(), comment=last.comment + comment
        )
    history.append(event)


def _read_at_once(line: Line) -> set[bytes]:
    """Return the names that a line may read as soon as it is parsed."""
    if line.form is Form.ASSIGNMENT:
        if b"$" in line.name:
            return {_ANY}
        is_immediate = line.operator in (b":=", b"!=") and b"$" in line.value
        return _names_in(line.value) if is_immediate else set()
    if line.form is Form.RECIPE or line.text.lstrip().startswith(b"#"):
        return set()
    return {_ANY} if re.match(rb"\.\s*[-ds]?include", line.text) else _names_in(line.text)


def _names_in(text: bytes) -> set[bytes]:
    return {_ANY} if _COMPUTED_NAME.search(text) else set(_NAME.findall(text))
