"""`//category/port:convert`: a legacy overlay as `overlay.dops`, if it is proven to mean the same.

It has no output for an overlay that is not legacy, or that does nothing. A conversion that
another branch has proposed is tried first, and is the result if it is proven here too.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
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
from recipes.check.lints import lint_steps
from recipes.check.replay import Replay, finished, read_state, replay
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
# These lints mark ops that are right with today's options, and may be wrong with others.
_FRAGILE = (Code.W_LINT_CONDITIONAL_SET, Code.W_LINT_DROPS_FLAGS, Code.W_LINT_BACKSLASH)


async def convert_overlay(client: Client, label: Label) -> Output:
    """Make `:convert`, whose one file holds the conversion or the reason for none."""
    home = await client.source(OVERLAYS + label.path, TYPED_FILES)
    if home is None or not home.is_tree:
        return Output()
    overlay = await read_overlay(client, label.path, await client.files(home.tree))
    try:
        result = await _convert(client, label.path, home, overlay)
    except Disproof as disproof:
        result = Conversion(cause=disproof.cause, detail=disproof.detail)
    if result is None:
        return Output()
    return Output([], {RESULT: NewFile(Kind.FILE, msgspec.msgpack.encode(result))})


async def _convert(
    client: Client, origin: bytes, home: Node, overlay: OverlayDirectory
) -> Conversion | None:
    """Return a proven conversion, or None if none is needed. Raise Disproof if all fail."""
    if overlay.facts.mode == "dops" or not overlay.exists:
        return None
    files = await open_folder(client, "the overlay directory", home)
    await load(client, files, files.entries)
    outside_payload = (path for path in files.entries if not path.startswith(b"dragonfly/"))
    if any(b"/@" in path or b".@" in path for path in outside_payload):
        raise Disproof("it has files for single branches", "one branch cannot prove the others")
    (planned,) = await client.need([Label(origin, keys.PLAN)], quiet=True)
    if planned.failed:
        raise Disproof(_NO_PORT, "it has an error")
    if planned.tree is None:
        return Conversion(cause=_NO_PORT, detail="it is removed in this branch", is_absent=True)
    plan, plan_files = await read_plan(client, planned.tree)
    if plan.type == "port" and not plan.steps:
        return None
    head = _head(origin, plan.type, files)
    if plan.type != "port":
        if plan.type != "mask" and any(path.startswith(b"dragonfly/") for path in files.entries):
            raise Disproof("a file differs", "nothing uses its dragonfly/: delete that first")
        return Conversion(head)
    played = await replay(client, origin, plan, plan_files)
    if played is None or MAKEFILE not in played.state(0):
        return Conversion(cause=_NO_PORT, detail="it is stale", is_absent=True)
    for remark in (each for some in played.remarks for each in some if each.status == "failed"):
        raise Disproof(_NO_PORT, remark.diagnostic.message if remark.diagnostic else "")
    return await _Attempts(client, origin, played, files, overlay.payload_ops()).best(head)


def _head(origin: bytes, kind: ir.OverlayType, files: Folder) -> bytes:
    """Return the directives that begin the new file. The comments of STATUS become its reason."""
    lines = [b"port " + word(origin)]
    if kind != "port":
        lines.append(b"type " + kind.encode())
    with suppress(Problem):
        remarks = [line for line in plain_text(files.read(STATUS)).split(b"\n") if line[:1] == b"#"]
        if reason := b" ".join(line.strip(b"# \t") for line in remarks).strip():
            lines.append(b"reason " + string(reason))
    return b"".join(line + b"\n" for line in lines)


@dataclass
class _Attempts:
    """Drafts of one overlay's conversion: the most idiomatic first, and then plainer ones."""

    client: Client
    origin: bytes
    played: Replay  # of the legacy overlay
    files: Folder  # the overlay directory
    payload: Sequence[ir.Op]

    async def best(self, head: bytes) -> Conversion:
        """Return the first draft that is proven, or raise the last one's Disproof."""
        client, played = self.client, self.played
        base = await read_state(client, played.state(0))
        before = await finished(client, played.port.entries)
        proofs: list[Proof] | None = None
        failure = Disproof("its Makefile.DragonFly has no form as ops")
        tried: set[bytes] = set()
        drafts = self._drafts(head, await read_state(client, played.port.entries))
        if proposed := await client.config_get(PROPOSED + show(self.origin)):
            drafts = chain([from_config(proposed)], drafts)
        for draft in drafts:
            if isinstance(draft, Untranslatable):
                if not tried:
                    failure = Disproof(failure.cause, str(draft))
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

    async def _proofs(self, before: Files) -> list[Proof]:
        """Return a proof for the port, and one for each of its slaves that evaluates."""
        own = Proof(self.client, self.origin, self.origin, before)
        if error := await own.error():
            raise Disproof("bmake cannot evaluate it", error)
        if FRAGMENT in before and self.origin + b"/" + FRAGMENT not in await own.makefiles():
            detail = "the framework reads only a master's, so as ops it would begin to take effect"
            raise Disproof("bmake never reads its Makefile.DragonFly", detail)
        names = await self.client.config_get(keys.SLAVES + show(self.origin)) or ""
        origins = map(os.fsencode, names.splitlines())
        slaves = [Proof(self.client, slave, self.origin, before) for slave in origins]
        return [own, *[slave for slave in slaves if not await slave.error()]]

    def _drafts(self, head: bytes, last: Files) -> Iterator[Conversion | Untranslatable]:
        """Yield each draft, or why it cannot be written. `last` is the port after its steps."""
        makefiles = {name: file.data for name, file in last.items() if _is_top_makefile(name)}
        for diffs_as_ops in (True, False):
            edits, replaced = self._edits(diffs_as_ops)
            for literal in (False, True):
                try:
                    text = last[FRAGMENT].data if FRAGMENT in self.files.entries else b""
                    body = b"".join([*edits, *Translator(makefiles, literal).statements(text)])
                    yield Conversion(head + b"\n" + body if body else head, replaced)
                except Untranslatable as error:
                    yield error

    def _edits(self, diffs_as_ops: bool) -> tuple[list[bytes], list[bytes]]:
        """Return the statements for the payload, REMOVE and diffs, and the files replaced."""
        played, lines = self.played, list(map(statement_of, self.payload))
        replaced = [path for path in (FRAGMENT, REMOVE) if path in self.files.entries]
        if REMOVE in replaced:
            lines += comments(re.findall(rb"(?m)^[ \t]*#.*", plain_text(self.files.read(REMOVE))))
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
                    preamble = _DIFF_HEADER.split(self.files.read(step.path))[0]
                    lines += comments(preamble.splitlines())
                lines += map(statement_of, simple or [step])
        return lines, replaced

    async def _compose(self, draft: Conversion, base: Files) -> dict[bytes, NewFile]:
        """Compose the port from a draft's text. Raise Disproof if an op fails or is fragile."""
        paths = [DOPS, *(self.files.entries.keys() - {*draft.replaced, *TYPED_FILES})]
        overlay = OverlayDirectory(self.origin, paths, {DOPS: draft.text})
        overlay.lower(await current_branch(self.client) if overlay.scoped else "")
        port = Folder("the port", base, self.client.loaded)
        played = Replay(tuple(overlay.steps), port, self.files)
        found = [remark.diagnostic for some in played.remarks for remark in some]
        found += [*overlay.diagnostics, *(each.diagnostic for each in lint_steps(played, str))]
        for each in found:
            if each and (each.is_error or each.code in _FRAGILE):
                raise Disproof("the ops do not apply cleanly", each.message)
        return await finished(self.client, played.port.entries)


def _is_top_makefile(path: bytes) -> bool:
    return path.startswith(MAKEFILE) and path != FRAGMENT and b"/" not in path


def _require_equal_files(before: Files, after: Files) -> None:
    """Raise Disproof if any file differs, but for top-level makefiles, which bmake judges."""
    for path in sorted({*before, *after} - {FRAGMENT}):
        is_judged_by_bmake = _is_top_makefile(path) and path in before and path in after
        if before.get(path) != after.get(path) and not is_judged_by_bmake:
            raise Disproof("a file differs", quote(path))
