"""`//category/port:convert`: a legacy overlay as `overlay.dops`, if it is proven to mean the same.

It has no output for an overlay that is not legacy, or that does nothing. A conversion that
another branch has proposed is tried first, and is the result if it is proven here too.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain

import msgspec

from protocol.client import Client
from protocol.diagnostics import Code, Problem, quote, show
from protocol.labels import Label
from protocol.messages import NewFile, Output
from protocol.objects import Kind, Node
from protocol.typed_files import plain_text
from recipes import keys
from recipes.bmake.evaluation import Files
from recipes.bmake.targets import uncertain
from recipes.check.lints import lint_steps
from recipes.check.replay import Replay, State, finished, replay
from recipes.compose.plan import read_overlay
from recipes.compose.port import MAKEFILE, read_plan
from recipes.compose.tree import OVERLAYS
from recipes.migrate.conversion import PROPOSED, RESULT, Conversion, from_config
from recipes.migrate.derive import edit_ops
from recipes.migrate.fragment import Translator, Untranslatable
from recipes.migrate.proof import Disproof, Proof
from recipes.ops import Folder
from recipes.ops.fetching import load, open_folder
from recipes.overlay import ir
from recipes.overlay.directory import TYPED_FILES, OverlayDirectory
from recipes.overlay.dsl.printer import comments, statement_of, string, word
from recipes.overlay.scopes import current_branch
from recipes.overlay.spelling import DOPS, FRAGMENT, REMOVE, STATUS

_NO_PORT = "it does not compose"
_DIFF_HEADER = re.compile(rb"(?m)^(?:--- |\*\*\* |diff |Index: )")
# Right with today's options, and wrong with others.
_FRAGILE = (Code.W_LINT_CONDITIONAL_SET, Code.W_LINT_DROPS_FLAGS, Code.W_LINT_BACKSLASH)


@uncertain
async def convert_overlay(client: Client, label: Label) -> Output:
    home = await client.source(OVERLAYS + label.path, TYPED_FILES)
    if home is None or not home.is_tree:
        return Output()
    overlay = await read_overlay(client, label.path, await client.files(home.tree))
    try:
        result = await _convert(client, label.path, home, overlay)
    except Disproof as disproof:
        result = Conversion(cause=disproof.cause, detail=disproof.detail)
    return Output(
        [], {RESULT: NewFile(Kind.FILE, msgspec.msgpack.encode(result))} if result else {}
    )


async def _convert(
    client: Client, origin: bytes, home: Node, overlay: OverlayDirectory
) -> Conversion | None:
    if overlay.facts.mode == "dops" or not overlay.exists:
        return None
    files = await open_folder(client, "the overlay directory", home)
    await load(client, files, files.entries)
    if any(
        b"/@" in path or b".@" in path
        for path in files.entries
        if not path.startswith(b"dragonfly/")
    ):
        raise Disproof("it has files for single branches", "one branch cannot prove the others")
    (planned,) = await client.need([Label(origin, keys.PLAN)], quiet=True)
    if planned.failed:
        raise Disproof(_NO_PORT, "it has an error")
    if planned.tree is None:
        return Conversion(cause=_NO_PORT, detail="it is removed in this branch", is_absent=True)
    plan, carried = await read_plan(client, planned.tree)
    if plan.type == "port" and not plan.steps:
        return None
    head = _head(origin, plan.type, files)
    if plan.type != "port":
        if plan.type != "mask" and any(path.startswith(b"dragonfly/") for path in files.entries):
            raise Disproof("a file differs", "nothing uses its dragonfly/: delete that first")
        return Conversion(head)
    played = await replay(client, origin, plan, carried)
    if played is None or MAKEFILE not in played.state(0):
        return Conversion(cause=_NO_PORT, detail="it is stale", is_absent=True)
    for remark in (each for some in played.remarks for each in some if each.status == "failed"):
        raise Disproof(_NO_PORT, remark.diagnostic.message if remark.diagnostic else "")
    return await _Attempts(client, origin, played, files, overlay.payload_ops()).best(head)


def _head(origin: bytes, kind: ir.OverlayType, files: Folder) -> bytes:
    lines = [b"port " + word(origin), *[b"type " + kind.encode()] * (kind != "port")]
    with suppress(Problem):
        remarks = [line for line in plain_text(files.read(STATUS)).split(b"\n") if line[:1] == b"#"]
        if reason := b" ".join(line.strip(b"# \t") for line in remarks).strip():
            lines.append(b"reason " + string(reason))
    return b"".join(line + b"\n" for line in lines)


class _Attempts:
    """The most idiomatic form first, and then plainer ones."""

    def __init__(
        self, client: Client, origin: bytes, played: Replay, files: Folder, payload: Sequence[ir.Op]
    ) -> None:
        self._client = client
        self._origin = origin
        self._played = played
        self._files = files
        self._payload = payload

    async def best(self, head: bytes) -> Conversion:
        client, played = self._client, self._played
        base, before = (
            await self._loaded(played.state(0)),
            await finished(client, played.port.entries),
        )
        proofs: list[Proof] | None = None
        failure = Disproof("its Makefile.DragonFly has no form as ops")
        tried: set[bytes] = set()
        drafts = self._drafts(head, await self._loaded(played.port.entries))
        if proposed := await client.config_get(PROPOSED + show(self._origin)):
            drafts = chain([from_config(proposed)], drafts)
        for draft in drafts:
            if isinstance(draft, Untranslatable):
                failure = Disproof(failure.cause, str(draft)) if not tried else failure
            elif draft.text not in tried:
                tried.add(draft.text)
                try:
                    after = await self._compose(draft, base)
                    _require_equal_files(before, after)
                    if after != before:
                        proofs = proofs or await self._proofs(before)
                        for proof in proofs:
                            await proof.require_alike(after)
                    return draft
                except Disproof as disproof:
                    failure = disproof
        raise failure

    async def _loaded(self, state: State) -> dict[bytes, NewFile]:
        await self._client.load(entry for entry in state.values() if isinstance(entry, Node))
        return {
            path: NewFile(each.kind, self._played.port.data(each)) for path, each in state.items()
        }

    async def _proofs(self, before: Files) -> list[Proof]:
        own = Proof(self._client, self._origin, self._origin, before)
        if fault := await own.fault():
            raise Disproof("bmake cannot evaluate it", fault)
        if FRAGMENT in before and self._origin + b"/" + FRAGMENT not in await own.makefiles():
            detail = "the framework reads only a master's, so as ops it would begin to take effect"
            raise Disproof("bmake never reads its Makefile.DragonFly", detail)
        names = await self._client.config_get(keys.SLAVES + show(self._origin)) or ""
        slaves = [
            Proof(self._client, os.fsencode(name), self._origin, before)
            for name in names.splitlines()
        ]
        return [own, *[slave for slave in slaves if not await slave.fault()]]

    def _drafts(self, head: bytes, last: Files) -> Iterator[Conversion | Untranslatable]:
        makefiles = {
            name: file.data
            for name, file in last.items()
            if name.startswith(MAKEFILE) and name != FRAGMENT and b"/" not in name
        }
        for diffs_as_ops in (True, False):
            edits, replaced = self._edits(diffs_as_ops)
            for literal in (False, True):
                try:
                    text = last[FRAGMENT].data if FRAGMENT in self._files.entries else b""
                    body = b"".join([*edits, *Translator(makefiles, literal).statements(text)])
                    yield Conversion(head + b"\n" * bool(body) + body, replaced)
                except Untranslatable as error:
                    yield error

    def _edits(self, diffs_as_ops: bool) -> tuple[list[bytes], list[bytes]]:
        """The statements for the payload, REMOVE and the diffs, and the files that they replace."""
        played, lines = self._played, list(map(statement_of, self._payload))
        replaced = [path for path in (FRAGMENT, REMOVE) if path in self._files.entries]
        if REMOVE in replaced:
            lines += comments(re.findall(rb"(?m)^[ \t]*#.*", plain_text(self._files.read(REMOVE))))
        for index, step in enumerate(played.steps):
            if isinstance(step, ir.Purge):  # another branch may have a file that this one lacks
                paths = sorted(played.changed[index]) or [step.path]
                lines += [statement_of(ir.FileRemove(path=p, on_missing="noop")) for p in paths]
            elif isinstance(step, ir.PatchApply):
                simple = None
                if diffs_as_ops and played.changed[index] == {MAKEFILE}:
                    old, new = (played.text(at, MAKEFILE) for at in (index, index + 1))
                    simple = edit_ops(MAKEFILE, old, new, respace=True)
                if simple:
                    replaced.append(step.path)
                    lines += comments(
                        _DIFF_HEADER.split(self._files.read(step.path))[0].splitlines()
                    )
                lines += map(statement_of, simple or [step])
        return lines, replaced

    async def _compose(self, draft: Conversion, base: Files) -> dict[bytes, NewFile]:
        """From its text, as a compose would."""
        paths = [DOPS, *(self._files.entries.keys() - {*draft.replaced, *TYPED_FILES})]
        overlay = OverlayDirectory(self._origin, paths, {DOPS: draft.text})
        overlay.lower(await current_branch(self._client) if overlay.scoped else "")
        port = Folder("the port", base, self._client.loaded)
        played = Replay(tuple(overlay.steps), port, self._files)
        said = [remark.diagnostic for some in played.remarks for remark in some]
        said += [*overlay.diagnostics, *(each.diagnostic for each in lint_steps(played, str))]
        for found in (d for d in said if d and (d.is_error or d.code in _FRAGILE)):
            raise Disproof("the ops do not apply cleanly", found.message)
        return await finished(self._client, played.port.entries)


def _require_equal_files(before: Files, after: Files) -> None:
    """But for the top-level makefiles, which are bmake's to judge."""
    for path in sorted({*before, *after} - {FRAGMENT}):
        is_makefile = (
            path.startswith(MAKEFILE) and b"/" not in path and path in before and path in after
        )
        if before.get(path) != after.get(path) and not is_makefile:
            raise Disproof("a file differs", quote(path))
