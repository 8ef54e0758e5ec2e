"""`:eval` and `:values`, a composed port's variables; and `:describe`, the packages of many."""

import os
from collections.abc import Sequence

import msgspec

from protocol.client import Client
from protocol.diagnostics import Code, diagnose, show
from protocol.labels import Label
from protocol.messages import Edits, NewFile, Output
from protocol.objects import Kind, directory
from recipes import keys
from recipes.bmake.culprits import blocker, broken_framework
from recipes.bmake.evaluation import Evaluation, evaluate
from recipes.bmake.results import DESCRIPTIONS, KEPT, RESULT, Variables, decode_variables, describe
from recipes.compose.blocked import blocked_by


async def evaluate_label(client: Client, label: Label, names: Sequence[str]) -> Evaluation | Output:
    """Evaluate these variables, and then FLAVORS, in a label's port and flavor.

    If there is no such port or the evaluation fails, return the output for the target instead.
    """
    (port,) = await client.need([Label(label.path)], quiet=True)
    if port.tree is None:
        await client.need([Label(label.path)] if port.failed else [])  # for its diagnostics
        return Output(failed=port.failed)
    flavor = os.fsencode(label.flavor)
    expressions = [b"${%b}" % os.fsencode(name) for name in (*names, "FLAVORS")]
    found = await evaluate(client, label.path, flavor, expressions)
    if culprit := blocker(client, found):
        return Output(failed=True, diagnostics=[blocked_by(culprit, Code.E_EVALUATION_BLOCKED)])
    if found.error and (blame := await broken_framework(client, label.path)):
        return Output(failed=True, diagnostics=[blame])
    if found.error:
        which = f" with FLAVOR={show(flavor)}" if flavor else ""
        message = f"bmake cannot evaluate {show(label.path)}{which}: {found.error}"
        remedy = "mend that line, or the overlay that wrote it or removed what it reads"
        return _failure(message, remedy)
    if flavor and flavor not in (flavors := found.values[-1].split()):
        remedy = f"use {', '.join(map(show, flavors))}" if flavors else "drop the flavor"
        message = f"{show(label.path)} has no flavor `{show(flavor)}`"
        return _failure(message, remedy)
    return found


async def usual_variables(client: Client, label: Label) -> Output:
    """Make `:eval`, which has a fixed list of variables."""
    return await _variables(client, label, KEPT)


async def chosen_variables(client: Client, label: Label) -> Output:
    """Make `:values`, which has the variables that the request names."""
    names = msgspec.json.decode(await client.config_get(keys.VARIABLES) or "[]", type=list[str])
    return await _variables(client, label, names)


async def _variables(client: Client, label: Label, names: Sequence[str]) -> Output:
    found = await evaluate_label(client, label, names)
    if isinstance(found, Output):
        return found
    values = {
        name: value.strip().decode(errors="backslashreplace")
        for name, value in zip(names, found.values, strict=False)
    }
    if label.product == keys.EVAL and not values["PKGNAME"]:
        message = f"{show(label.path)} evaluates, but has no PKGNAME"
        return _failure(message, "end it with `.include <bsd.port.mk>`")
    read = [show(path) for path, is_there in found.inputs.items() if is_there]
    missed = [show(path) for path, is_there in found.inputs.items() if not is_there]
    result = Variables(values, read, missed, show(found.portsdir))
    return Output([], {RESULT: NewFile(Kind.FILE, msgspec.json.encode(result) + b"\n")})


def _failure(message: str, remedy: str) -> Output:
    return Output(failed=True, diagnostics=[diagnose(Code.E_EVALUATION_FAILED, message, remedy)])


async def describe_ports(client: Client, origins: list[bytes]) -> Edits:
    """Make a file that describes each package of these ports that evaluates.

    As the framework does, it evaluates each flavor by name, even the default one.
    """
    plain = await _evaluations(client, [Label(origin, keys.EVAL) for origin in origins])
    flavors = {
        label: [Label(label.path, keys.EVAL, name) for name in found.values["FLAVORS"].split()]
        for label, found in plain.items()
    }
    every = plain | await _evaluations(client, [each for some in flavors.values() for each in some])
    described = [
        describe(each, every[each], each.flavor in ("", found.values["FLAVOR"]))
        for label, found in plain.items()
        for each in flavors[label] or [label]
        if each in every
    ]
    data = msgspec.msgpack.encode(described)
    return {DESCRIPTIONS: NewFile(Kind.FILE, data)} if described else {}


async def _evaluations(client: Client, labels: list[Label]) -> dict[Label, Variables]:
    """Build these `:eval` targets, and return the variables of those that have an output."""
    outcomes = await client.need(labels) if labels else []
    trees = {
        label: node
        for label, outcome in zip(labels, outcomes, strict=True)
        if (node := directory(outcome.tree))
    }
    await client.load(trees.values())
    files = {label: (await client.tree(node.tree))[RESULT] for label, node in trees.items()}
    await client.load(files.values())
    return {label: decode_variables(client.loaded(node)) for label, node in files.items()}
