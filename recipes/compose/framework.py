"""`//Mk` and the other framework folders, and `//UIDs`: upstream, changed by `special/`."""

from functools import partial

from protocol.client import Client
from protocol.diagnostics import show
from protocol.labels import Label
from protocol.messages import NewFile, Output
from protocol.objects import TreeId, within
from recipes.compose import facts
from recipes.compose.arguments import arguments_of
from recipes.compose.port import MAKEFILE
from recipes.compose.special import TREETOP, Special, read_special
from recipes.ops import Folder, Remark
from recipes.ops.fetching import load, open_folder, run_steps
from recipes.ops.lines import Text
from recipes.overlay import ir
from recipes.policy import Policy, layout


def components() -> tuple[bytes, ...]:
    """Return the names of the folders of `special/`."""
    return (*layout().framework, TREETOP)


def component_of(path: bytes) -> bytes:
    """Return the folder of `special/` that changes the target at this path."""
    return path if path in layout().framework else TREETOP


async def compose_component(client: Client, label: Label) -> Output:
    """Compose a framework folder, or the account files.

    UIDs and GIDs succeed or fail together, so one target's output holds both.
    """
    name, policy = component_of(label.path), arguments_of(client).policy
    layers, folder = await base_of(client, name)
    if not layers and not folder.entries:
        return Output()
    dropped = sorted(folder.edits()) if layers else []
    special = await read_special(client, name)
    remarks = await run_steps(client, special.steps, folder, special.files)
    diagnostics = special.errors + special.located(remarks)
    row = facts.encode(_row(name, special, remarks, dropped))
    if any(diagnostic.is_error for diagnostic in diagnostics):
        return Output(failed=True, diagnostics=diagnostics, facts=row)
    if any(rule.folder == name for rule in policy.interpreter):
        paths = [path for path, entry in folder.entries.items() if entry.kind.is_regular]
        await load(client, folder, paths)
        for path in paths:
            folder.edit(path, partial(with_interpreter, policy, name))
    edits = folder.edits()
    if name == TREETOP:
        edits.pop(MAKEFILE, None)  # the top of the tree has its list of categories instead
    return Output(layers, edits, diagnostics=diagnostics, facts=row)


async def base_of(client: Client, name: bytes) -> tuple[list[TreeId], Folder]:
    """Return an output's layers, and the files that a folder of `special/` starts from.

    The one layer is upstream's directory of that name. There is none if upstream has no such
    directory.
    """
    if name == TREETOP:
        layers, folder = [], await _accounts(client)
    else:
        base = await client.source(b"upstream/" + name)
        layers = [base.tree] if base and base.is_tree else []
        folder = await open_folder(client, show(name), base)
        for path in arguments_of(client).policy.dropped:
            if within(path, name):
                folder.entries.pop(path[len(name) + 1 :], None)
    folder.takes_ops = False
    return layers, folder


async def _accounts(client: Client) -> Folder:
    """Return upstream's UIDs and GIDs, with the policy's accounts added."""
    folder = Folder("the account files", {}, client.loaded)
    policy = arguments_of(client).policy
    for accounts, lines in ((layout().users, policy.users), (layout().groups, policy.groups)):
        node = await client.source(b"upstream/" + accounts.file)
        if node and node.kind.is_regular:
            data = _add_accounts(await client.read(node), accounts.before, lines)
            folder.entries[accounts.file] = NewFile(node.kind, data)
        elif node and not node.is_tree:
            folder.entries[accounts.file] = node
    return folder


def _row(
    name: bytes, special: Special, remarks: list[Remark], dropped: list[bytes]
) -> facts.Component:
    patches = [n for n, step in enumerate(special.steps) if isinstance(step, ir.PatchApply)]
    failed = [each.step for each in remarks if each.status == "failed" and each.step in patches]
    return facts.Component(
        component=show(name),
        selected_patches=len(patches),
        patched=len(patches) - len(failed),
        failed_patches=[show(special.source(step).rpartition(b"/")[2]) for step in failed],
        removed_legacy_files=list(map(show, dropped)),
    )


def with_interpreter(policy: Policy, folder: bytes, data: bytes) -> bytes:
    """Return a file of a framework folder, with the `#!` line that the policy wants there."""
    for rule in policy.interpreter:
        if rule.folder == folder and data.startswith(rule.old):
            data = rule.new + data[len(rule.old) :]
    return data


def _add_accounts(data: bytes, before: bytes, lines: tuple[bytes, ...]) -> bytes:
    """Insert lines above the first line that contains `before`, or else at the end."""
    text = Text(data)
    found = text.data.find(before)
    point = len(text.data) if found < 0 else text.data.rfind(b"\n", 0, found) + 1
    return text.finish(text.data[:point] + text.render(lines) + text.data[point:])
