"""`//category/port:oracle`: the port itself, if bmake can evaluate what its overlay made of it."""

from collections.abc import Mapping, Sequence

from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, diagnose, show
from protocol.labels import Label
from protocol.messages import Output
from protocol.objects import Tree
from recipes import keys
from recipes.bmake.culprits import blocker, broken_framework, broken_framework_file
from recipes.bmake.evaluation import Evaluation, Files, evaluate
from recipes.check.claims import claims_of, lost, survives
from recipes.check.dependencies import DEPENDENCIES, missing_dependencies
from recipes.check.replay import finished, replay
from recipes.compose import facts
from recipes.compose.arguments import arguments_of
from recipes.compose.blocked import blocked_by
from recipes.compose.composed_tree import composed
from recipes.compose.plan import Plan
from recipes.compose.port import read_plan
from recipes.makefile import fold
from recipes.ops import Remark

FRAMEWORK = b"Mk/bsd.port.mk"


async def judge_port(client: Client, label: Label) -> Output:
    """Make `:oracle`. Only a port that an overlay has changed or added is evaluated."""
    (port,) = await client.need([Label(label.path)])
    if port.tree is None:
        return Output(failed=port.failed)
    if arguments_of(client).instead_of:  # then no overlay has made it
        return Output([port.tree])
    (planned,) = await client.need([Label(label.path, keys.PLAN)], quiet=True)
    plan, plan_files = await read_plan(client, planned.tree) if planned.tree else (Plan("port"), {})
    verdict = Output()
    # A framework that failed to compose has its own error.
    if (plan.steps or plan.type != "port") and await composed(client, FRAMEWORK):
        verdict = await _judge(plan, plan_files, client, label)
    verdict.layers = [] if verdict.failed else [port.tree]
    return verdict


async def evaluate_strictly(
    client: Client,
    origin: bytes,
    flavor: bytes,
    expressions: Sequence[bytes],
    stand_ins: Mapping[bytes, Files] | None = None,
) -> Evaluation:
    """Evaluate a port, and count it as failed if the framework has set ERROR.

    The framework keeps some errors in that variable until a build.
    """
    found = await evaluate(client, origin, flavor, [*expressions, b"${ERROR}"], stand_ins)
    if found.error:
        return found
    *values, refusal = found.values
    error = f"the framework refuses it: {show(fold(refusal))}" if refusal.strip() else ""
    return found._replace(values=values, error=error)


async def every_flavor(
    client: Client, origin: bytes, expressions: Sequence[bytes] = ()
) -> dict[bytes, Evaluation]:
    """Evaluate a port in each flavor, the default one first, until one fails.

    The default flavor's key is empty.
    """
    asked = [*expressions, b"${FLAVORS}", b"${FLAVOR}"]
    first = await evaluate_strictly(client, origin, b"", asked)
    found = {b"": first}
    for flavor in [] if first.error else first.values[-2].split():
        if flavor != first.values[-1]:
            found[flavor] = await evaluate_strictly(client, origin, flavor, asked)
            if found[flavor].error:
                break
    return found


async def _judge(plan: Plan, plan_files: Tree, client: Client, label: Label) -> Output:
    """Evaluate each flavor, and check the plan's claims and the dependencies that it adds."""
    origin, claims = label.path, list(claims_of(plan.steps))
    asked = [text for claim in claims for text in claim.expressions]
    found = await every_flavor(client, origin, [*asked, DEPENDENCIES])
    flavor, last = list(found.items())[-1]
    if culprit := blocker(client, last):
        return Output(diagnostics=[blocked_by(culprit, Code.W_ORACLE_BLOCKED)])
    if last.error:
        return await _blame(client, origin, plan, plan_files, flavor, last.error)
    remarks = []
    for number, claim in enumerate(claims):
        pairs = [each.values[2 * number : 2 * number + 2] for each in found.values()]
        if not any(survives(*pair) for pair in pairs):
            warning = lost(claim, pairs[0][0], origin, found[b""])
            remarks.append(Remark(claim.step, "applied", warning))
    words = [word for each in found.values() for word in each.values[len(asked)].split()]
    missing = await missing_dependencies(client, words, last.portsdir, plan_files)
    return Output(diagnostics=missing, facts=facts.of_remarks(remarks))


async def _blame(
    client: Client, origin: bytes, plan: Plan, plan_files: Tree, flavor: bytes, error: str
) -> Output:
    """Report what keeps a port from evaluating: the framework, its base, a hook or a step.

    The step to blame is the last before which the port evaluates, since earlier ones may break it
    for a while.
    """
    which = f" with FLAVOR={show(flavor)}" if flavor else ""
    played = await replay(client, origin, plan, plan_files)
    assert played

    async def evaluation(state: int) -> Evaluation:
        files = {origin: await finished(client, played.state(state))}
        claims = (claim for claim in claims_of(plan.steps) if claim.step < state)
        asked = [b"", *(text for claim in claims for text in claim.expressions)]
        return await evaluate_strictly(client, origin, flavor, asked, files)

    if (bare := await evaluation(0)).error:
        found = await broken_framework(client, origin) or await broken_framework_file(client, bare)
        if found:
            return Output(diagnostics=[found])
        if plan.type == "dport":
            return _failure(f"bmake cannot evaluate the port{which}: {error}", "mend newport/")
        message = f"bmake cannot evaluate the port{which}, even without its overlay: {error}"
        remedy = "the overlay is unproven. Mend the port, or its master, or mask it"
        return Output(diagnostics=[diagnose(Code.W_ORACLE_UPSTREAM_FAILS, message, remedy)])
    steps = len(plan.steps)
    if not (await evaluation(steps)).error:
        message = f"after its hooks, bmake cannot evaluate the port{which}: {error}"
        return _failure(message, "mend the hook")
    for step in reversed(range(steps)):
        if not step or (played.changed[step] and not (await evaluation(step)).error):
            break
    message = f"after this {plan.steps[step].kind}, bmake cannot evaluate the port{which}: {error}"
    remedy = f"mend the op. `dports edit {show(origin)}` gives the file that has those lines"
    remark = Remark(step, "failed", _error(message, remedy))
    return Output(failed=True, facts=facts.of_remarks([remark]))


def _error(message: str, remedy: str) -> Diagnostic:
    return diagnose(Code.E_APPLY_ORACLE_FAILED, message, remedy)


def _failure(message: str, remedy: str) -> Output:
    return Output(failed=True, diagnostics=[_error(message, remedy)])
