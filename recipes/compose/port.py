"""`//category/port`: the base that its plan names, the plan's steps, then the rewrite rules.

The *base* is the directory that the steps start from: upstream's port, the lock root's, or the
overlay's `newport/`. A workspace's hooks run on the base, on the result, or in place of all between
the two. Throughout the recipes, `plan_files` is the top directory of the output of `:plan`.
"""

import re
from collections.abc import Mapping

from protocol import globs
from protocol.client import Client
from protocol.diagnostics import Code, diagnose, quote
from protocol.labels import Label
from protocol.messages import Edits, NewFile, Output
from protocol.objects import Kind, Node, Tree, TreeId
from recipes import keys
from recipes.compose import facts
from recipes.compose.arguments import Arguments, arguments_of
from recipes.compose.history import MOVED, UPDATING
from recipes.compose.hooks import through
from recipes.compose.plan import FILES, PLAN, Plan, decode_plan
from recipes.ops.fetching import open_folder, run_steps
from recipes.overlay import ir
from recipes.overlay.spelling import NEWPORT
from recipes.policy import Policy, layout

MAKEFILE = b"Makefile"
# These would end a word of a SUBDIR list, or mean something to make, the shell or a dependency.
UNFIT_IN_A_NAME = re.compile(rb"""[\x00-\x20\x7f#$\\|:;&<>()'"`]""")

# Most ports have the same plan: a `port` with no steps. Ids are content, so this cannot go stale.
_stepless: dict[TreeId, tuple[Plan, Tree]] = {}


async def compose_port(client: Client, label: Label) -> Output:
    """Compose one port. There is no tree if it is masked, stale or absent."""
    arguments = arguments_of(client)
    make = _replace if arguments.instead_of else _compose
    output = await make(client, label.path, arguments)
    if output.layers and (why := _name_error(label.path)):
        message = f"a ports tree cannot hold {quote(label.path)}, which has {why}"
        remedy = "rename the directory, with letters, digits and `._+-`"
        error = diagnose(Code.E_COMPOSE_INVALID_NAME, message, remedy)
        return Output(failed=True, diagnostics=[error])
    if arguments.after and output.layers:
        return await through(client, arguments.after, output)
    return output


def _name_error(origin: bytes) -> str:
    """Return what is wrong with an origin's name, or the empty string."""
    category, _, name = origin.partition(b"/")
    top_files = (MOVED, UPDATING, layout().users.file, layout().groups.file)
    if name == MAKEFILE or category in top_files:
        return "the name of one of the tree's own files"
    return quote(found[0]) if (found := UNFIT_IN_A_NAME.search(origin)) else ""


async def _replace(client: Client, origin: bytes, arguments: Arguments) -> Output:
    """Make a port with its `instead_of` hooks.

    A hook cannot make an origin that is in neither root, since no category would list it.
    """
    base = await client.source(b"upstream/" + origin)
    if base and base.is_tree:
        return await through(client, arguments.before + arguments.instead_of, Output([base.tree]))
    overlay = await client.source(b"overlay/ports/" + origin)
    hooks = arguments.instead_of if overlay and overlay.is_tree else ()
    return await through(client, hooks, Output())


async def _compose(client: Client, origin: bytes, arguments: Arguments) -> Output:
    (planned,) = await client.need([Label(origin, keys.PLAN)])
    if planned.failed:
        return Output(failed=True)
    plan, plan_files = await read_plan(client, planned.tree) if planned.tree else (None, {})
    kind, policy = plan.type if plan else "port", arguments.policy
    if kind == "mask":
        return Output()
    base = await base_of(client, origin, kind, plan_files)
    top = await client.tree(base.tree) if base and base.is_tree else {}
    if base is None or not top or (plan and kind == "port" and not _has_makefile(top)):
        return _without_base(origin, kind) if plan else Output()
    if arguments.before:
        prepared = await through(client, arguments.before, Output([base.tree]))
        if prepared.failed:
            return prepared
        base = Node(Kind.TREE, prepared.layers[0])
        top = await client.tree(base.tree)
    if not plan or not plan.steps:
        return Output([base.tree], await rewrites(client, policy, dict(top)))

    port = await open_folder(client, "the port", base)
    overlay = await open_folder(client, "the overlay directory", plan_files.get(FILES))
    remarks = await run_steps(client, plan.steps, port, overlay)
    # A hook may add a note, and a note with no facts would mean that the steps never ran.
    encoded = facts.encode(facts.PortFacts(remarks=remarks)) if remarks or arguments.after else b""
    if any(remark.status == "failed" for remark in remarks):
        return Output(failed=True, facts=encoded)
    rewritten = await rewrites(client, policy, port.entries)
    return Output([base.tree], port.edits() | rewritten, facts=encoded)


async def base_of(
    client: Client, origin: bytes, kind: ir.OverlayType, plan_files: Tree
) -> Node | None:
    """Return the directory that an overlay of this type starts from."""
    if kind == "dport":
        return plan_files.get(NEWPORT)
    root = b"lock/" if kind == "lock" else b"upstream/"
    return await client.source(root + origin, arguments_of(client).policy.rewritten)


async def read_plan(client: Client, tree: TreeId) -> tuple[Plan, Tree]:
    """Return the plan in the output of a `:plan`, and that output's top directory."""
    if tree in _stepless:
        return _stepless[tree]
    plan_files = await client.tree(tree)
    plan = decode_plan(await client.read(plan_files[PLAN]))
    if not plan.steps and len(plan_files) == 1:
        _stepless[tree] = plan, plan_files
    return plan, plan_files


def _has_makefile(entries: Mapping[bytes, Node | NewFile]) -> bool:
    entry = entries.get(MAKEFILE)
    return entry is not None and not (isinstance(entry, Node) and entry.is_tree)


async def rewrites(client: Client, policy: Policy, entries: dict[bytes, Node | NewFile]) -> Edits:
    """Return the edits that the policy's rewrite rules make to a port's top-level files."""
    edits: Edits = {}
    for name in rewritten_paths(policy, entries):
        entry = entries[name]
        if entry.kind.is_regular:
            old = entry.data if isinstance(entry, NewFile) else await client.read(entry)
            if (new := with_rewrites(policy, old)) != old:
                edits[name] = NewFile(entry.kind, new)
    return edits


def rewritten_paths(policy: Policy, entries: Mapping[bytes, Node | NewFile]) -> list[bytes]:
    """Return the files of a port that the rewrite rules are for."""
    is_rewritten = globs.matcher(*policy.rewritten).fullmatch
    return list(filter(is_rewritten, entries)) if _has_makefile(entries) else []


def with_rewrites(policy: Policy, data: bytes) -> bytes:
    for rule in policy.rewrite:
        data = rule.apply(data)
    return data


def _without_base(origin: bytes, kind: ir.OverlayType) -> Output:
    """Return the output of a port whose overlay has nothing to start from."""
    if kind == "dport":
        code = Code.E_COMPOSE_DPORT_SOURCE_MISSING
        message = "the overlay is a dport, and has no files in newport/"
        remedy = "put the port's files in newport/, or change the type"
    elif kind == "lock":
        code = Code.E_COMPOSE_LOCK_SOURCE_MISSING
        message = f"the overlay is a lock, and the lock root has no {quote(origin)}"
        remedy = "give --lock-root a tree that has this port, or change the type"
    else:
        code = Code.E_COMPOSE_STALE_OVERLAY
        message = f"the overlay is stale: upstream has no port {quote(origin)} on this branch"
        remedy = "move the overlay as MOVED says, delete it, or run `dports migrate prune`"
    encoded = facts.encode(facts.PortFacts(ran=False))
    # A stale port is gone, so it is not a failure whose last version the output should keep.
    return Output([], {}, kind != "port", [diagnose(code, message, remedy)], encoded)
