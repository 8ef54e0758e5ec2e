"""Which recipe makes which target."""

from functools import partial
from importlib import import_module
from typing import Any

from protocol.client import Client, Recipe, Run
from protocol.diagnostics import Code, diagnose
from protocol.labels import SPAN, SUBTREE, Label
from protocol.messages import Output
from recipes import keys
from recipes.compose import framework, history, plan, port, tree
from recipes.compose.sweeps import sweep
from recipes.policy import layout


def _late(module: str, name: str) -> Any:
    """Composing need not wait for the others to load."""
    return lambda *arguments: getattr(import_module(f"recipes.{module}"), name)(*arguments)


_SWEEPS: dict[str, Recipe] = {
    keys.CHECK: partial(sweep, _late("check.targets", "check_ports")),
    keys.DESCRIBE: partial(sweep, _late("bmake.describe", "describe_ports")),
}
OF_A_FLAVOR: dict[str, Recipe] = {
    keys.EVAL: _late("bmake.targets", "usual_variables"),
    keys.VALUES: _late("bmake.targets", "chosen_variables"),
    keys.SOURCES: _late("stages.sources", "describe_sources"),
    keys.FETCH: _late("stages.targets", "fetch"),
    keys.EXTRACT: _late("stages.targets", "extract"),
    keys.PATCH: _late("stages.targets", "patch"),
    keys.EXCERPT: _late("stages.trial", "excerpt"),
    keys.PATCHES: _late("stages.trial", "try_patches"),
    keys.CHECKSUMS: _late("stages.targets", "checksums"),
}
_OF_AN_ORIGIN: dict[str, Recipe] = {
    "": port.compose_port,
    "plan": plan.plan_origin,
    SPAN: tree.compose_span,
    keys.ORACLE: _late("check.oracle", "judge_port"),
    keys.CHECK: _late("check.targets", "check_port"),
    keys.IDLE: _late("check.idle", "idle_port"),
    keys.CONVERT: _late("migrate.convert", "convert"),
    **OF_A_FLAVOR,
    **{f"{SPAN}:{product}": recipe for product, recipe in _SWEEPS.items()},
}
_OF_A_COMPONENT: dict[str, Recipe] = {
    "": framework.compose_component,
    keys.CHECK: _late("check.special", "check_special"),
}


def recipe_for(label: Label) -> Recipe | None:
    top, _, name = label.path.partition(b"/")
    if b"/" in name or (label.flavor and label.product not in OF_A_FLAVOR):
        return None
    if name:
        return _OF_AN_ORIGIN.get(label.product) if layout().is_category(top) else None
    if label.product.startswith(SUBTREE) and layout().is_category(top):
        if label.product != SUBTREE:
            return _SWEEPS.get(label.product.partition(":")[2])
        return tree.compose_category if top else tree.compose_tree
    if top in (*layout().framework, layout().users.file, layout().groups.file):
        return _OF_A_COMPONENT.get(label.product)
    is_log = top in (history.MOVED, history.UPDATING) and not label.product
    return history.compose_log if is_log else None


def run(client: Client, label: Label) -> Run:
    return (recipe_for(label) or _unknown)(client, label)


async def _unknown(_: Client, label: Label) -> Output:
    """A user's recipe may need any label at all."""
    remedy = "check the label, or give it a [recipe] in the workspace"
    fault = diagnose(Code.E_LABEL_INVALID, f"no recipe makes {label}", remedy)
    return Output(failed=True, diagnostics=[fault])
