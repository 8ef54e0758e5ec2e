"""Reading an overlay directory as the steps that it means on one branch.

An overlay's mode is "dops" if it has ops. Otherwise it is a *legacy* overlay, of mode "compat",
whose files imply its steps. The *payload* is what `dragonfly/` holds for copying into the port, and
a *fragment* is a `Makefile.DragonFly`.
"""

from collections.abc import Iterator, Mapping
from typing import Literal, TypeAlias

import msgspec

from protocol import limits
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, quote, show
from protocol.labels import is_branch
from protocol.objects import join
from protocol.typed_files import plain_text
from recipes.overlay import dsl, ir
from recipes.overlay.dsl.printer import statement_of
from recipes.overlay.dsl.silences import Silence, silences
from recipes.overlay.manifest import Manifest, read_manifest
from recipes.overlay.scopes import ScopedFolder
from recipes.overlay.spelling import (
    DIFFS,
    DOPS,
    FRAGMENT,
    KNOWN,
    NEWPORT,
    PAYLOAD,
    REMOVE,
    STATUS,
    TOML,
    meant_by,
)

TYPED_FILES = (DOPS, TOML, STATUS, REMOVE)

Mode: TypeAlias = Literal["dops", "compat"]


class StepSource(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Where a step of a plan came from."""

    file: bytes  # in the overlay directory; empty for the file that defines the overlay
    position: ir.Position = ir.Position()
    is_op: bool = False  # someone wrote it as an op, so it is counted


class PlanFacts(msgspec.Struct, array_like=True):
    """What the report needs to know of an overlay, apart from its steps."""

    type: ir.OverlayType = "port"
    mode: Mode = "compat"
    file: bytes = b""  # the one that defines the overlay
    total_ops: int = 0  # on all branches
    patches: int = 0  # how many diffs a legacy overlay applies
    sites: list[StepSource] = []  # one for each step


class OverlayDirectory:
    """One port's overlay, parsed and checked. Call `lower` to get its steps.

    `paths` lists its files. `texts` has the content of those `TYPED_FILES` that are regular files.
    """

    def __init__(self, origin: bytes, paths: list[bytes], texts: Mapping[bytes, bytes]) -> None:
        self._home = b"ports/" + origin
        self._paths = paths
        self._texts = texts
        self._payload = ScopedFolder(PAYLOAD, paths)
        self._diffs = ScopedFolder(DIFFS, paths)
        self._names = {path.partition(b"/")[0]: b"/" in path for path in sorted(paths)}
        self._fragments = [
            name for name in self._names if name == FRAGMENT or name.startswith(FRAGMENT + b".@")
        ]
        self.diagnostics: list[Diagnostic] = []
        self.facts = PlanFacts(sites=[])
        self.steps: list[ir.Step] = []
        self.scoped_steps: set[int] = set()  # those that are for this branch alone

        manifest = read_manifest(texts[TOML]) if TOML in texts else Manifest()
        self._report(TOML, *manifest.diagnostics)
        self.removed_in = manifest.removed_in
        self._ops: list[tuple[ir.Op, ir.Position]] = []
        if DOPS in texts:
            parsed = dsl.parse(texts[DOPS], origin)
            self._report(DOPS, *parsed.diagnostics)
            self._take_ops(DOPS, parsed.overlay, parsed.positions)
        elif manifest.has_ops:
            self._take_ops(TOML, manifest.overlay, manifest.positions)
        else:
            self.facts.type, self.facts.file = self._legacy_type(manifest)
        self.read_files = ir.overlay_files(op for op, _ in self._ops)  # on any branch
        self._check_names()

    @property
    def exists(self) -> bool:
        """Whether the directory is an overlay at all."""
        folders = (PAYLOAD + b"/", DIFFS + b"/", NEWPORT + b"/")
        marked = bool(self._texts or self._fragments)
        return marked or any(path.startswith(folders) for path in self._paths)

    @property
    def branches(self) -> set[str]:
        """The branches for which it has ops or files of their own."""
        if self.facts.mode == "dops":
            scopes = {op.target for op, _ in self._ops}
        else:
            scopes = {show(name[len(FRAGMENT) + 1 :]) for name in self._fragments}
            scopes |= self._diffs.branches
        return set(filter(is_branch, scopes | self._payload.branches))

    @property
    def scoped(self) -> bool:
        """Whether what it means may depend on the branch."""
        return bool(self.removed_in or self.branches)

    @property
    def op_lines(self) -> set[int | None]:
        """The line of each op, on any branch."""
        return {position.line for _, position in self._ops}

    def silences(self) -> Iterator[Silence]:
        text = self._text(DOPS)
        return silences(text) if b"dports" in text.lower() else iter(())

    def lower(self, branch: str, flat_payload: bool = False) -> None:
        """Fill in `steps`, and their sites in `facts`. `flat_payload` is the policy's key."""
        if self.facts.type == "mask":
            return
        if self.facts.mode == "dops":
            self._lower_ops(branch, flat_payload)
        elif self.facts.type == "port":
            self._lower_legacy(branch)

    def payload_ops(self) -> list[ir.FileMaterialize]:
        """Return the ops that keep a legacy overlay's flat payload in use, once it has ops."""
        shared = self._payload.of(ir.ANY)  # these win now, and such an op would overwrite them
        flat = self._payload.flat
        return [ir.FileMaterialize(src=flat[p], dst=flat[p]) for p in flat if p not in shared]

    def unused(self) -> Iterator[tuple[bytes, str, str]]:
        """Yield each file that no branch reads, why, and how to put it to use if there is a way.

        A mask yields none, since its files are kept for when the port is unmasked.
        """
        kind, is_legacy = self.facts.type, self.facts.mode == "compat"
        for path in sorted(set(self._paths) - self.read_files) if kind != "mask" else ():
            top = path.partition(b"/")[0]
            if top == NEWPORT and kind != "dport":
                way = "write DPORT in STATUS" if is_legacy else "write `type dport`"
                yield path, f"the overlay's type is {kind}, not dport", way
            elif top in (PAYLOAD, DIFFS, *self._fragments) and is_legacy and kind != "port":
                yield path, f"a {kind} with no overlay.dops is copied as it stands", ""
            elif top in (DIFFS, *self._fragments) and not is_legacy:
                yield path, "no op names it", ""
            elif top in self._fragments and top != FRAGMENT and FRAGMENT in self._fragments:
                yield path, "Makefile.DragonFly comes first on every branch", "merge the two"
            elif top == DIFFS and not path.endswith(b".diff") and path.upper()[-6:] != b"REMOVE":
                yield path, "its name does not end in .diff", "rename it"
            elif top not in (*KNOWN, *self._fragments, path) and meant_by(top, self._names) == top:
                is_misplaced = path.rpartition(b"/")[2] in KNOWN
                yield path, "no op names it", "move it up" if is_misplaced else ""

    def _take_ops(self, file: bytes, overlay: ir.Overlay, positions: list[ir.Position]) -> None:
        self._ops = list(zip(overlay.ops, positions, strict=True))
        self.facts = PlanFacts(overlay.type, "dops", file, len(overlay.ops), sites=[])
        if len(self._ops) > limits.OVERLAY_OPS:
            message = f"it has {len(self._ops):,} ops, and the limit is {limits.OVERLAY_OPS:,}"
            self._report(file, diagnose(Code.E_LIMIT, message, "use a patch").at(None, 1, 1))

    def _lower_ops(self, branch: str, flat_payload: bool) -> None:
        flat = self._unread(self._payload.flat)
        if flat_payload:
            self._install(flat)
        elif not any(found.is_error for found in self.diagnostics):  # or some ops may be unknown
            for path in flat.values():
                self._report(path, _unused_payload(path))
        for scope in (ir.ANY, branch):
            self._install(self._unread(self._payload.of(scope)), scope)
            for op, position in self._ops:
                if op.target == scope:
                    # Its number and scope say where it stands, not what it does.
                    bare = msgspec.structs.replace(op, id="", target=ir.ANY)
                    self._add(bare, StepSource(b"", position, is_op=True), scope)

    def _lower_legacy(self, branch: str) -> None:
        suffixes = ("", f".{branch}", f".{ir.ANY}")
        choices = [FRAGMENT + suffix.encode() for suffix in suffixes]
        if fragment := next((name for name in choices if name in self._fragments), None):
            self._add(ir.FileMaterialize(src=fragment, dst=FRAGMENT), StepSource(fragment))
        self._install(self._payload.flat)
        for scope in (ir.ANY, branch):
            self._install(self._payload.of(scope), scope)
        for number, line in enumerate(self._text(REMOVE).split(b"\n"), 1):
            if (path := line.strip()) and not path.startswith(b"#"):
                self._add(ir.Purge(path=path), StepSource(REMOVE, ir.Position(number, 1)))
        self._patch(self._diffs.flat)
        for scope in (ir.ANY, branch):
            self._patch(self._diffs.of(scope), scope)

    def _patch(self, diffs: dict[bytes, bytes], scope: str = ir.ANY) -> None:
        for path in (path for path in diffs.values() if path.endswith(b".diff")):
            self._add(ir.PatchApply(path=path), StepSource(path), scope)
            self.facts.patches += 1

    def _unread(self, payload: dict[bytes, bytes]) -> dict[bytes, bytes]:
        return {inside: path for inside, path in payload.items() if path not in self.read_files}

    def _install(self, payload: dict[bytes, bytes], scope: str = ir.ANY) -> None:
        for inside, path in payload.items():
            step = ir.FileMaterialize(src=path, dst=join(PAYLOAD, inside))
            self._add(step, StepSource(path), scope)

    def _add(self, step: ir.Step, source: StepSource, scope: str = ir.ANY) -> None:
        if scope != ir.ANY:
            self.scoped_steps.add(len(self.steps))
        self.steps.append(step)
        self.facts.sites.append(source)

    def _legacy_type(self, manifest: Manifest) -> tuple[ir.OverlayType, bytes]:
        """Return a legacy overlay's type, and the file that states it, if any does."""
        if manifest.type or manifest.ignored:
            return manifest.type or "mask", TOML
        word = b"".join(self._text(STATUS).split()[:1])
        for kind in ir.OVERLAY_TYPES:
            if word.lower() == kind.encode():
                return kind, STATUS
        if word and word != b"Last":  # the build bot writes `Last attempt:` below the type
            message, remedy = f"{quote(word)} is not a type", "write PORT, MASK, DPORT or LOCK"
            self._report(STATUS, diagnose(Code.W_SEM_UNKNOWN_NAME, message, remedy).at(None, 1, 1))
        has_newport = any(path.startswith(NEWPORT + b"/") for path in self._paths)
        return "dport" if has_newport else "port", b""

    def _text(self, file: bytes) -> bytes:
        try:
            return plain_text(self._texts.get(file, b""))
        except Problem as problem:
            self._report(file, problem.diagnostic.at(None, 1, 1))
            return b""

    def _check_names(self) -> None:
        for folder in (self._payload, self._diffs):
            self.diagnostics += folder.errors(self._home)
        for file in TYPED_FILES:
            if file not in self._texts and (file in self._names or file in self._paths):
                message = f"{quote(file)} is a symlink or a directory, and is not read"
                remedy = "put a regular file in its place"
                self._report(file, diagnose(Code.E_COMPOSE_INVALID_OVERLAY_FILE, message, remedy))
        scoped_lists = [path for files in self._diffs.scoped.values() for path in files.values()]
        in_use = {*self.read_files, *(path.partition(b"/")[0] for path in self.read_files)}
        for path in [*self._names, *self._diffs.flat.values(), *scoped_lists]:
            if path not in in_use and (meant := meant_by(path, self._names)) != path:
                message, remedy = f"{quote(path)} is not read", f"rename it to {quote(meant)}"
                self._report(path, diagnose(Code.W_COMPOSE_MISNAMED_FILE, message, remedy))

    def _report(self, file: bytes, *diagnostics: Diagnostic) -> None:
        for found in diagnostics:
            path = show(join(self._home, file))
            self.diagnostics.append(found.at(path, found.line, found.column))


def _unused_payload(path: bytes) -> Diagnostic:
    statement = show(statement_of(ir.FileMaterialize(src=path, dst=path)).strip())
    message = f"no op reads {quote(path)}, so it is not installed"
    remedy = f"add `{statement}`, or move it to dragonfly/@any/. If it is retired, delete it"
    return diagnose(Code.W_COMPOSE_UNUSED_PAYLOAD, message, remedy)
