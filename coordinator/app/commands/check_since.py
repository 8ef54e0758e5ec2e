"""`check --changed-since`: the ports whose findings may differ from those at an earlier commit."""

import os

from coordinator.app.affected import Readers
from coordinator.app.roots import OVERLAY
from coordinator.app.session import Session
from coordinator.workspace import lockfile
from protocol import globs
from protocol.labels import SUBTREE, Label
from protocol.objects import Node, directory, is_inside
from recipes.compose import OVERLAYS, UPSTREAM, ports_among
from store.traces import Input, Reads


async def ports_to_check(session: Session, branch: str, revision: bytes) -> set[bytes] | None:
    """Return the origins that the changes since `revision` may affect, or None for all."""
    trees = session.store.trees
    then, now = session.roots.overlay_at(revision), session.roots.on(branch)[OVERLAY]
    if any(then.node(path) != now.node(path) for path in _shared_paths(session)):
        return None
    changes = trees.diff(then.node(b"ports"), now.node(b"ports"))
    edited = ports_among(change.path for change in changes if change.path.count(b"/") > 1)
    hooked = _hooked(session, branch)
    if not (edited or hooked):
        return set()
    # The oracle is off, since it would evaluate every port, and leave out those that it fails.
    with session.varied(oracle_profile="off") as today:
        await today.read(everything := [Label(b"", SUBTREE, branch=branch)])
        tree = directory((await today.resolve(everything))[0].outcome.tree)
        readers = Readers(today, tree)
    with session.varied(oracle_profile="off", overlay_rev=revision) as earlier:
        built = await earlier.resolve([Label(origin, branch=branch) for origin in edited])
    pairs = [(o, directory(deep.outcome.tree)) for o, deep in zip(edited, built, strict=True)]
    # A hook may read anything, so all of its port counts as changed.
    pairs += [(origin, None) for origin in hooked]
    paths = {c.path for o, old in pairs for c in trees.diff(old, trees.lookup(tree, o), o)}
    # A port that fails, or did, blocks whatever looks for a file in it.
    paths |= {o for o, deep in zip(edited, built, strict=True) if deep.outcome.failed}
    reached, is_shared = readers.of(paths | {o for o, _ in pairs if not trees.lookup(tree, o)})
    flipped = [origin for origin, old in pairs if not (old and trees.lookup(tree, origin))]
    return None if is_shared else {*edited, *hooked, *reached, *_naming(readers, flipped)}


def _shared_paths(session: Session) -> list[bytes]:
    """Return the paths in the overlay root that bear on every port.

    The lock file is among them, since it has upstream's pins.
    """
    setup = session.setup
    files = []
    if workspace := setup.workspace:
        files = [*workspace.files, os.path.join(workspace.root, lockfile.NAME)]
        files += [command.program for command in workspace.commands if command.is_own]
    paths = (os.path.relpath(file, setup.delta_root) for file in files)
    return [b"special", b"locked", *filter(is_inside, paths)]


def _hooked(session: Session, branch: str) -> list[bytes]:
    """Return the origins that a hook matches."""
    workspace, inputs = session.setup.workspace, session.inputs(branch)
    found: dict[bytes, Node] = {}
    for hook in workspace.hooks if workspace else ():
        for root in (UPSTREAM, OVERLAYS):
            for pattern in hook.origins:
                matches = inputs.glob(Input(Reads.LISTING, globs.escape(root) + pattern))
                found |= {path.removeprefix(root): node for path, node in matches.items()}
    return ports_among(path for path, node in found.items() if node.is_tree)


def _naming(readers: Readers, origins: list[bytes]) -> set[bytes]:
    """Return the ports whose makefiles mention one of these origins, and so may depend on it."""
    return {
        user
        for user, texts in readers.texts.items()
        if any(origin in text for origin in origins for text in texts)
    }
