"""`//category/port:plan`: all that an overlay means on one branch, and nothing of its wording.

The output is `plan.json`, the overlay files that its steps read under `files/`, and a dport's
`newport/`. With no overlay there is no output.
"""

import re
from typing import Any

import msgspec

from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, diagnose, show
from protocol.labels import Label
from protocol.messages import Edits, NewFile, Output
from protocol.objects import Kind, Node, join
from recipes.compose import facts
from recipes.compose.arguments import arguments_of
from recipes.overlay import ir, ir_data
from recipes.overlay.directory import TYPED_FILES, OverlayDirectory
from recipes.overlay.scopes import current_branch
from recipes.overlay.spelling import NEWPORT, STATUS, TOML

PLAN, FILES = b"plan.json", b"files"


class Plan(msgspec.Struct, frozen=True):
    """An overlay's type, and the steps that it runs on one branch."""

    type: ir.OverlayType
    steps: tuple[ir.Step, ...] = ()


def encode_plan(plan: Plan) -> bytes:
    """Return the text of `plan.json`, without the steps' ids and scopes."""
    steps: list[dict[str, Any]] = list(map(ir_data.step_to_data, plan.steps))
    for step in steps:
        del step["id"], step["target"]
    return msgspec.json.format(msgspec.json.encode({"type": plan.type, "steps": steps})) + b"\n"


def decode_plan(data: bytes) -> Plan:
    table = msgspec.json.decode(data)
    return Plan(table["type"], tuple(map(ir_data.step_from_data, table["steps"])))


# Five overlays in six are only a STATUS that says PORT. This matches the text of such a file.
is_plain = re.compile(rb"PORT\n[^\0]{,999}").fullmatch
_PLAIN_PORT = Output([], {PLAN: NewFile(Kind.FILE, encode_plan(Plan("port")))})


async def plan_origin(client: Client, label: Label) -> Output:
    """Make an origin's `:plan` from its overlay directory."""
    home = await client.source(b"overlay/ports/" + label.path, TYPED_FILES)
    if home and home.kind is Kind.SYMLINK:
        message = "the overlay directory is a symlink, and symlinks are never followed"
        remedy = "put a directory in its place"
        error = diagnose(Code.E_COMPOSE_INVALID_OVERLAY_FILE, message, remedy)
        return Output(failed=True, diagnostics=[error.at(show(b"ports/" + label.path))])
    if home is None or not home.is_tree:
        return Output()
    files = await client.files(home.tree)
    status = files.get(STATUS) if len(files) == 1 else None
    if status and status.kind.is_regular and is_plain(await client.read(status)):
        return _PLAIN_PORT
    overlay = await read_overlay(client, label.path, files)
    branch = await current_branch(client) if overlay.scoped else ""
    if branch in overlay.removed_in:
        return Output(diagnostics=_warnings_on(join(label.path, TOML), overlay.diagnostics))
    overlay.lower(branch, arguments_of(client).policy.flat_payload)
    failed = any(diagnostic.is_error for diagnostic in overlay.diagnostics)
    edits: Edits = {}
    if overlay.exists and not failed:
        edits = _contents(Plan(overlay.facts.type, tuple(overlay.steps)), files)
    notable = failed or overlay.steps or overlay.facts.total_ops or overlay.facts.type != "port"
    encoded = facts.encode(overlay.facts) if notable else b""
    return Output([], edits, failed, overlay.diagnostics, encoded)


async def read_overlay(client: Client, origin: bytes, files: dict[bytes, Node]) -> OverlayDirectory:
    """Parse an overlay directory from its files. Its `lower` then gives it a branch's steps."""
    typed = {path: files[path] for path in TYPED_FILES if path in files}
    texts = {path: await client.read(node) for path, node in typed.items() if node.kind.is_regular}
    return OverlayDirectory(origin, list(files), texts)


def _warnings_on(path: bytes, diagnostics: list[Diagnostic]) -> list[Diagnostic]:
    return [d for d in diagnostics if not d.is_error and d.path == f"ports/{show(path)}"]


def _contents(plan: Plan, files: dict[bytes, Node]) -> Edits:
    edits: Edits = {PLAN: NewFile(Kind.FILE, encode_plan(plan))}
    for path in sorted(ir.overlay_files(plan.steps) & files.keys()):
        edits[join(FILES, path)] = files[path]
    if plan.type == "dport":
        edits |= {path: node for path, node in files.items() if path.startswith(NEWPORT + b"/")}
    return edits
