"""The targets that repairs start from, and those that prove them. All are internal."""

import os

from protocol.client import Client
from protocol.diagnostics import Code, diagnose, show
from protocol.labels import Label
from protocol.messages import Output
from protocol.objects import Kind, Node
from recipes import keys
from recipes.bmake.culprits import broken_framework
from recipes.bmake.targets import uncached_on_problem
from recipes.compose import framework
from recipes.compose.arguments import arguments_of
from recipes.compose.composed_tree import contents
from recipes.compose.hooks import through
from recipes.compose.plan import read_overlay
from recipes.compose.tree import OVERLAYS
from recipes.migrate.proof import Disproof, Proof
from recipes.overlay.directory import TYPED_FILES
from recipes.overlay.scopes import current_branch


async def port_base(client: Client, label: Label) -> Output:
    """Make `:base`: the directory of upstream or the lock root, after the port's `before` hooks."""
    root = b"upstream/"
    if (home := await client.source(OVERLAYS + label.path, TYPED_FILES)) and home.is_tree:
        overlay = await read_overlay(client, label.path, await client.files(home.tree))
        if overlay.facts.type == "lock" and await current_branch(client) not in overlay.removed_in:
            root = b"lock/"
    base = await client.source(root + label.path)
    if base is None or not base.is_tree:
        return Output()
    return await through(client, arguments_of(client).before, Output([base.tree]))


async def component_base(client: Client, label: Label) -> Output:
    """Make `//Mk:base` and its like: the files that a folder of `special/` starts from."""
    _, folder = await framework.base_of(client, framework.component_of(label.path))
    return Output([], dict(folder.entries))


@uncached_on_problem
async def judge_framework(client: Client, label: Label) -> Output:
    """Make `//Mk:oracle`, which fails if the simplest port does not evaluate."""
    (composed,) = await client.need([Label(label.path)])
    is_judged = label.path == b"Mk" and composed.tree and await client.config_get(keys.ORACLE_ON)
    error = await broken_framework(client, b"misc/simplest") if is_judged else None
    return Output(failed=bool(error) or composed.failed, diagnostics=[error] if error else [])


@uncached_on_problem
async def alike(client: Client, label: Label) -> Output:
    """Make `:alike`, which fails if bmake can tell a port, or a slave, from the one that was meant.

    The request gives the id of that one's tree, and the slaves.
    """
    origin, (port,) = label.path, await client.need([Label(label.path)])
    meant = await client.config_get(keys.MEANT + show(origin))
    if port.tree is None or meant is None:
        return Output(failed=True)
    before = await contents(client, b"", Node(Kind.TREE, bytes.fromhex(meant)))
    after = await contents(client, b"", Node(Kind.TREE, port.tree))
    slaves = await client.config_get(keys.SLAVES + show(origin)) or ""
    try:
        for subject in (origin, *map(os.fsencode, slaves.splitlines())):
            proof = Proof(client, subject, origin, before)
            if subject == origin or not await proof.error():
                await proof.require_alike(after)
    except Disproof as disproof:
        error = diagnose(Code.E_MIGRATE, f"{disproof.cause}: {disproof.detail}", "")
        return Output(failed=True, diagnostics=[error])
    return Output()
