"""`//...:describe`: every package of the tree, in one file for each span."""

import msgspec

from protocol.client import Client
from protocol.labels import Label
from protocol.messages import Edits, NewFile
from protocol.objects import Kind, directory
from recipes import keys
from recipes.bmake import results
from recipes.bmake.results import Variables, describe


async def describe_ports(client: Client, origins: list[bytes]) -> Edits:
    """As the framework does, it names each flavor, even the default one."""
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
    return {results.DESCRIPTIONS: NewFile(Kind.FILE, data)} if described else {}


async def _evaluations(client: Client, labels: list[Label]) -> dict[Label, Variables]:
    outcomes = await client.need(labels) if labels else []
    trees = {
        label: node
        for label, outcome in zip(labels, outcomes, strict=True)
        if (node := directory(outcome.tree))
    }
    await client.load(trees.values())
    files = {label: (await client.tree(node.tree))[results.RESULT] for label, node in trees.items()}
    await client.load(files.values())
    return {label: results.decode_variables(client.loaded(node)) for label, node in files.items()}
