"""The engine's one rule, on random graphs of toy recipes that read, need, peek and call."""

import os
import random
import shutil

import pytest
from world import put, rounds

from coordinator.api import Command
from coordinator.engine.catalog import Catalog
from coordinator.engine.inputs import Inputs
from coordinator.engine.resolve import Resolver
from coordinator.engine.runner import Runner
from coordinator.engine.workers import Program, open_pool
from coordinator.runtime.progress import Progress
from coordinator.snapshots.content import Content
from coordinator.snapshots.scan import Scanner
from coordinator.snapshots.snapshot import PlainSnapshot
from protocol.labels import Label
from protocol.messages import Outcome
from protocol.objects import Kind, Node
from store import Store

NODES = 12
HOOK = Command(Label(b"local", "hook"), b"/bin/sh", False, [], False, 1, "", 0)


async def resolve(pool, home, store_name, config, labels):
    with Store(home / store_name) as store:

        async def hook(_command, record, given):
            """It is given a path, and leaves the file of that name in the other folder."""
            path = store.blobs.get(store.trees.get(given.tree)[b"out"].id)
            found = record.source(path.translate(bytes.maketrans(b"ab", b"ba")))
            return Outcome(
                store.trees.put({b"out": found or Node(Kind.FILE, store.blobs.put(b""))})
            )

        progress, catalog = Progress(), Catalog({b"": b"1"}, store.generations, [HOOK])
        scanner = Scanner(store, os.fsencode(home / "src"), progress, keep=True)
        roots = {b"src": PlainSnapshot(store, scanner)}
        resolver = Resolver(
            store.traces,
            lambda branch: Inputs(store.trees, roots, config | {"branch": branch}, catalog),
            Runner(store, Content(store, {}), pool, catalog, hook, progress),
            {},
        )
        outcomes = [deep.outcome for deep in await resolver.resolve(labels)]
        store.database.commit()
        return outcomes, resolver.work


@pytest.mark.anyio
@pytest.mark.parametrize("seed", range(rounds(2, 40)))
async def test_a_result_equals_one_from_nothing(tmp_path, seed):
    chance, config, deep_hits, shallow_hits = random.Random(seed), {}, 0, 0
    put(tmp_path, {"src/kept": ""})
    async with open_pool(Program("toy_recipes", b"toy", str(tmp_path)), 1) as pool:
        for _ in range(rounds(40, 200)):
            value = chance.choice([None, "1", "2", str(seed)])
            if chance.random() < 0.2:
                config = {"opt": value} if value else {}
            else:
                put(tmp_path, {f"src/{chance.choice('ab')}/{chance.choice('xyz')}": value})
            branch = chance.choice(["@main", "@main", "@2025Q1"])
            labels = [Label(b"node", "", str(n), branch) for n in chance.sample(range(NODES), 6)]
            warm, work = await resolve(pool, tmp_path, "store", config, labels)
            assert warm == (await resolve(pool, tmp_path, "empty", config, labels))[0]
            shutil.rmtree(tmp_path / "empty")
            deep_hits, shallow_hits = deep_hits + work.deep_hits, shallow_hits + work.shallow_hits
    assert deep_hits and shallow_hits
