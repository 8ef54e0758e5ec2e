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
from recipes.bmake.targets import uncertain
from recipes.check.claims import Claim, claims_of, lost, survives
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
    (port,) = await client.need([Label(label.path)])
    if port.tree is None:
        return Output(failed=port.failed)
    if arguments_of(client).instead_of:  # then no overlay has made it
        return Output([port.tree])
    (planned,) = await client.need([Label(label.path, keys.PLAN)], quiet=True)
    plan, carried = await read_plan(client, planned.tree) if planned.tree else (Plan("port"), {})
    verdict = Output()
    # A framework that failed to compose has its own error.
    if (plan.steps or plan.type != "port") and await composed(client, FRAMEWORK):
        verdict = await uncertain(lambda *_: _judge(client, label.path, plan, carried))(
            client, label
        )
    verdict.layers = [] if verdict.failed else [port.tree]
    return verdict


async def judged(
    client: Client,
    origin: bytes,
    flavor: bytes,
    expressions: Sequence[bytes],
    stand_ins: Mapping[bytes, Files] | None = None,
) -> Evaluation:
    """The framework keeps some errors in ERROR until a build, and here they count as faults."""
    found = await evaluate(client, origin, flavor, [*expressions, b"${ERROR}"], stand_ins)
    if found.fault:
        return found
    *values, error = found.values
    fault = f"the framework refuses it: {show(fold(error))}" if error.strip() else ""
    return found._replace(values=values, fault=fault)


async def every_flavor(
    client: Client, origin: bytes, expressions: Sequence[bytes] = ()
) -> dict[bytes, Evaluation]:
    """The default one first. It stops at the first that fails."""
    asked = [*expressions, b"${FLAVORS}", b"${FLAVOR}"]
    found = {b"": (first := await judged(client, origin, b"", asked))}
    for flavor in [] if first.fault else first.values[-2].split():
        if flavor != first.values[-1]:
            found[flavor] = await judged(client, origin, flavor, asked)
            if found[flavor].fault:
                break
    return found


async def _judge(client: Client, origin: bytes, plan: Plan, carried: Tree) -> Output:
    claims = list(claims_of(plan.steps))
    asked = [text for claim in claims for text in claim.expressions]
    found = await every_flavor(client, origin, [*asked, DEPENDENCIES])
    flavor, last = list(found.items())[-1]
    if culprit := blocker(client, last):
        return Output(diagnostics=[blocked_by(culprit, Code.W_ORACLE_BLOCKED)])
    if last.fault:
        return await _blame(client, origin, plan, carried, flavor, last.fault, claims)
    remarks = []
    for number, claim in enumerate(claims):
        pairs = [each.values[2 * number : 2 * number + 2] for each in found.values()]
        if not any(survives(*pair) for pair in pairs):
            warning = lost(claim, pairs[0][0], origin, found[b""])
            remarks.append(Remark(claim.step, "applied", warning))
    output = _said(remarks)
    words = [word for each in found.values() for word in each.values[len(asked)].split()]
    output.diagnostics = await missing_dependencies(client, words, last.portsdir, carried)
    return output


async def _blame(
    client: Client,
    origin: bytes,
    plan: Plan,
    carried: Tree,
    flavor: bytes,
    fault: str,
    claims: list[Claim],
) -> Output:
    """The last step before which the port evaluates. Earlier ones may break it for a while."""
    which = f" with FLAVOR={show(flavor)}" * bool(flavor)
    played = await replay(client, origin, plan, carried)
    assert played

    async def evaluation(state: int) -> Evaluation:
        files = {origin: await finished(client, played.state(state))}
        asked = [b"", *(text for c in claims if c.step < state for text in c.expressions)]
        return await judged(client, origin, flavor, asked, files)

    async def evaluates(state: int) -> bool:
        return not (await evaluation(state)).fault

    if (bare := await evaluation(0)).fault:
        found = await broken_framework(client, origin) or await broken_framework_file(client, bare)
        if found:
            return Output(diagnostics=[found])
        if plan.type == "dport":
            return _failure(f"bmake cannot evaluate the port{which}: {fault}", "mend newport/")
        message = f"bmake cannot evaluate the port{which}, even without its overlay: {fault}"
        remedy = "the overlay is unproven. Mend the port, or its master, or mask it"
        return Output(diagnostics=[diagnose(Code.W_ORACLE_UPSTREAM_FAILS, message, remedy)])
    steps = len(plan.steps)
    if await evaluates(steps):
        message = f"after its hooks, bmake cannot evaluate the port{which}: {fault}"
        return _failure(message, "mend the hook")
    for step in reversed(range(steps)):
        if not step or (played.changed[step] and await evaluates(step)):
            break
    message = f"after this {plan.steps[step].kind}, bmake cannot evaluate the port{which}: {fault}"
    remedy = f"mend the op. `dports build {show(origin)} --oracle-profile off` shows what it made"
    output = _said([Remark(step, "failed", _error(message, remedy))])
    output.failed = True
    return output


def _said(remarks: list[Remark]) -> Output:
    return Output(facts=facts.encode(facts.PortFacts(remarks=remarks)) if remarks else b"")


def _error(message: str, remedy: str) -> Diagnostic:
    return diagnose(Code.E_APPLY_ORACLE_FAILED, message, remedy)


def _failure(message: str, remedy: str) -> Output:
    return Output(failed=True, diagnostics=[_error(message, remedy)])
