"""A request's recipes: the built-in ones, as its workspace adjusts them, and its users' own."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache

import msgspec

from coordinator import api
from coordinator.app.identity import launcher_digest
from coordinator.engine.catalog import Catalog
from coordinator.engine.inputs import Inputs
from protocol import globs
from protocol.diagnostics import Code, Diagnostic, diagnose, quote
from protocol.labels import Label
from protocol.sandbox.config import SandboxConfig
from recipes import keys
from recipes.compose import OVERLAYS, UPSTREAM, Arguments, Hooks, encode_arguments
from recipes.policy import layout
from recipes.targets import family_of, group_of, kind_of
from store.generations import Generations


def catalog_of(
    code: Mapping[bytes, bytes],
    generations: Generations,
    workspace: api.Workspace | None,
    sandbox: SandboxConfig | None,
) -> Catalog:
    """Return the catalog of recipes, with the workspace's commands, hooks and policy.

    What confines the commands is part of their ids, so no unconfined result passes for confined.
    """
    if workspace is None:
        return Catalog(code, generations, family=family_of, group=group_of)
    hooks, overrides = workspace.hooks, workspace.policy
    matchers = [globs.matcher(*hook.origins).fullmatch for hook in hooks]
    hooked = tuple(pattern for hook in hooks for pattern in hook.origins)
    for_a_sweep = encode_arguments(Arguments(overrides, hooked=hooked))

    def in_order(numbers: Sequence[int]) -> Iterator[tuple[Label, ...]]:
        for when in api.HOOK_TIMES:
            yield tuple(hooks[number].recipe for number in numbers if hooks[number].when == when)

    @cache
    def with_hooks(*numbers: int) -> bytes:
        before, instead_of, after = in_order(numbers)
        return encode_arguments(Arguments(overrides, before, instead_of, after))

    def with_stages(numbers: list[int], names: tuple[str, ...]) -> bytes:
        by_stage = {name: [n for n in numbers if hooks[n].stage == name] for name in names}
        stages = {name: Hooks(*in_order(some)) for name, some in by_stage.items() if some}
        return encode_arguments(Arguments(overrides, stages=stages))

    def arguments(label: Label) -> bytes:
        if not hooks:
            return with_hooks()
        if label.product.endswith(f":{keys.CHECK}"):
            return for_a_sweep
        fitting = [number for number, fits in enumerate(matchers) if fits(label.path)]
        on_sources = (hooks[number].stage in keys.SOURCE_STAGES for number in fitting)
        if label.product == keys.PATCHES and any(on_sources):
            return for_a_sweep
        if (kind := kind_of(label)) and kind.spans:
            return with_stages(fitting, kind.spans)
        if kind and kind.judges_overlay:
            own = (n for n in fitting if hooks[n].when == "instead_of" and not hooks[n].stage)
            return with_hooks(*own)
        stage = kind.hooks_of if kind and kind.hooks_of is not None else label.product
        return with_hooks(*(number for number in fitting if hooks[number].stage == stage))

    settings = overrides + b"".join(
        msgspec.msgpack.encode((hook.when, hook.origins, hook.recipe, hook.stage)) for hook in hooks
    )
    launcher = launcher_digest() + (sandbox.encode().encode() if sandbox else b"")
    return Catalog(
        code, generations, workspace.commands, arguments, settings, launcher, family_of, group_of
    )


def unused_hooks(workspace: api.Workspace | None, inputs: Inputs) -> Iterator[Diagnostic]:
    """Yield a warning for each pattern of a hook that matches no origin."""
    for hook in workspace.hooks if workspace else ():
        for pattern in hook.origins:
            found = any(inputs.has_match(root + pattern) for root in (UPSTREAM, OVERLAYS))
            if not (found and layout().is_category(pattern.partition(b"/")[0])):
                message = f"no origin on this branch matches {quote(pattern)}"
                remedy = "check its spelling. A new port needs an overlay, of type dport"
                yield diagnose(Code.W_HOOK_UNUSED, message, remedy).at(hook.file, hook.line)
