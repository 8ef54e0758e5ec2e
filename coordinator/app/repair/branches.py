"""The other upstreams that a change to an overlay has to do with."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from coordinator import api
from coordinator.app.session import Session
from coordinator.workspace.lockfile import read_pins
from protocol.diagnostics import show
from protocol.labels import spell_branch
from protocol.objects import Node
from recipes import keys
from recipes.bmake import reach, relatives
from store.traces import Input, Reads


class UpstreamAt(NamedTuple):
    """A branch, at `revision` or else at its pin."""

    branch: str
    revision: bytes | None = None


def pinned(setup: api.Setup) -> list[str]:
    """Return the branches that the lock file pins."""
    if setup.workspace is None or setup.lock_policy == "off":
        return []
    return sorted(read_pins(setup.workspace.root))


def earlier_upstreams(setup: api.Setup, branch: str, named: str | None) -> list[UpstreamAt]:
    """Return the upstreams that a branch's overlays may have been written for, the likeliest first.

    That is the branch or commit that is `named`. With none, it is the former pin, and then the
    other pinned branches, the latest first.
    """
    if named:
        other = spell_branch(named) if named.startswith("@") else None
        return [UpstreamAt(other) if other else UpstreamAt(branch, named.encode())]
    pins = read_pins(setup.workspace.root) if setup.workspace and pinned(setup) else {}
    own = pins.get(branch)
    commits = [own.commit if setup.upstream_rev else None, own.former] if own else []
    others = sorted(pins.keys() - {branch}, key=lambda other: (other < branch, other), reverse=True)
    return [*(UpstreamAt(branch, c.encode()) for c in commits if c), *map(UpstreamAt, others)]


class Includers:
    """An index of which ports name which as a master or in an include, by their Makefiles' text."""

    def __init__(self, session: Session, branch: str) -> None:
        self._users: dict[bytes, list[bytes]] = defaultdict(list)
        makefiles = _source_makefiles(session, branch)
        texts = session.content.read([node.blob for node in makefiles.values()])
        for origin, text in zip(makefiles, texts, strict=True):
            if b"MASTERDIR" in text or b'"$' in text or b'"..' in text:
                for relative in relatives(origin, text):
                    self._users[relative.origin].append(origin)

    def config(self, origins: Iterable[bytes]) -> dict[str, str]:
        """Return config values that list the ports which include each of these, even indirectly."""
        slaves = {o: reach([o], lambda each: self._users.get(each, ())) - {o} for o in origins}
        return {
            keys.SLAVES + show(origin): "\n".join(sorted(map(show, found)))
            for origin, found in slaves.items()
            if found
        }


def _source_makefiles(session: Session, branch: str) -> dict[bytes, Node]:
    """Return each port's Makefile by origin, as the roots have it before composing."""
    found = {}
    for top, tail in ((b"upstream/", b"/Makefile"), (b"overlay/ports/", b"/newport/Makefile")):
        pattern = Input(Reads.GLOB, top + b"*/*" + tail)
        for path, node in session.inputs(branch).glob(pattern).items():
            if node.kind.is_regular:
                found[path.removeprefix(top).removesuffix(tail)] = node
    return found
