"""Resolution, with real workers, sockets and LMDB, on the recipes of toy_recipes.py."""

import os
from dataclasses import dataclass

import anyio
import pytest
from world import put

from coordinator.engine.catalog import Catalog
from coordinator.engine.inputs import Inputs
from coordinator.engine.resolve import Resolver
from coordinator.engine.runner import Runner
from coordinator.engine.workers import Program, open_pool
from coordinator.runtime.progress import Progress
from coordinator.snapshots.content import Content
from coordinator.snapshots.scan import Scanner
from coordinator.snapshots.snapshot import PlainSnapshot
from protocol.diagnostics import Problem
from protocol.labels import parse_label
from store import Store


@dataclass
class Result:
    texts: list
    ran: list
    hits: tuple  # deep, shallow
    messages: list


class Toy:
    def __init__(self, home):
        self.home, self.config, self.recipe_id, self.code = home, {"opt": "O2"}, b"1", b"toy"
        self.write({"lib/core.c": "core", "app/main.c": "main"})

    def write(self, files):
        put(self.home / "src", files)

    def snapshot(self, store):
        root = os.fsencode(self.home / "src")
        return PlainSnapshot(store, Scanner(store, root, Progress(), keep=True))

    def build(self, *labels):
        with Store(self.home / "store") as store:
            return anyio.run(self._build, store, [parse_label(text) for text in labels])

    async def _build(self, store, labels):
        progress, roots = Progress(), {b"src": self.snapshot(store)}

        catalog = Catalog({b"": self.recipe_id}, store.generations)

        def inputs(branch):
            config = self.config | {"branch": branch}
            return Inputs(store.trees, roots, config, catalog)

        async with open_pool(Program("toy_recipes", self.code, str(store.scratch)), 1) as pool:
            resolver = Resolver(
                store.traces,
                inputs,
                Runner(store, Content(store, {}), pool, catalog, None, progress),
                {},
            )
            with anyio.fail_after(60):
                built = await resolver.resolve(
                    [label.on(label.branch or "@main") for label in labels]
                )
        texts = [store.blobs.get(store.trees.get(deep.outcome.tree)[b"out"].id) for deep in built]
        work = resolver.work
        ran = sorted(label.path.decode() for label in work.ran)
        return Result(texts, ran, (work.deep_hits, work.shallow_hits), list(progress.messages))


@pytest.fixture
def toy(tmp_path):
    return Toy(tmp_path)


@pytest.fixture
def warm(toy):
    toy.build("server")
    return toy


def test_a_cold_build_runs_every_recipe(toy):
    assert toy.build("server") == Result(
        [b"O2|src/app/main.c|main|core"], ["core", "server"], (0, 0), []
    )


def test_a_rebuild_is_one_deep_hit_with_no_walk(warm):
    assert warm.build("server") == Result([b"O2|src/app/main.c|main|core"], [], (1, 0), [])


def test_a_comment_stops_at_the_target_that_strips_it(warm):
    warm.write({"lib/core.c": "core// why"})
    result = warm.build("server")
    assert (result.ran, result.hits) == (["core"], (0, 1))
    assert warm.build("server").hits == (1, 0)


def test_a_config_value_reruns_only_its_readers(warm):
    warm.config = {"opt": "O0"}
    assert warm.build("server") == Result([b"O0|src/app/main.c|main|core"], ["server"], (1, 0), [])
    warm.config = {"opt": "O2", "unread": "x"}
    assert warm.build("server").ran == []
    warm.config = {}
    assert warm.build("server").texts == [b"unset|src/app/main.c|main|core"]
    warm.config = {"opt": ""}
    assert warm.build("server").ran == ["server"]


def test_a_glob_notices_an_added_or_edited_match_and_nothing_else(warm):
    for files, ran in [
        ({"app/b.c": "1"}, ["server"]),
        ({"app/b.c": "2"}, ["server"]),
        ({"app/b.h": ""}, []),
    ]:
        warm.write(files)
        assert warm.build("server").ran == ran


def test_a_listing_notices_names_and_not_content(toy):
    assert toy.build("names").texts == [b"src/lib/core.c"]
    toy.write({"lib/core.c": "edited"})
    assert toy.build("names").ran == []
    toy.write({"app/care.h": ""})
    assert toy.build("names").texts == [b"src/app/care.h src/lib/core.c"]


def test_absence_is_an_input(toy):
    assert toy.build("optional").texts == [b"absent"]
    toy.write({"optional": ""})
    assert toy.build("optional").texts == [b"present"]


def test_a_new_recipe_id_voids_every_trace(warm):
    warm.recipe_id = b"2"
    assert warm.build("server").ran == ["core", "server"]


def test_a_diamond_is_built_once(toy):
    result = toy.build("diamond")
    assert (result.texts, result.ran.count("core")) == ([b"core" * 30], 1)


def test_a_long_chain_needs_only_one_worker(toy):
    assert toy.build("chain,300").texts == [b"." * 300]
    toy.recipe_id = b"2"
    assert toy.build("chain,300").texts == [b"." * 300]


@pytest.mark.parametrize("labels", [["ring,0"], ["ring,0", "ring,1", "ring,2"]])
def test_a_cycle_is_printed(toy, labels):
    with pytest.raises(Problem) as refusal:
        toy.build(*labels)
    cycle = str(refusal.value).partition(": ")[2].split(" -> ")
    assert (len(cycle), cycle[0]) == (4, cycle[-1])
    assert sorted(cycle[1:]) == ["//ring,0@main", "//ring,1@main", "//ring,2@main"]


def test_rows_reached_through_a_named_branch_carry_it(toy):
    assert toy.build("pinned@main").texts == [b"@2025Q1O2"]
    assert toy.build("pinned@2025Q3") == Result([b"@2025Q1O2"], [], (1, 0), [])
    toy.config = {"opt": "O0"}
    assert toy.build("pinned@main", "branch@main").texts == [b"@2025Q1O0", b"@mainO0"]


def test_a_log_line_reaches_the_user_and_is_not_cached(toy):
    assert toy.build("chatty").messages == ["//chatty@main: hello"]
    assert toy.build("chatty").messages == []


def test_a_crash_leaves_no_trace_and_keeps_the_work_below_it(toy):
    for _ in range(2):
        with pytest.raises(Problem, match="KeyError: 'oops'"):
            toy.build("buggy")
    assert toy.build("core").ran == []


def test_a_dead_worker_is_replaced_but_not_for_ever(toy):
    assert toy.build("fatal,once", "server").texts[0] == b"survived"
    with pytest.raises(Problem, match="status -9"):
        toy.build("fatal,always")


def test_a_recipe_that_runs_away_is_stopped(toy):
    with pytest.raises(Problem, match="limit of 1 seconds"):
        toy.build("endless")


def test_a_recipe_can_neither_read_nor_write_outside_its_roots(toy):
    put(toy.home, {"secret": "secret"})
    assert toy.build("escape,read").texts == [b"None"]
    with pytest.raises(Problem, match="output has the path"):
        toy.build("escape,write")


def test_a_worker_with_other_code_is_refused(toy):
    toy.code = b"other"
    with pytest.raises(Problem, match="other code"):
        toy.build("core")


async def race(toy, store, *requests):
    """Requests at once in one process, each with its own config. Their texts or refusals."""
    progress, leaders, results = Progress(), {}, {}
    roots = {b"src": toy.snapshot(store)}

    async def request(label, config):
        inputs = Inputs(
            store.trees, roots, config, catalog := Catalog({b"": b"1"}, store.generations)
        )
        runner = Runner(store, Content(store, {}), pool, catalog, None, progress)
        resolver = Resolver(store.traces, lambda _: inputs, runner, leaders)
        try:
            await resolver.resolve([parse_label(f"{label}@main")])
            results[label] = sorted(map(str, resolver.work.ran))
        except Problem as problem:
            results[label] = problem.diagnostic.code

    async with open_pool(Program("toy_recipes", b"toy", str(store.scratch)), 1) as pool:
        with anyio.fail_after(60):
            async with anyio.create_task_group() as group:
                for each in requests:
                    group.start_soon(request, *each)
    assert not leaders
    return results


def test_requests_at_once_share_a_run(toy):
    with Store(toy.home / "store") as store:
        ran = anyio.run(race, toy, store, ("side,1", {}), ("side,2", {}))
    assert sorted(ran["side,1"] + ran["side,2"]) == [
        "//core@main",
        "//side,1@main",
        "//side,2@main",
    ]


def test_requests_that_need_each_other_s_targets_do_not_deadlock(toy):
    with Store(toy.home / "store") as store:
        ran = anyio.run(race, toy, store, ("seesaw,a", {"top": "a"}), ("seesaw,b", {"top": "b"}))
        assert list(ran.values()) == [["//seesaw,a@main", "//seesaw,b@main"]] * 2
        refused = anyio.run(race, toy, store, ("ring,0", {}), ("ring,1", {}))
        assert list(refused.values()) == ["E_CYCLE"] * 2


def test_a_snapshot_keeps_its_answers(toy):
    with Store(toy.home / "store") as store:
        snapshot = toy.snapshot(store)
        core, absent = snapshot.node(b"lib/core.c"), snapshot.node(b"lib/new.c")
        toy.write({"lib/core.c": "changed", "lib/new.c": ""})
        assert store.trees.entries(snapshot.node(b"lib")) == {b"core.c": core}
        assert (store.blobs.get(core.id), absent) == (b"core", None)


def test_a_file_is_found_though_another_thread_has_just_read_its_folder(toy):
    with Store(toy.home / "store") as store:
        snapshot = toy.snapshot(store)
        capture = snapshot.capture
        # The other thread gets the lock between this one's look and its own capture.
        snapshot.capture = lambda paths: (capture([b""]), capture(paths))
        assert store.blobs.get(snapshot.node(b"lib/core.c").id) == b"core"
