"""`:prepared`: a port's sources as its first patch finds them, after the framework's own steps.

If those steps fail, the output has the sources without them, and a *doubt* that says so. No patch
can then be rejected for certain.
"""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from msgspec.structs import replace

from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, quote
from protocol.labels import Label
from protocol.messages import Edits, NewFile, Output
from protocol.objects import Kind, Node, directory, join
from protocol.sandbox.config import SandboxConfig
from recipes import keys
from recipes.compose.arguments import Hooks, arguments_of
from recipes.compose.hooks import through
from recipes.stages import spec
from recipes.stages.patching import unverified
from recipes.work.box import WORK, WorkBox
from recipes.work.storing import open_blob

_DO_EXTRACT = b"do-extract"
_MK = Label(b"Mk")


async def prepared(client: Client, label: Label) -> Output:
    if (preparing := await spec.read_spec(client, label, spec.Preparing)) is None:
        return await spec.without_spec(client, label)
    stages = arguments_of(client).stages
    hooks = stages.get(keys.PATCH, Hooks())
    extracted = await spec.earlier_stage(client, label, keys.EXTRACT)
    if (given := await through(client, hooks.before, extracted)).failed:
        return given
    top = spec.tree_of(given)
    as_given = Output([], {spec.SOURCES: top, spec.DOUBT: NewFile(Kind.FILE, b"")})
    if hooks.instead_of or not preparing.steps:
        return as_given
    async with work_box(client, label) as box:
        await add_distfiles(client, label, box)
        # A stored tree has no empty directories, on which steps rely. So unless a hook may have
        # changed the sources, the framework unpacks them again.
        is_unpacked = bool(hooks.before) or keys.EXTRACT in stages
        if is_unpacked or _DO_EXTRACT not in preparing.steps:
            await box.write(WORK, await files_in(client, top))
            is_unpacked = True
        if failure := await run_steps(box, preparing.steps, is_unpacked):
            return in_doubt(as_given, failure)
        nodes, _ = await box.read(WORK)
    edits: Edits = {join(spec.SOURCES, path): node for path, node in nodes.items()}
    return Output([], edits | {spec.DOUBT: NewFile(Kind.FILE, b"")})


@asynccontextmanager
async def work_box(client: Client, label: Label) -> AsyncIterator[WorkBox]:
    """Give a box that has a port without its patches, and the framework."""
    making = await spec.required_spec(client, label, spec.Making)
    for key in (keys.MAKE, keys.HOST_KIND):
        await client.config_get(key)
    sandbox = SandboxConfig.decode(await client.config_get(keys.SANDBOX))
    conf = await client.config_get(keys.MAKE_CONF) or "{}"
    async with WorkBox(client, label, making.places, sandbox, conf) as box:
        tree = await client.part(spec.sibling(label, keys.SOURCES), spec.TREE)
        await box.write(b"ports", await files_in(client, tree))
        framework = await files_in(client, await client.peek(_MK))
        await box.write(b"ports/Mk", framework)
        templates = await client.part(Label(b"Templates"), b"")
        await box.write(b"ports/Templates", await files_in(client, templates))
        # Of `Mk/`, it depends only on what make or a rule may look for, and on what was read.
        client.used(_MK, [*making.framework, b"Scripts", b"Wrappers"])
        await box.values(["PORTNAME"])  # raises if make cannot read the port, before any step
        yield box
        client.used(_MK, await box.files_read(b"ports/Mk", framework))


async def files_in(client: Client, node: Node | None) -> dict[bytes, Node]:
    return await client.files(node.tree) if node else {}


async def add_distfiles(client: Client, label: Label, box: WorkBox) -> None:
    (fetched,) = await client.need([spec.sibling(label, keys.FETCH)], quiet=True)
    for name, node in (await files_in(client, directory(fetched.tree))).items():
        with await open_blob(client, node) as stream:
            await box.add_distfile(name, stream)


async def run_steps(box: WorkBox, steps: Sequence[bytes], is_unpacked: bool) -> Diagnostic | None:
    """Run the steps up to patching, and return the error if they fail."""
    if not is_unpacked and _DO_EXTRACT not in steps:
        return diagnose(Code.E_BUILD_FAILED, "the framework has no `do-extract`", "mend it")
    try:
        await box.make(step for step in steps if not (is_unpacked and step == _DO_EXTRACT))
    except Problem as problem:
        return problem.diagnostic
    if program := box.log.missing_program:  # in a pipe or a substitution, which hides its status
        what = f"this host has no {quote(program)}"
        return box.log.problem(Code.E_TOOL_MISSING, what, "install it").diagnostic
    box.log.discard()
    return None


def in_doubt(output: Output, failure: Diagnostic) -> Output:
    """Return an output of sources whose steps have failed. The cause may lie in the host."""
    doubt = NewFile(Kind.FILE, b"before patching, " + failure.message.encode().split(b"\n")[0])
    warning = unverified(f"before patching, {failure.message}", failure.remedy)
    edits = output.edits | {spec.DOUBT: doubt}
    return replace(output, edits=edits, diagnostics=[warning], cacheable=False)
