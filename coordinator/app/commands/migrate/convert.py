"""`migrate convert`: each overlay is converted on one branch, and proven on every pinned one."""

from collections.abc import Mapping
from contextlib import closing, nullcontext
from functools import partial, reduce
from itertools import cycle

import msgspec

from coordinator import api
from coordinator.app.proposals import Draft
from coordinator.app.repair.branches import Includers, pinned
from coordinator.app.report import add_work, diagnostics_of, work_of
from coordinator.app.session import Session
from coordinator.runtime.tasks import in_thread
from protocol.diagnostics import Code, Diagnostic, Problem, show
from protocol.labels import SUBTREE, Label
from protocol.messages import NewFile
from protocol.objects import Kind, directory, within
from recipes import keys
from recipes.compose import is_plain
from recipes.migrate import DOPS, PROPOSED, RESULT, STATUS, Conversion, to_config
from store.traces import Deep

_UNPROVEN = "it is not proven on every pinned target"


async def convert(first: Session, request: api.Convert, warnings: list[Diagnostic]) -> api.Proposed:
    await first.read([Label(b"", SUBTREE, branch=request.branch)])
    draft = Draft(first, request.branch)
    origins = _legacy(first, draft, request.labels)
    own = _Prover(first, request.branch, first.setup.upstream_rev)
    results = await own.convert(origins, {})
    # The request's own branch is another only if it is not read at its pin.
    pins = [each for each in pinned(first.setup) if each != own.branch or first.setup.upstream_rev]
    others = [_Prover(first, branch, None) for branch in pins]
    await _agree([own, *others], results)
    for origin, result in results.items():
        _add_to_draft(draft, origin, result)
    answer = draft.answer([*warnings, *own.framework_errors])
    draft.result.work = reduce(
        add_work, (w for each in (own, *others) for w in each.work), api.Work()
    )
    return answer


class _Prover:
    """A converter of overlays on one branch, at `revision` or else at the branch's pin."""

    def __init__(self, first: Session, branch: str, revision: bytes | None) -> None:
        self.branch = branch
        self.work: list[api.Work] = []
        self.framework_errors: list[Diagnostic] = []
        self._first = first
        self._revision = revision
        self._users: Includers | None = None

    async def convert(
        self, origins: list[bytes], proposed: Mapping[bytes, Conversion]
    ) -> dict[bytes, Conversion]:
        """Return each origin's proposed conversion if it holds here, or else this branch's own."""
        config = await self._slaves(origins)
        config |= {PROPOSED + show(o): to_config(proposed[o]) for o in origins if o in proposed}
        labels = [Label(origin, keys.CONVERT, branch=self.branch) for origin in origins]
        with self._session(config) as session:
            await session.read([Label(b"", SUBTREE, branch=self.branch)])
            built = await session.build([*labels, framework := Label(b"Mk", branch=self.branch)])
            self.framework_errors = diagnostics_of(session, [framework], built[-1:])
            self.work.append(work_of(session))
            pairs = zip(labels, built, strict=False)
            return {label.path: _result(session, label, deep) for label, deep in pairs}

    async def _slaves(self, origins: list[bytes]) -> dict[str, str]:
        """Return config values that list the slaves of each of these origins."""
        if self._users is None:
            is_first = self._revision == self._first.setup.upstream_rev
            with nullcontext(self._first) if is_first else self._session({}) as session:
                await session.read([Label(b"", SUBTREE, branch=self.branch)])
                find = partial(Includers, session, self.branch)
                self._users = await in_thread(session.progress, find)
        return self._users.config(origins)

    def _session(self, config: dict[str, str]) -> "closing[Session]":
        config = self._first.setup.config | config
        return self._first.varied(config=config, upstream_rev=self._revision)


def _result(session: Session, label: Label, deep: Deep) -> Conversion:
    if node := session.store.trees.lookup(directory(deep.outcome.tree), RESULT):
        return msgspec.msgpack.decode(session.content.get(node.blob), type=Conversion)
    if deep.outcome.failed:
        detail = "; ".join(found.message for found in diagnostics_of(session, [label], [deep]))
        return Conversion(cause="bmake cannot evaluate it", detail=detail)
    return Conversion()


async def _agree(provers: list[_Prover], results: dict[bytes, Conversion]) -> None:
    """Turn the first prover's results into conversions that all have proven, or into refusals.

    Each goes round the branches. One that cannot prove it puts its own in its place, and the round
    starts again. There are few ways to write an overlay, so that soon ends or repeats itself.
    """
    tried = {origin: [result] for origin, result in results.items() if result.text}
    owed = dict.fromkeys(tried, len(provers) - 1)  # how many branches have yet to prove each
    for prover in cycle([*provers[1:], provers[0]]):
        if not (origins := [origin for origin, count in owed.items() if count]):
            return
        for origin, result in (await prover.convert(origins, results)).items():
            if result in (results[origin], Conversion()) or result.is_absent:
                owed[origin] -= 1
            elif result.text and result not in tried[origin]:
                tried[origin].append(result)
                results[origin], owed[origin] = result, len(provers) - 1
            else:
                why = ": ".join(filter(None, (result.cause, result.detail))) or "it needs other ops"
                detail = f"on {prover.branch}, {why}"
                results[origin] = Conversion(cause=_UNPROVEN, detail=detail)
                owed[origin] = 0


def _add_to_draft(draft: Draft, origin: bytes, result: Conversion) -> None:
    home = b"ports/%b/" % origin
    if result.text:
        draft.files |= dict.fromkeys(home + path for path in result.replaced)
        draft.files[home + DOPS] = NewFile(Kind.FILE, result.text)
        draft.result.origins.append(show(origin))
    elif result.cause:
        draft.result.declined.append(api.LeftAlone(show(origin), result.cause, result.detail))


def _legacy(session: Session, draft: Draft, named: list[Label]) -> list[bytes]:
    """Return the origins whose overlays have no overlay.dops, and say more than PORT."""
    trees = session.store.trees
    homes = {
        category + b"/" + name: trees.entries(home)
        for category, node in trees.entries(draft.overlay.node(b"ports")).items()
        for name, home in trees.entries(node).items()
    }
    for label in named:
        if not any(within(origin, label.path) for origin in homes):
            message = f"there is no overlay in ports/{show(label.path)}"
            raise Problem(Code.E_LABEL_UNKNOWN, message, "check the name")
    if named:
        homes = {o: e for o, e in homes.items() if any(within(o, label.path) for label in named)}
    homes = {o: e for o, e in homes.items() if e and DOPS not in e}
    statuses = {origin: e[STATUS] for origin, e in homes.items() if list(e) == [STATUS]}
    lone = {origin: node.blob for origin, node in statuses.items() if not node.is_tree}
    texts = session.content.read(list(lone.values()))
    plain = {origin for origin, text in zip(lone, texts, strict=True) if is_plain(text)}
    return [origin for origin in homes if origin not in plain]
