"""The targets that repairs start from, and those that prove them. All are internal."""

import os

from protocol.client import Client
from protocol.diagnostics import Code, diagnose, show
from protocol.labels import Label
from protocol.messages import Output
from protocol.objects import Kind, Node
from recipes import keys
from recipes.bmake.culprits import broken_framework
from recipes.compose import framework
from recipes.compose.arguments import arguments_of
from recipes.compose.composed_tree import composed, contents
from recipes.compose.hooks import through
from recipes.compose.plan import read_overlay
from recipes.compose.port import MAKEFILE
from recipes.compose.tree import OVERLAYS
from recipes.makefile import Form, Makefile
from recipes.migrate.proof import Disproof, Proof
from recipes.overlay.directory import TYPED_FILES
from recipes.overlay.scopes import current_branch
from recipes.repair.loaded import Files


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


async def judge_framework(client: Client, label: Label) -> Output:
    """Make `//Mk:oracle`, which fails if the simplest port does not evaluate."""
    (built,) = await client.need([Label(label.path)])
    is_judged = label.path == b"Mk" and built.tree and await client.config_get(keys.ORACLE_ON)
    error = await broken_framework(client, b"misc/simplest") if is_judged else None
    return Output(failed=bool(error) or built.failed, diagnostics=[error] if error else [])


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
            if subject != origin:
                await _require_no_hidden_value(client, subject, before, after)
    except Disproof as disproof:
        error = diagnose(Code.E_MIGRATE, f"{disproof.cause}: {disproof.detail}", "")
        return Output(failed=True, diagnostics=[error])
    return Output()


async def _require_no_hidden_value(client: Client, slave: bytes, meant: Files, made: Files) -> None:
    """Raise Disproof if a `+=` has become `=`, for a variable that a slave may set."""

    def operators(files: Files) -> dict[bytes, bytes]:
        """Return the operator of each variable's first assignment."""
        makefiles = (file.data for path, file in files.items() if path.endswith(MAKEFILE))
        lines = (line for data in makefiles for line in reversed(Makefile(data).lines))
        return {line.name: line.operator for line in lines if line.form is Form.ASSIGNMENT}

    was, now = operators(meant), operators(made)
    for name in operators(await contents(client, b"", await composed(client, slave))):
        if (was.get(name), now.get(name)) == (b"+=", b"="):
            raise Disproof("a variable differs", f"{show(slave)} sets {show(name)} too")
