"""Loading a port's `dragonfly/` patches with the sources that they are for."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import msgspec

from coordinator.app.proposals import files_at, read_files
from coordinator.app.repair.branches import UpstreamAt
from coordinator.app.repair.workbench import Workbench
from coordinator.app.report import gather
from coordinator.runtime.tasks import in_thread
from protocol.diagnostics import Diagnostic, show
from protocol.labels import Label
from protocol.objects import Node, directory
from recipes import keys
from recipes.repair import (
    PASSED_OVER,
    SOURCES,
    Files,
    LoadedOverlay,
    Removal,
    SourcePatches,
    Survivors,
    own_patches_in,
)


class Unpatched(NamedTuple):
    """A port's patches, the tree of the sources before them, and the overlay that installs them."""

    patches: SourcePatches
    tree: Node | None
    port: LoadedOverlay

    def port_with(self, patches: Files) -> Files:
        """Return the composed port, with these patches in place of its own."""
        files = (self.port.composed or {}).items()
        return {**{p: file for p, file in files if p not in self.patches.files}, **patches}


async def load_sources(
    bench: Workbench, labels: Sequence[Label], at: UpstreamAt | None = None
) -> tuple[dict[bytes, Unpatched], dict[bytes, list[Diagnostic]]]:
    """Build some `:unpatched` targets. Return by origin those that succeed, and the diagnostics."""
    at, trees = at or bench.here, bench.session.store.trees
    labels = [label.on(at.branch) for label in labels]
    if not labels:
        return {}, {}
    found: list[Diagnostic] | None = None
    while found is None or bench.set_aside(found):
        with bench.trial(at, bench.aside) as session:
            await session.read(labels)
            built = await session.resolve(labels)
            found = [each for _, each in gather(session, labels, built).diagnostics]
    tops = {label.path: directory(d.outcome.tree) for label, d in zip(labels, built, strict=True)}
    specs = {
        o: own_patches_in(read_files(bench.session, bench.session.files_in(t)))
        for o, t in tops.items()
    }
    ports = await bench.load({spec.origin for spec in specs.values() if spec}, at)
    date = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime()).encode()
    loaded = {}
    for origin, spec in specs.items():
        if spec and (composed := ports[spec.origin].composed) is not None:
            files = {path: file for path, file in composed.items() if _is_patch(path, spec.folder)}
            patches = SourcePatches(origin, files, {}, at.branch, bench.policy, spec, date)
            tree = trees.lookup(tops[origin], SOURCES)
            patches = replace(patches, upstream=sources_at(bench, tree, patches.named()))
            loaded[origin] = Unpatched(patches, tree, ports[spec.origin])
    return loaded, {o: [each for each in found if each.origin == show(o)] for o in tops}


async def with_survivors(
    bench: Workbench, patches: SourcePatches, removals: Sequence[Removal]
) -> SourcePatches:
    """Return a port's patches with those of its other sources that have lines which they remove."""
    loaded, diagnostics = await load_sources(bench, [Label(patches.name, keys.UNPATCHED)])
    if patches.name not in loaded:
        why = "".join(each.message for each in diagnostics[patches.name][:1])
        doubt = f"its other sources cannot be searched for what its patches remove: {why}"
        return replace(patches, patching=msgspec.structs.replace(patches.patching, doubt=doubt))
    session, found = bench.session, dict(patches.upstream)

    def search() -> None:
        unfound = list(removals)
        for path, node in files_at(session, loaded[patches.name].tree).items():
            session.progress.advance(0)
            if unfound and path not in found and (file := session.read_file(node)):
                survivors = Survivors({path: file}, {}, is_port=False)
                if alive := [each for each in unfound if survivors.of(each)]:
                    found[path], unfound = file, [each for each in unfound if each not in alive]

    await in_thread(session.progress, search)
    return replace(patches, upstream=found)


def sources_at(bench: Workbench, tree: Node | None, paths: Iterable[bytes]) -> Files:
    """Read those of these paths that are files of a tree."""
    nodes = {path: bench.session.store.trees.lookup(tree, path) for path in paths}
    return read_files(bench.session, {p: n for p, n in nodes.items() if n and not n.is_tree})


def _is_patch(path: bytes, folder: bytes) -> bool:
    above, _, name = path.rpartition(b"/")
    return above == folder and name.startswith(b"patch-") and not name.endswith(PASSED_OVER)


def with_same_sources(port: LoadedOverlay, others: Iterable[LoadedOverlay]) -> list[str]:
    """Return the other branches on which the port's patches meet the same sources."""

    def sources(overlay: LoadedOverlay) -> object:
        files = (overlay.composed or {}).items()
        return {p: f for p, f in files if p.startswith((b"distinfo", b"files/"))}

    return [other.branch for other in others if sources(other) == sources(port)]
