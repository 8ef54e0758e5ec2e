"""Which ports a change reaches."""

from collections import defaultdict
from collections.abc import Iterable

from coordinator.app.roots import OVERLAY
from coordinator.app.session import Session
from protocol.objects import Node
from recipes.composed import ports_among
from recipes.packages import reach
from recipes.relatives import relatives
from store.traces import Input, Reads

_SHARED = (b"special", b"locked")


def changed_overlays(session: Session, branch: str, revision: bytes) -> list[bytes] | None:
    """The origins whose overlays differ from that commit's. None if any port may be affected."""
    then, now = session.roots.overlay_at(revision), session.roots.on(branch)[OVERLAY]
    if any(then.node(folder) != now.node(folder) for folder in _SHARED):
        return None
    changes = session.store.trees.diff(then.node(b"ports"), now.node(b"ports"))
    return ports_among(change.path for change in changes if change.path.count(b"/") > 1)


def source_makefiles(session: Session, branch: str) -> dict[bytes, Node]:
    """By origin, without composing anything."""
    found = {}
    for pattern, skip in (
        (b"upstream/*/*/Makefile", 1),
        (b"overlay/ports/*/*/newport/Makefile", 2),
    ):
        for path, node in session.inputs(branch).glob(Input(Reads.GLOB, pattern)).items():
            if node.kind.is_regular:
                found[b"/".join(path.split(b"/")[skip : skip + 2])] = node
    return found


class Includers:
    """Who names whom as a master or in an include, as far as the Makefiles' text tells."""

    def __init__(self, session: Session, makefiles: dict[bytes, Node]) -> None:
        self._users: dict[bytes, list[bytes]] = defaultdict(list)
        texts = session.content.read([node.blob for node in makefiles.values()])
        for origin, text in zip(makefiles, texts, strict=True):
            if b"MASTERDIR" in text or b'"$' in text or b'"..' in text:
                for relative in relatives(origin, text):
                    self._users[relative.origin].append(origin)

    def of(self, origins: Iterable[bytes]) -> set[bytes]:
        """Directly, or through others."""
        return reach(origins, lambda origin: self._users.get(origin, ()))
