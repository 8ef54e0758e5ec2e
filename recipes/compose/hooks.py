"""Passing a target's tree through the users' recipes that a workspace attaches to it."""

from collections.abc import Iterable

from protocol.client import Client
from protocol.labels import Label
from protocol.messages import Output


async def through(client: Client, hooks: Iterable[Label], output: Output) -> Output:
    """Run the hooks in order, each on the tree that the last one left, until one fails."""
    for hook in hooks:
        if output.failed:
            break
        left = await client.call(hook, Output(output.layers, output.edits))
        layers = [left.tree] if left.tree else []
        output = Output(layers, {}, left.failed, output.diagnostics, output.facts)
    return output
