"""`--force` and `--verify`: which recipes to run again, and what to say if they differ."""

from collections.abc import Callable

import msgspec

from coordinator import api
from coordinator.app.absence import explain_absence, require_recipe
from coordinator.app.report import describe_change, gather
from coordinator.app.session import Session
from coordinator.engine.strategies import Force, Verify, Walk
from protocol.diagnostics import Code, diagnose
from protocol.labels import Label
from protocol.objects import digest, directory
from recipes.families import Family
from recipes.targets import kind_of
from store.traces import Deep

_REMEDY = (
    "make it read only what it asks for, and not the clock or the network, or mark it `no_cache`. "
    "If it is no recipe of yours, check who can write to the store and the remote cache"
)
_VERBS = {"add": "added", "change": "changed", "remove": "removed"}


def _sampler(request: api.VerifySample) -> Callable[[Label], bool]:
    """Return a test of whether to verify a target. It depends only on the name and the seed."""
    if request.percent >= 100:
        return lambda label: True

    def picks(label: Label) -> bool:
        lot = digest(b"sample", msgspec.msgpack.encode((request.seed, label.on(""))))
        return int.from_bytes(lot[:4]) < request.percent / 100 * (1 << 32)

    return picks


def add_verdict(session: Session, request: api.VerifySample, report: api.Report) -> None:
    """Add what --verify found to the report, with an error for each target that differed."""
    work = session.resolver.work
    report.verified = api.Verified(request.percent, request.seed, work.verified, [])
    for label, (old, new) in sorted(work.different.items(), key=lambda row: str(row[0])):
        changes = session.store.trees.diff(directory(old.tree), directory(new.tree))
        files = [] if old.failed or new.failed else list(map(describe_change, changes))
        report.verified.different.append(api.Different(str(label), files))
        how = "came out different"
        if old.failed or new.failed:
            how = "fails now" if new.failed else "no longer fails"
        lines = [f"{label} {how}, though its inputs are the same"]
        lines += [f"    {_VERBS[file.action]:<9}{file.path}" for file in files]
        report.add(diagnose(Code.E_VERIFY_DIFFERS, "\n".join(lines), _REMEDY))


async def force_and_verify(session: Session, request: api.Compose | api.Build) -> None:
    """Apply --verify and --force. That must come before any trace is trusted."""
    resolver = session.resolver
    if request.verify:
        resolver.strategy = Verify(_sampler(request.verify), resolver.work, session.catalog)
    built_in = []
    for label in request.force:
        require_recipe(session, label)
        if (recipe := session.catalog.recipe_of(label)).command:
            session.catalog.invalidate({recipe.row: b""})  # and so its runs as a hook
        else:
            built_in.append(label)
    for label, deep in zip(built_in, await _force(session, built_in), strict=True):
        if deep.outcome.tree is None and not deep.notes:  # a mistyped label would go unnoticed
            raise explain_absence(session, label, gather(session, [label], [deep]))


def _may_vary(label: Label) -> bool:
    """Tell whether a target runs a port's commands, which may read the clock or the like."""
    kind = kind_of(label)
    return bool(kind and (kind.needs_bmake or kind.family is Family.ORACLE))


async def _force(session: Session, labels: list[Label]) -> list[Deep]:
    """Run these recipes whatever their traces say."""
    resolver, usual = session.resolver, session.resolver.strategy
    resolver.strategy = Force(labels, usual, resolver.work, session.catalog, _may_vary)
    built = await resolver.resolve(labels)
    resolver.strategy = usual
    if resolver.work.misled:  # then the deep traces of the targets above them are wrong too
        resolver.memo.clear()
        resolver.strategy = usual if isinstance(usual, Verify) else Walk()
    return built
