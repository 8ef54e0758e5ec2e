"""`rebase --patches`: each `dragonfly/` patch is repaired or left by itself."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from coordinator import api
from coordinator.app.repair.proving import Bar, Candidate, prove
from coordinator.app.repair.sources import (
    Unpatched,
    load_sources,
    with_same_sources,
    with_survivors,
)
from coordinator.app.repair.workbench import Workbench
from coordinator.runtime.tasks import computed
from protocol.labels import Label
from protocol.objects import directory, within
from recipes import keys
from recipes.migrate import STATUS
from recipes.repair import (
    Choice,
    Effort,
    Files,
    LoadedOverlay,
    SourcePatches,
    Walk,
    choices_giving,
    settled_part,
)


async def mend_patches(bench: Workbench, request: api.Rebase) -> None:
    origins = await _with_patches(bench, [label.path for label in request.labels] or [b""])
    loaded, diagnostics = await load_sources(bench, _excerpts(origins))
    for origin in (origin for origin in origins if origin not in loaded):
        bench.leave(origin, api.NO_SOURCES, "".join(e.message for e in diagnostics[origin][:1]))
    # A slave's patches are its master's, and are tried on the master's sources.
    own = {origin: each for origin, each in loaded.items() if each.port.name == origin}
    broken = _excerpts([origin for origin, each in own.items() if each.patches.composed is None])
    earlier: dict[bytes, list[Files]] = {origin: [] for origin in own}
    for at in bench.earlier(request.earlier)[:1] if broken else ():  # each costs downloads
        for origin, each in (await load_sources(bench, broken, at))[0].items():
            earlier[origin].append(each.patches.upstream)
    others = await bench.load_others(own)
    candidates = {}
    for origin, each in own.items():
        choices = _choices(bench, each, await _walk(bench, each, earlier[origin]), others[origin])
        candidates[origin] = Candidate(choices, others[origin])
    verdicts = await prove(bench, candidates, Bar.EVALUATES)
    for choice in verdicts.taken.values():
        bench.take(choice)
    for origin, refusal in verdicts.refused.items():
        bench.leave(origin, api.UNPROVEN, refusal.message)


def _excerpts(origins: list[bytes]) -> list[Label]:
    return [Label(origin, keys.UNPATCHED_EXCERPT) for origin in origins]


async def _with_patches(bench: Workbench, tops: list[bytes]) -> list[bytes]:
    """Return the ports at or below these paths that compose, and have patches in `dragonfly/`."""
    branch, trees = bench.here.branch, bench.session.store.trees
    tops += [each.origin.encode() for each in bench.draft.result.repairs if each.kind == "moved"]
    with bench.trial(bench.here) as session:
        overlays = session.roots.on(branch)[b"overlay"].node(b"ports")
        ports = [
            Label(origin, branch=branch)
            for category, node in session.folders_in(overlays).items()
            for name, home in session.folders_in(node).items()
            if any(within(origin := category + b"/" + name, top) for top in tops)
            and list(trees.entries(home)) != [STATUS]
        ]
        await session.read(ports)
        built = await session.resolve(ports)
    payloads = (trees.lookup(directory(deep.outcome.tree), b"dragonfly") for deep in built)
    return [
        port.path
        for port, payload in zip(ports, payloads, strict=True)
        if any(name.startswith(b"patch-") for name in trees.entries(payload))
    ]


async def _walk(bench: Workbench, sources: Unpatched, earlier: list[Files]) -> Walk:
    """Walk a port's patches. Before a removal is dropped, all the sources are searched for it."""
    patches, progress = sources.patches, bench.session.progress
    bases = [replace(patches, upstream=base) for base in earlier]
    walk = await computed(progress, partial(Walk, patches, Effort.TIDY, bases))
    if walk.removals:
        patches = await with_survivors(bench, patches, walk.removals)
        walk = await computed(progress, partial(Walk, patches, Effort.TIDY, bases))
    return walk


def _choices(
    bench: Workbench, sources: Unpatched, walk: Walk, others: Sequence[LoadedOverlay]
) -> Iterator[Choice]:
    """Yield the choices for the patches that can be repaired, and note those that cannot."""
    patches, port = walk.overlay, sources.port
    assert isinstance(patches, SourcePatches)
    if doubt := patches.patching.doubt:
        if walk.failed:
            bench.leave(port.name, api.NO_SOURCES, doubt)
        return
    if whys := {patches.where(each.step): each.why for each in walk.unsettled[::-1]}:
        detail = "; ".join(f"{place}: {why}" for place, why in sorted(whys.items()))
        bench.leave(port.name, api.PATCH_CONFLICT, detail)
    if settled := settled_part(walk):
        wanted, sharing = sources.port_with(settled.overlay.files), with_same_sources(port, others)
        for choice in choices_giving(Walk(port, Effort.NONE), wanted, others, sharing):
            scopes = [mend for mend in choice.mends if mend.kind == "scoped"]
            yield choice._replace(mends=[*settled.mends, *scopes])
