"""`//Mk` and the other framework folders, and `//UIDs`: upstream, changed by `special/`."""

from protocol.client import Client
from protocol.diagnostics import Diagnostic, show
from protocol.labels import Label
from protocol.messages import Edits, NewFile, Output
from protocol.objects import within
from recipes import ir
from recipes.arguments import arguments_of
from recipes.folders import load, open_folder, run_steps
from recipes.ops import Folder
from recipes.ops.lines import Text
from recipes.policy import layout
from recipes.port import MAKEFILE
from recipes.scopes import Lane, current_branch


async def compose_framework(client: Client, label: Label) -> Output:
    name = label.path
    base = await client.source(b"upstream/" + name)
    if base is None or not base.is_tree:
        return Output()
    folder = await open_folder(client, show(name), base)
    policy = arguments_of(client).policy
    for path in policy.dropped:
        if within(path, name):
            folder.entries.pop(path[len(name) + 1 :], None)
    diagnostics = await _apply_special(client, name, folder)
    for rule in policy.interpreter:
        if rule.folder == name:
            await _change_interpreter(client, folder, rule.old, rule.new)
    return _output(Output([base.tree], folder.edits()), diagnostics)


async def compose_accounts(client: Client, _: Label) -> Output:
    """UIDs and GIDs stand or fall together, so one target's output holds both."""
    folder = Folder("the top of the tree", {}, client.loaded)
    policy = arguments_of(client).policy
    for accounts, lines in ((layout().users, policy.users), (layout().groups, policy.groups)):
        node = await client.source(b"upstream/" + accounts.file)
        if node and node.kind.is_regular:
            data = _add_accounts(await client.read(node), accounts.before, lines)
            folder.place(accounts.file, NewFile(node.kind, data))
        elif node and not node.is_tree:
            folder.place(accounts.file, node)
    if not folder.entries:
        return Output()
    diagnostics = await _apply_special(client, b"treetop", folder)
    edits: Edits = {path: new for path, new in folder.edits().items() if path != MAKEFILE}
    return _output(Output([], edits), diagnostics)


def _output(output: Output, diagnostics: list[Diagnostic]) -> Output:
    if any(diagnostic.is_error for diagnostic in diagnostics):
        output = Output(failed=True)
    output.diagnostics = diagnostics
    return output


async def _apply_special(client: Client, name: bytes, folder: Folder) -> list[Diagnostic]:
    home = b"special/" + name
    special = await open_folder(client, show(home), await client.source(b"overlay/" + home))
    lanes = Lane(b"diffs", special.entries), Lane(b"replacements", special.entries)
    diagnostics = [fault for lane in lanes for fault in lane.faults(home)]
    branch = await current_branch(client) if any(lane.scoped for lane in lanes) else ""
    diffs, replacements = (lane.scoped.get(branch, lane.flat) for lane in lanes)
    steps: list[ir.Step] = [
        *(ir.PatchApply(path=path) for path in diffs.values() if path.endswith(b".diff")),
        *(ir.FileMaterialize(src=path, dst=inside) for inside, path in replacements.items()),
    ]
    for remark in await run_steps(client, steps, folder, special):
        if remark.diagnostic and (source := ir.overlay_source(steps[remark.step])):
            diagnostics.append(remark.diagnostic.at(show(home + b"/" + source)))
    return diagnostics


async def _change_interpreter(client: Client, folder: Folder, old: bytes, new: bytes) -> None:
    paths = [path for path, entry in folder.entries.items() if entry.kind.is_regular]
    await load(client, folder, paths)
    for path in paths:
        folder.edit(path, lambda data: new + data[len(old) :] if data.startswith(old) else data)


def _add_accounts(data: bytes, before: bytes, lines: tuple[bytes, ...]) -> bytes:
    text = Text(data)
    found = text.data.find(before)
    point = len(text.data) if found < 0 else text.data.rfind(b"\n", 0, found) + 1
    return text.finish(text.data[:point] + text.render(lines) + text.data[point:])
