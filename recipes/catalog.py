"""Which recipe makes which target."""

from protocol.client import Client, Recipe, Run
from protocol.diagnostics import Code, diagnose
from protocol.labels import SPAN, SUBTREE, Label
from protocol.messages import Output
from recipes import framework, history, plan, port, tree
from recipes.policy import layout

_OF_AN_ORIGIN: dict[str, Recipe] = {
    "": port.compose_port,
    "plan": plan.plan_origin,
    SPAN: tree.compose_span,
}


def recipe_for(label: Label) -> Recipe | None:
    top, _, name = label.path.partition(b"/")
    if label.flavor or b"/" in name:
        return None
    if name:
        return _OF_AN_ORIGIN.get(label.product) if layout().is_category(top) else None
    if label.product == SUBTREE and layout().is_category(top):
        return tree.compose_category if top else tree.compose_tree
    if label.product:
        return None
    if top in layout().framework:
        return framework.compose_framework
    if top in (history.MOVED, history.UPDATING):
        return history.compose_log
    if top in (layout().users.file, layout().groups.file):
        return framework.compose_accounts
    return None


def run(client: Client, label: Label) -> Run:
    return (recipe_for(label) or _unknown)(client, label)


async def _unknown(_: Client, label: Label) -> Output:
    """A user's recipe may need any label at all."""
    remedy = "check the label, or give it a [recipe] in the workspace"
    fault = diagnose(Code.E_LABEL_INVALID, f"no recipe makes {label}", remedy)
    return Output(failed=True, diagnostics=[fault])
