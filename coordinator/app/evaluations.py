"""Evaluating ports with bmake: a single port, the dependencies of some, or the whole tree."""

import os
from collections.abc import Callable, Iterable
from typing import TypeVar

from coordinator.app.absence import explain_absence, require_recipe
from coordinator.app.report import diagnostics_of, gather
from coordinator.app.session import Session
from protocol.diagnostics import Diagnostic
from protocol.labels import SUBTREE, Label
from protocol.objects import EMPTY_TREE, BlobId, directory
from recipes import keys
from recipes.bmake import (
    DESCRIPTIONS,
    RESULT,
    Description,
    Package,
    Port,
    Variables,
    decode_descriptions,
    decode_packages,
    decode_variables,
    describe,
)
from recipes.targets import kind_of
from store.traces import Deep

P = TypeVar("P", bound=Package)


def port_of(label: Label) -> Port:
    return Port(os.fsdecode(label.path), label.flavor)


def variables_of(session: Session, deep: Deep) -> Variables | None:
    """Return the variables in an evaluation's result, or None if it has none."""
    node = session.store.trees.lookup(directory(deep.outcome.tree), RESULT)
    return decode_variables(session.content.get(node.blob)) if node else None


async def require_ports(session: Session, labels: list[Label]) -> None:
    """Raise a `Problem` if one of these ports is absent.

    A port that failed to compose passes, since its evaluation will report why.
    """
    ports = [Label(label.path, branch=label.branch) for label in labels]
    for port in ports:
        require_recipe(session, port)
    await session.read([*ports, Label(b"Mk", branch=labels[0].branch)])
    for port, deep in zip(ports, await session.resolver.resolve(ports), strict=True):
        if deep.outcome.tree is None and not deep.outcome.failed:
            raise explain_absence(session, port, gather(session, [port], [deep]))


class DependencyWalk:
    """A breadth-first evaluation of some ports, and of those that they lead to."""

    def __init__(self, session: Session, branch: str) -> None:
        self.found: dict[Port, Description] = {}  # by the name that each was asked for
        self.flavors: dict[Port, list[str]] = {}
        self.failures: dict[Port, list[Diagnostic]] = {}  # empty for a port that does not exist
        self._session = session
        self._branch = branch

    async def run(
        self, starts: Iterable[Port], leads: Callable[[Description], Iterable[Port]]
    ) -> None:
        """Evaluate `starts`, and then whatever `leads` returns for each, until nothing is new."""
        level = set(starts)
        while level := level - self.found.keys() - self.failures.keys():
            ports = sorted(level)
            labels = [Label(os.fsencode(o), keys.EVAL, flavor, self._branch) for o, flavor in ports]
            built = await self._session.resolve(labels)
            for port, label, deep in zip(ports, labels, built, strict=True):
                if variables := variables_of(self._session, deep):
                    self.flavors[port] = variables.values["FLAVORS"].split()
                    flavor = variables.values["FLAVOR"] if self.flavors[port] else ""
                    exact = Label(label.path, flavor=flavor)
                    self.found[port] = describe(exact, variables, not port.flavor)
                    level.update(leads(self.found[port]))
                elif kind_of(label):
                    self.failures[port] = diagnostics_of(self._session, [label], [deep])
                else:
                    self.failures[port] = []

    def descriptions(self) -> list[Description]:
        """Return all that were found. Default flavors come last, so that they win over others."""
        return sorted(self.found.values(), key=lambda each: each.is_default)


async def all_packages(session: Session, branch: str) -> tuple[list[Package], list[Diagnostic]]:
    """List every package of the tree, in the order of the SUBDIR lists.

    Also return the diagnostics of the ports that are missing from the list.
    """
    blobs, diagnostics = await _describe_all(session, branch)
    known = session.last.packages
    new = [blob for blob in blobs if blob not in known]
    known = known | dict(zip(new, map(decode_packages, session.content.read(new)), strict=True))
    session.last.packages = {blob: known[blob] for blob in blobs}
    return _in_order(known[blob] for blob in blobs), diagnostics


async def all_descriptions(
    session: Session, branch: str
) -> tuple[list[Description], list[Diagnostic]]:
    """Do as `all_packages`, with the paths that each depends on, which take far more room."""
    blobs, diagnostics = await _describe_all(session, branch)
    return _in_order(map(decode_descriptions, session.content.read(blobs))), diagnostics


async def _describe_all(session: Session, branch: str) -> tuple[list[BlobId], list[Diagnostic]]:
    labels = [Label(b"", f"{SUBTREE}:{keys.DESCRIBE}", branch=branch), Label(b"Mk", branch=branch)]
    await session.read(labels)
    built = await session.build(labels)
    folders = session.store.trees.walk(built[0].outcome.tree or EMPTY_TREE, b"")
    blobs = [entries[DESCRIPTIONS].blob for _, _, entries in folders if DESCRIPTIONS in entries]
    return blobs, diagnostics_of(session, labels, built)


def _in_order(lists: Iterable[list[P]]) -> list[P]:
    packages = [each for some in lists for each in some]
    return sorted(packages, key=lambda package: package.origin.replace("/", "\0"))
