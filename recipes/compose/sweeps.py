"""Sweeps, such as `//...:check`: one job done on every port, through the spans of composing."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeAlias

from protocol.client import Client, Recipe
from protocol.labels import SPAN, SUBTREE, Label
from protocol.messages import Edits, Output
from protocol.objects import directory
from recipes import keys
from recipes.compose.tree import categories_of, members_of
from recipes.shards import Shard

# A job works on some origins. The names of the files that it makes must begin with a dot.
Job: TypeAlias = Callable[[Client, list[bytes]], Awaitable[Edits]]


def sweep(job: Job) -> Recipe:
    """Return the recipe that does a job on every port of a span, a category or the tree."""
    return partial(_sweep, job)


async def _sweep(job: Job, client: Client, label: Label) -> Output:
    """Make an output with the job's files, and a directory for each category or span below."""
    shape, _, product = label.product.partition(":")
    if label.path:
        prefix = label.path + b"/" if shape == SUBTREE else label.path
        stems, origins = await members_of(client, prefix)
        below = [Label(stem, f"{SPAN}:{product}") for stem in stems]
    else:
        origins, below = [], [Label(name, label.product) for name in await categories_of(client)]
    if origins and (shard := await client.config_get(keys.SHARD)):
        origins = list(filter(Shard.parse(shard).has, origins))
    outcomes = await client.need(below) if below else []
    edits: Edits = {
        each.path.rpartition(b"/")[2] + b"-": directory(outcome.tree)
        for each, outcome in zip(below, outcomes, strict=True)
        if outcome.tree
    }
    return Output([], edits | (await job(client, origins) if origins else {}))
