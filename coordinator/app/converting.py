"""`migrate convert`."""

from functools import partial

import msgspec

from coordinator import api
from coordinator.app.affected import Includers, source_makefiles
from coordinator.app.evaluations import said
from coordinator.app.proposing import Draft
from coordinator.app.reporting import work_of
from coordinator.app.session import Session
from coordinator.tasks import in_thread
from protocol.diagnostics import Code, Diagnostic, Problem, show
from protocol.labels import SUBTREE, Label
from protocol.messages import NewFile
from protocol.objects import Kind, directory, within
from recipes import keys
from recipes.migrating.conversion import RESULT, Conversion
from recipes.plan import is_plain
from recipes.spelling import DOPS, STATUS


async def convert(first: Session, request: api.Convert, warnings: list[Diagnostic]) -> api.Answer:
    branch = request.target
    await first.read([Label(b"", SUBTREE, branch=branch)])
    draft = Draft(first, branch)
    origins = _legacy(first, draft, request.labels)
    users = await in_thread(
        first.progress, partial(Includers, first, source_makefiles(first, branch))
    )
    slaves = {
        keys.SLAVES + show(o): "\n".join(sorted(map(show, users.of([o]) - {o}))) for o in origins
    }
    labels = [Label(origin, keys.CONVERT, branch=branch) for origin in origins]
    with first.varied(
        config=first.setup.config | {k: v for k, v in slaves.items() if v}
    ) as session:
        await session.read([Label(b"", SUBTREE, branch=branch)])
        built = await session.build([*labels, framework := Label(b"Mk", branch=branch)])
        for label, deep in zip(labels, built, strict=False):
            result = Conversion()
            if node := session.store.trees.lookup(directory(deep.outcome.tree), RESULT):
                result = msgspec.msgpack.decode(session.content.get(node.blob), type=Conversion)
            elif deep.outcome.failed:
                detail = "; ".join(found.message for found in said(session, [label], [deep]))
                result = Conversion(cause="bmake cannot evaluate it", detail=detail)
            _take(draft, label.path, result)
        answer = draft.answer([*warnings, *said(session, [framework], built[-1:])])
        draft.result.work = work_of(session)
    return answer


def _take(draft: Draft, origin: bytes, result: Conversion) -> None:
    home = b"ports/%b/" % origin
    if result.text:
        draft.files |= dict.fromkeys(home + path for path in result.replaced)
        draft.files[home + DOPS] = NewFile(Kind.FILE, result.text)
        draft.result.origins.append(show(origin))
    elif result.cause:
        draft.result.declined.append(api.Declined(show(origin), result.cause, result.detail))


def _legacy(session: Session, draft: Draft, named: list[Label]) -> list[bytes]:
    """The origins whose overlays have no overlay.dops, and say more than PORT."""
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
    homes = {
        origin: entries
        for origin, entries in homes.items()
        if entries
        and DOPS not in entries
        and (not named or any(within(origin, n.path) for n in named))
    }
    lone = {
        o: e[STATUS].blob for o, e in homes.items() if list(e) == [STATUS] and not e[STATUS].is_tree
    }
    texts = session.content.read(list(lone.values()))
    plain = {origin for origin, text in zip(lone, texts, strict=True) if is_plain(text)}
    return [origin for origin in homes if origin not in plain]
