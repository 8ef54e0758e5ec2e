"""`:configure`, `:build` and `:stage`: the framework's own targets, run in a work box.

Each starts from the sources, and not from the stage before it. A configured tree has its own path
in its files, and make goes by their times. A stored tree keeps neither.
"""

import stat
from collections.abc import Sequence
from itertools import takewhile

from msgspec.structs import replace

from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, Problem, show
from protocol.labels import Label
from protocol.messages import Output
from protocol.objects import Node
from recipes import keys
from recipes.compose.arguments import Hooks, arguments_of
from recipes.compose.composed_tree import composed
from recipes.compose.hooks import through
from recipes.policy import layout
from recipes.stages import dependencies, spec
from recipes.stages.packing_list import compare
from recipes.stages.preparing import add_distfiles, files_in, work_box
from recipes.work.box import WORK, WorkBox

# By stage, the variable that names the file which tells make that the stage is done.
_COOKIES = {
    stage: f"{stage.upper()}_COOKIE" for stage in (keys.EXTRACT, keys.PATCH, *keys.BUILD_STAGES)
}
_NAMES = (
    *("IGNORE", "NO_IGNORE", "PREFIX", "STAGEDIR", "TMPPLIST", "_PATCH_REAL_SEQ"),
    *_COOKIES.values(),
    *dependencies.NAMES,
)


class _HookFailed(Exception):
    """A hook has failed, and the coordinator has reported that."""


async def build(client: Client, label: Label) -> Output:
    if await spec.read_spec(client, label, spec.Making) is None:
        return await spec.without_spec(client, label)
    async with work_box(client, label) as box:
        await _add_port(client, label, box)
        values = await box.values(_NAMES)
        if values["IGNORE"] and not values["NO_IGNORE"]:
            message = f"the framework will not build {show(label.path)}: {show(values['IGNORE'])}"
            raise Problem(Code.E_BUILD_IGNORED, message, "to try, add --config make.NO_IGNORE=yes")
        await dependencies.require(client, values, is_waived="NO_DEPENDS" in box.conf)
        if (patched := await spec.earlier_stage(client, label, keys.PATCH)).failed:
            return Output(failed=True)
        if client.advice.is_dry:
            return Output()
        await add_distfiles(client, label, box)
        client.tally(keys.BUILT)
        box.log.begin()
        client.log(f"building. The log is {show(box.log.path)}")
        try:
            return await _Build(client, box, values).run(label.product, patched)
        except _HookFailed:
            return Output(failed=True)


async def _add_port(client: Client, label: Label, box: WorkBox) -> None:
    """Add what only a build needs: the port with its patches, and the lists of accounts."""
    tree = await client.part(spec.sibling(label, keys.SOURCES), spec.TREE)
    makefiles = [path for path in await files_in(client, tree) if path.endswith(b"/Makefile")]
    for origin in (path.rpartition(b"/")[0] for path in makefiles if path.count(b"/") == 2):
        await box.write(b"ports/" + origin, await files_in(client, await composed(client, origin)))
    names = layout().users.file, layout().groups.file
    await box.write(b"ports", {name: await composed(client, name) for name in names})


class _Build:
    """The stages of one build, each with its hooks."""

    def __init__(self, client: Client, box: WorkBox, values: dict[str, bytes]) -> None:
        self._client = client
        self._box = box
        self._values = values
        self._hooks = arguments_of(client).stages

    async def run(self, last: str, patched: Output) -> Output:
        await self._patch(spec.tree_of(patched))
        folder, errors = WORK, list[Diagnostic]()
        for stage in keys.BUILD_STAGES[: keys.BUILD_STAGES.index(last) + 1]:
            hooks = self._hooks.get(stage, Hooks())
            if stage == keys.STAGE and hooks.instead_of:  # it turns the work into the staged tree
                all_three = hooks.before + hooks.instead_of + hooks.after
                return await through(self._client, all_three, await self._output(WORK))
            await self._through(hooks.before + hooks.instead_of, WORK)
            if hooks.instead_of:
                await self._mark_done(stage)
            else:
                await self._box.make([stage.encode()])
            if stage == keys.STAGE:
                folder = self._box.inner(self._values["STAGEDIR"])
            await self._through(hooks.after, folder)
        if last == keys.STAGE:
            errors = await self._check_packing_list(folder)
        output = await self._output(folder)
        diagnostics = output.diagnostics + errors
        return replace(output, failed=bool(errors), diagnostics=diagnostics, cacheable=not errors)

    async def _patch(self, patched: Node | None) -> None:
        """Bring the box to where `make patch` would."""
        if not self._hooks.keys() & {keys.EXTRACT, keys.PATCH}:
            return await self._box.make([b"patch"])
        await self._box.write(WORK, await files_in(self._client, patched))
        steps = self._values["_PATCH_REAL_SEQ"].split()
        later = list(takewhile(lambda step: step != b"do-patch", reversed(steps)))
        # Staging installs the licence from a copy that this step makes.
        await self._box.make(step for step in steps if step in (b"ask-license", *later))
        return await self._mark_done(keys.EXTRACT, keys.PATCH)

    async def _mark_done(self, *stages: str) -> None:
        await self._box.touch(*(self._values[_COOKIES[stage]] for stage in stages))

    async def _output(self, folder: bytes) -> Output:
        nodes, warnings = await self._box.read(folder)
        return Output([], dict(nodes), diagnostics=warnings if folder != WORK else [])

    async def _through(self, hooks: Sequence[Label], folder: bytes) -> None:
        """Run hooks on a copy of a folder of the box, and make their changes in the box."""
        if not hooks:
            return
        old, _ = await self._box.read(folder)
        if (left := await through(self._client, hooks, Output([], dict(old)))).failed:
            raise _HookFailed
        new = await files_in(self._client, spec.tree_of(left))
        changed = {path: new.get(path) for path in old | new if old.get(path) != new.get(path)}
        await self._box.write(folder, changed)

    async def _check_packing_list(self, folder: bytes) -> list[Diagnostic]:
        place = self._box.inner(self._values["TMPPLIST"]).removeprefix(WORK + b"/")
        listed = (await self._box.excerpt({place})).get(place)
        staged = await self._box.listing(folder)
        folders = {b"/" + path for path, status in staged.items() if stat.S_ISDIR(status.st_mode)}
        files = {b"/" + path for path in staged} - folders
        return compare(listed.data if listed else b"", self._values["PREFIX"], files, folders)
