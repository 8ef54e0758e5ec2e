"""`overlay.toml`: an overlay's settings, and the TOML form of the IR."""

import re
from collections.abc import Iterable
from typing import Any, get_args

import msgspec

from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, did_you_mean, nearest, show
from protocol.labels import is_branch
from protocol.typed_files import text_from_data, toml_table
from recipes.overlay import ir, ir_data
from recipes.overlay.dsl.parser import selector_error

_KEYS = (b"port", b"type", b"maintainer", b"removed_in", b"overlay", b"ops", b"status")
_KINDS = [op.__struct_config__.tag.encode() for op in get_args(ir.Op)]
_OPS_HEADER = re.compile(r"[ \t]*\[\[[ \t]*ops[ \t]*\]\]")


class Manifest(msgspec.Struct):
    """What an `overlay.toml` holds, and what is wrong with it."""

    overlay: ir.Overlay = ir.Overlay()
    type: ir.OverlayType | None = None  # if it is stated
    ignored: bool = False
    removed_in: list[str] = []
    has_ops: bool = False
    positions: list[ir.Position] = []
    diagnostics: list[Diagnostic] = []


def to_toml(overlay: ir.Overlay) -> str:
    """Return an overlay as the text of an `overlay.toml`."""
    data = ir_data.overlay_to_data(overlay)
    table = {key: data[key] for key in ("port", "maintainer") if data[key]}
    table["overlay"] = {key: data[key] for key in ("type", "reason") if data[key]}
    return _dumps(table | ({"ops": data["ops"]} if data["ops"] else {}))


def ops_to_toml(ops: Iterable[ir.Op]) -> str:
    """Return ops as `[[ops]]` tables without ids, so that they are numbered where they land."""
    tables = (ir_data.step_to_data(op) for op in ops)
    return _dumps({"ops": [{k: v for k, v in op.items() if k != "id"} for op in tables]})


def _dumps(table: dict[str, Any]) -> str:
    import tomlkit  # it is slow to load, and composing writes no TOML

    return tomlkit.dumps(table)


def read_manifest(data: bytes) -> Manifest:
    """Parse an `overlay.toml`. This never raises: what is wrong is in `diagnostics`."""
    try:
        text, table = toml_table(data)
    except Problem as problem:
        return Manifest(diagnostics=[problem.diagnostic])
    return _ManifestReader(text).read(table)


class _ManifestReader:
    def __init__(self, text: str) -> None:
        self._lines = text.split("\n")
        self._found = Manifest()

    def read(self, table: dict[str, Any]) -> Manifest:
        found = self._found
        for key in table:  # other tools keep keys here, so only a near miss is reported
            if close := {*nearest(show(key).encode(), _KEYS)} - {show(key).encode()}:
                message, remedy = f"`{show(key)}` is not read", f"write `{show(close.pop())}`"
                self._report(Code.W_SEM_UNKNOWN_NAME, message, remedy, self._line_of(key))
        overlay = self._get(table, "overlay", dict, "a table") or {}
        status = self._get(table, "status", dict, "a table") or {}
        if "removed_in" in overlay or "removed_in" in status:
            message, remedy = "`removed_in` is not read in a table", "move it above every [table]"
            self._report(Code.W_SEM_UNKNOWN_NAME, message, remedy, self._line_of("removed_in"))
        types = "one of " + ", ".join(ir.OVERLAY_TYPES)
        holder = overlay if "type" in overlay else table
        found.type = self._get(holder, "type", ir.OverlayType, types)
        found.ignored = status.get("ignore", False) is not False
        found.removed_in = self._removed_in(table)
        ops = self._get(table, "ops", list[dict[str, Any]], "a list of [[ops]] tables") or []
        found.has_ops = bool(ops)
        found.overlay = ir.Overlay(
            port=self._text(table, "port"),
            type=found.type or "port",
            reason=self._text(overlay, "reason"),
            maintainer=self._text(table, "maintainer"),
            ops=self._ops(ops),
        )
        return found

    def _get(self, table: dict[str, Any], key: str, shape: Any, meaning: str) -> Any:
        try:
            return msgspec.convert(table[key], shape) if key in table else None
        except (ValueError, msgspec.ValidationError):
            message = f"`{key}` cannot be {show(repr(table[key]))[:80]}"
            self._report(Code.E_SEM_INVALID_VALUE, message, f"write {meaning}", self._line_of(key))
            return None

    def _text(self, table: dict[str, Any], key: str) -> bytes:
        """Return a descriptive field, or nothing if it is not text. It never fails a port."""
        try:
            text = text_from_data(table.get(key))
        except ValueError:
            return b""
        return text if isinstance(text, bytes) else b""

    def _removed_in(self, table: dict[str, Any]) -> list[str]:
        branches: list[str] = self._get(table, "removed_in", list[str], '["@2025Q2", ...]') or []
        for branch in branches:
            if not is_branch(branch):
                error = selector_error(branch) or ("@any is no branch", "list the branches")
                self._report(Code.E_SEM_INVALID_TARGET_SCOPE, *error, self._line_of("removed_in"))
        return branches

    def _ops(self, tables: list[dict[str, Any]]) -> tuple[ir.Op, ...]:
        lines = [number for number, line in enumerate(self._lines, 1) if _OPS_HEADER.match(line)]
        if len(lines) != len(tables):  # written inline
            lines = [self._line_of("ops")] * len(tables)
        ops = []
        for number, (table, line) in enumerate(zip(tables, lines, strict=True), 1):
            if op := self._op(table, line):
                ops.append(msgspec.structs.replace(op, id=show(op.id) or ir.op_id(number, op.kind)))
                self._found.positions.append(ir.Position(line, 1))
        return tuple(ops)

    def _op(self, table: dict[str, Any], line: int) -> ir.Op | None:
        remedy = "`dports dsl plan --toml` shows an op's fields"
        kind = show(str(table.get("kind", ""))).encode()
        try:
            op: ir.Op = ir_data.step_from_data(table, ir.Op)
        except (ValueError, msgspec.ValidationError) as error:
            hint = "" if kind in _KINDS else did_you_mean(kind, _KINDS)
            reason = show(str(error)).replace("`bytes`", "`str`")
            self._report(Code.E_SEM_INVALID_VALUE, f"a bad op: {reason}", hint + remedy, line)
            return None
        for _, message in ir.invalid_fields(op):
            self._report(Code.E_SEM_INVALID_VALUE, message, remedy, line)
        if bad_scope := selector_error(op.target):
            self._report(Code.E_SEM_INVALID_TARGET_SCOPE, *bad_scope, line)
        return op

    def _line_of(self, key: str) -> int:
        lines = enumerate(self._lines, 1)
        return next((number for number, line in lines if line.lstrip(' \t["').startswith(key)), 1)

    def _report(self, code: Code, message: str, remedy: str, line: int) -> None:
        self._found.diagnostics.append(diagnose(code, message, remedy).at(None, line, 1))
