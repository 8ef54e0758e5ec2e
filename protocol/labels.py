"""Names of targets, such as `//security/dsniff:plan@2025Q2`, and of branches."""

import os
import re

import msgspec

from protocol.diagnostics import Code, Problem, show
from protocol.objects import is_entry_name, join

# Two products are written as part of the path: `//security/...` and `//devel/py-*`.
SUBTREE = "..."
SPAN = "*"
# Either may have a product of its own after it: that of `//devel/...:check` is `...:check`.

_BRANCH = re.compile(r"@(main|[0-9]{4}Q[1-4])")
_LABEL = re.compile(r"(?://)?(?P<path>[^,:@]*)(?:,(?P<flavor>[^,:@/]+))?(?::(?P<product>[\w-]+))?")


class Label(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The name of a target.

    The parts are kept apart, so a port's name may hold any byte that a file name may.
    """

    path: bytes
    product: str = ""
    flavor: str = ""
    branch: str = ""  # empty means the branch that is being built

    def on(self, branch: str) -> "Label":
        """Return the same target on another branch."""
        return Label(self.path, self.product, self.flavor, branch)

    def __str__(self) -> str:
        if self.product.startswith(SUBTREE):
            return f"//{show(join(self.path, self.product.encode()))}{self.branch}"
        flavor = self.flavor and f",{self.flavor}"
        product = self.product if self.product[:1] in ("", SPAN) else f":{self.product}"
        return f"//{show(self.path)}{flavor}{product}{self.branch}"


def is_branch(text: str) -> bool:
    return _BRANCH.fullmatch(text) is not None


def spell_branch(text: str) -> str | None:
    """Return the branch that a loose spelling such as `2025q2` or `Main` stands for, if any."""
    name = "@" + text.removeprefix("@")
    return next(filter(is_branch, (name.upper(), name.lower())), None)


def parse_branch(text: str) -> str:
    """Return the branch that a user's text stands for, or raise a Problem."""
    if branch := spell_branch(text):
        return branch
    raise Problem(
        Code.E_TARGET_INVALID,
        f"`{show(text)}` is not a target",
        "write @main, or a quarter such as @2025Q2",
    )


def parse_label(text: str) -> Label:
    """Return the label that a user's text stands for, or raise a Problem."""
    body, at, branch = text.partition("@")
    if found := _LABEL.fullmatch(body):
        names = os.fsencode(found["path"]).removesuffix(b"/").split(b"/")
        product, flavor = found["product"] or "", found["flavor"] or ""
        if names[-1] == b"...":
            names, product = names[:-1], SUBTREE + (product and f":{product}")
        elif len(names) == 2 and names[1].endswith(b"*"):
            names, product = [names[0], names[1][:-1]], SPAN + (product and f":{product}")
        if all(map(is_entry_name, names)):
            return Label(b"/".join(names), product, flavor, parse_branch(at + branch) if at else "")
    raise Problem(
        Code.E_LABEL_INVALID,
        f"`{show(text)}` is not a label",
        "write //category/port, //category/... or //..., then @main or a quarter such as @2025Q2",
    )
