"""`dports.lock`: the upstream commit that each branch is pinned to."""

import os
import re
from typing import Annotated, NamedTuple

import msgspec

from coordinator.output.user_files import update_file
from coordinator.workspace.toml import TomlTable
from protocol.diagnostics import Code, Problem
from protocol.labels import is_branch
from protocol.typed_files import plain_text

NAME = b"dports.lock"
FORMAT = 1

_HEAD = f"# Written by dports. Commit it, and move a pin with `dports sync`.\nformat = {FORMAT}\n"
_ID = Annotated[str, msgspec.Meta(pattern="^([0-9a-f]{40}|[0-9a-f]{64})$")]
# The former commit is a comment, since the first release refuses a key that it does not know.
_FORMER = re.compile(r'(?m)^commit = "(\w+)"\s*\n# formerly ([0-9a-f]{40,64})\s*$')


class Pin(NamedTuple):
    """A branch's upstream commit, and the tree that it composed to at the last `dports sync`."""

    commit: str
    tree: str | None
    former: str | None = None  # the commit that it had before, for `rebase`


def read_pins(folder: bytes) -> dict[str, Pin]:
    """Return the pins in a folder's lock file, by branch. With no such file, there are none."""
    path = os.path.join(folder, NAME)
    try:
        file = TomlTable.read(path, Code.E_LOCK_INVALID, FORMAT, ("format", "target"))
    except FileNotFoundError:
        return {}
    except Problem as problem:
        if not (found := problem.diagnostic).code.startswith("E_PARSE"):
            raise
        remedy = "finish any merge of it; or restore it from git, or delete it and `dports sync`"
        invalid = Problem(Code.E_LOCK_INVALID, found.message, remedy)
        raise invalid.at(found.path, found.line) from None
    branches, pins = file.table("target"), {}
    with open(path, "rb") as text:
        former = dict(_FORMER.findall(plain_text(text.read()).decode(errors="replace")))
    for branch in branches.data:
        if not is_branch(branch):
            raise branches.error(branch, "this names no target", 'write [target."@2025Q2"]')
        table = branches.table(branch)
        table.only(("commit", "tree"))
        commit = table.get("commit", _ID, "a commit's whole id, in lower case", required=True)
        pins[branch] = Pin(commit, table.get("tree", _ID, "a tree's whole id"), former.get(commit))
    return pins


def write_pin(folder: bytes, branch: str, pin: Pin, replace: bool) -> Pin:
    """Pin a branch, and return the pin that it then has. An old one stays unless `replace`.

    The other branches' pins are kept, whoever else is writing.
    """
    pins: dict[str, Pin] = {}

    def with_pin(_old: bytes | None) -> bytes | None:
        pins.update(read_pins(folder))
        if (old := pins.get(branch)) and (old[:2] == pin[:2] or not replace):
            return None
        former = old and (old.former if old.commit == pin.commit else old.commit)
        pins[branch] = pin._replace(former=former)
        tables = (_table(name, pins[name]) for name in sorted(pins))
        return (_HEAD + "".join(tables)).encode()

    update_file(os.path.join(folder, NAME), with_pin)
    return pins[branch]


def _table(branch: str, pin: Pin) -> str:
    former = f"# formerly {pin.former}\n" if pin.former else ""
    tree = f'tree = "{pin.tree}"\n' if pin.tree else ""
    return f'\n[target."{branch}"]\ncommit = "{pin.commit}"\n{former}{tree}'
