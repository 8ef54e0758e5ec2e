"""Users' own recipes, as shell scripts."""

import os
import re
import signal
import subprocess
import sys

import anyio
import psutil
import pytest
from daemons import Daemon
from world import (
    PROJECT,
    Executable,
    Symlink,
    commit,
    contents,
    eventually,
    finish,
    git,
    put,
    texts,
)

from coordinator.user_recipes.slots import Slots
from protocol import limits


def build(world, name, *flags, **options):
    """The files of its output, and the recipes that ran for it."""
    run = world.run("build", f"//local:{name}", *flags, **options)
    return texts(run.stdout.strip()), world.runs()


def failure(world, name, *flags):
    return world.run("build", "--json", f"//local:{name}", *flags, status=2)


def test_it_runs_again_only_for_its_inputs_its_bytes_or_its_arguments(world):
    table = world.recipe("a", 'cp "$(dports-recipe source workspace/data)" "copy$*"')
    world.workspace(table)
    put(world.home, {"data": "1"})
    assert build(world, "a") == ({"copy": "1"}, ["a"])
    put(world.home, {"other": "", "freebsd/net/ping/a": ""})
    assert build(world, "a") == ({"copy": "1"}, [])
    put(world.home, {"data": "2"})
    assert build(world, "a") == ({"copy": "2"}, ["a"])
    world.workspace(table.replace('/a"]', '/a", "-x"]'))
    assert build(world, "a") == ({"copy-x": "2"}, ["a"])
    world.recipe("a", "")
    assert build(world, "a") == ({}, ["a"])
    assert world.fsck() == []


def test_a_diamond_is_built_once_and_cut_off_early(world):
    world.workspace(
        world.recipe("base", 'grep -v "^#" "$(dports-recipe source workspace/data)" >out'),
        *(
            world.recipe(n, 'cp "$(dports-recipe need local:base)/out" .')
            for n in ("left", "right")
        ),
        world.recipe("top", "dports-recipe need local:left local:right | xargs -I% cat %/out >out"),
    )
    put(world.home, {"data": "x\n"})
    assert build(world, "top", "-j", "2") == ({"out": "x\nx\n"}, ["base", "left", "right", "top"])
    put(world.home, {"data": "# why\nx\n"})
    assert build(world, "top") == ({"out": "x\nx\n"}, ["base"])


def test_only_the_config_keys_that_were_read_count_even_if_unset(world):
    world.workspace(world.recipe("a", "dports-recipe config-get key >out || echo $? >out"))
    assert build(world, "a") == ({"out": "1\n"}, ["a"])
    assert build(world, "a", "--config", "unread=1") == ({"out": "1\n"}, [])
    assert build(world, "a", "--config", "key=") == ({"out": "\n"}, ["a"])
    assert build(world, "a", "--config", "key=é") == ({"out": "é\n"}, ["a"])


def test_a_glob_notices_an_added_edited_or_removed_match(world):
    script = "dports-recipe -0 glob 'overlay/ports/*/*/*.txt' | xargs -0 cat /dev/null >out"
    world.workspace(world.recipe("a", script))
    odd = os.fsdecode(b"-\xff\n .txt")
    for files, expected in [
        ({"a.txt": "a"}, ({"out": "a"}, ["a"])),
        ({odd: "b"}, ({"out": "ba"}, ["a"])),
        ({"a.txt": "c"}, ({"out": "bc"}, ["a"])),
        ({"no-match": ""}, ({"out": "bc"}, [])),
        ({"a.txt": None}, ({"out": "b"}, ["a"])),
    ]:
        put(world.delta / "ports/devel/lib", files)
        assert build(world, "a") == expected


def test_a_cycle_is_reported_with_its_path(world):
    world.workspace(*(world.recipe(a, f"dports-recipe need local:{b}") for a, b in ("ab", "ba")))
    run = failure(world, "a")
    assert run.codes == ["E_CYCLE"]
    assert "//local:b@2025Q2 -> //local:a@2025Q2 -> //local:b@2025Q2" in run.stderr


def test_a_chain_deeper_than_the_jobs_spends_no_time_limit_on_waiting(world):
    """The last link takes longer than each of the others is allowed."""
    limit, pause = 6, 7
    script = 'cp "$(dports-recipe need local:n{})/out" .'
    links = [world.recipe(f"n{n}", script.format(n + 1), f"timeout = {limit}") for n in range(4)]
    world.workspace(*links, world.recipe("n4", f"sleep {pause}; echo end >out"))
    assert build(world, "n0", "--jobs", "1")[0] == {"out": "end\n"}


@pytest.mark.anyio
async def test_slots_bound_those_that_run_and_those_that_are_alive():
    slots, shared, running, alive, most = Slots(4), anyio.Event(), set(), set(), [0, 0]

    async def work(run, turns):
        running.add(run)
        most[:] = max(most[0], len(running)), max(most[1], len(alive))
        for _ in range(turns):
            await anyio.lowlevel.checkpoint()
        running.remove(run)

    async def hook(run):
        async with slots.held(run):
            alive.add(run)
            await work(run, 1)
            async with slots.released(run):
                if run == 0:
                    async with slots.held("shared"):
                        await work("shared", 2000)
                    shared.set()
                await shared.wait()
            await work(run, 1)
            alive.remove(run)

    async with anyio.create_task_group() as group:
        for run in range(300):
            group.start_soon(hook, run)
    assert most[0] == 4
    assert 4 < most[1] < 60


def test_no_cache_runs_once_in_each_build_and_above_it_only_a_change_counts(world):
    world.workspace(
        world.recipe("live", f"cp {world.home}/clock out", "no_cache = true"),
        world.recipe(
            "top", 'dports-recipe need local:live; cp "$(dports-recipe need local:live)/out" .'
        ),
    )
    put(world.home, {"clock": "1"})
    assert build(world, "top") == ({"out": "1"}, ["live", "top"])
    assert build(world, "top") == ({"out": "1"}, ["live"])
    put(world.home, {"clock": "2"})
    assert build(world, "top") == ({"out": "2"}, ["live", "top"])


def test_verify_catches_a_recipe_that_writes_the_time(world):
    now = "python3 -c 'import time; print(time.time())' >when; echo >same"
    world.workspace(
        world.recipe("now", now), world.recipe("top", "dports-recipe need local:now Mk")
    )
    build(world, "top")
    run = failure(world, "top", "--verify")
    assert run.report["verified"]["recipes"] == 2
    assert run.report["verified"]["different"] == [
        {"label": "//local:now@2025Q2", "files": [{"action": "change", "path": "when"}]}
    ]
    assert re.search(r"E_VERIFY_DIFFERS\]: //local:now@2025Q2 .*\n +changed +when\n", run.stderr)


def test_verify_takes_all_or_a_sample_that_its_seed_repeats(world):
    everything = world.compose().work["recipes_run"]
    assert world.compose("--verify").report["verified"]["recipes"] == everything
    first, again = (world.compose("--verify-sample", 50, "--verify-seed", 1) for _ in range(2))
    assert first.report == again.report
    assert 0 < first.report["verified"]["recipes"] == first.work["recipes_run"] < everything


def test_a_label_is_of_the_branch_being_built_unless_it_names_one(world):
    git(world.freebsd, "switch", "--quiet", "--create", "main")
    put(world.freebsd, {"net/ping/new": ""})
    commit(world.freebsd)
    world.workspace(
        world.recipe(
            "a", "for l in net/ping net/ping@main; do ls $(dports-recipe need $l); done >out"
        )
    )
    assert build(world, "a")[0] == {"out": "Makefile\nMakefile\nnew\n"}
    assert build(world, "a", "--target", "@main")[0] == {"out": "Makefile\nnew\n" * 2}


def test_the_sandbox(world):
    script = """cd - >/dev/null; ls -A >$DPORTS_BUILD_OUT/start; cd $DPORTS_BUILD_OUT
        env >env; umask >umask; ln -s ../away link; mkdir empty; touch tool; chmod 700 tool
        dports-recipe log 'hello,' there
        copy=$(dports-recipe source upstream/net/ping); echo spoilt >$copy/Makefile; chmod 0 $copy
        echo spoilt >$(dports-recipe need net/ping)/Makefile
        cat $(dports-recipe source upstream/net/ping)/* $(dports-recipe need net/ping)/* >both
        ls $(dports-recipe source workspace) >workspace"""
    world.workspace('output = "out"', world.recipe("a", script))
    deep = world.home / os.fsdecode(b"\xff:" * 60)  # no use as an address, on a PATH or as text
    world.run("compose", "--store", deep)
    run = world.run("build", "//local:a", "--store", deep, env={"SECRET": "x"}, umask=0o077)
    (built,) = (deep / "trees").iterdir()
    assert run.stdout == f"{built}\n"
    files, original = texts(built), (world.freebsd / "net/ping/Makefile").read_text()
    variables = dict(line.split("=", 1) for line in files["env"].splitlines())
    assert set(variables) - {"PWD", "OLDPWD", "SHLVL", "_"} == {
        *("PATH", "HOME", "TMPDIR", "LC_ALL", "TZ"),
        *("DPORTS_BUILD_SOCK", "DPORTS_BUILD_OUT", "DPORTS_BUILD_TARGET"),
    }
    assert (variables["DPORTS_BUILD_TARGET"], files["start"], files["umask"]) == (
        "//local:a",
        "",
        "0022\n",
    )
    assert (files["both"], files["link"], "empty" in files) == (original * 2, "../away", False)
    assert contents(built)["tool"][0] == "0o755"
    assert {"recipes", "delta"} <= set(files["workspace"].split())
    assert not {"freebsd", "out", deep.name} & set(files["workspace"].split())
    assert "//local:a@2025Q2: hello, there\n" in run.stderr
    assert not os.listdir(deep / "tmp")
    assert not os.path.exists(os.path.dirname(variables["DPORTS_BUILD_SOCK"]))


def test_a_failure_shows_its_stderr_and_is_never_cached(world):
    world.workspace(
        world.recipe("bad", f"echo 'the reason' >&2; test -e {world.home}/mended"),
        world.recipe("top", "dports-recipe need local:bad || true"),
    )
    for _ in range(2):
        run = failure(world, "top")
        assert (world.runs(), run.report["failed"]) == (
            ["bad", "top"],
            ["//local:bad", "//local:top"],
        )
        assert "//local:bad failed: it ended with status 1\n    | the reason\n" in run.stderr
    put(world.home, {"mended": ""})
    assert build(world, "top") == ({}, ["bad", "top"])


FAULTS = {
    "dports-recipe source ../secret || true": "is not a path inside one of upstream/",
    "dports-recipe source workspace/../../secret": "is not a path inside",
    "dports-recipe glob 'upstream/**'": "use `source`",
    "dports-recipe glob upstream/a upstream/b": "put it in quotes",
    "dports-recipe sorce x": "did you mean `source`",
    "dports-recipe need local:absent": "it needs //local:absent, which failed",
    "dports-recipe need a@b": "is not a target",
    "dports-recipe glob 'workspace/new*' | cat": "add -0",
    "mkfifo pipe": "a pipe, socket or device",
    "mkdir .git": "a name that no tree can hold",
    "cd ..; rmdir out; ln -s / out": "replaced its output directory",
    "kill -9 $$": "signal 9",
}
UNSTARTABLE = {
    "CRLF": Executable("#!/bin/sh\r\ntrue\r\n"),
    "begin it with a line such as #!": Executable("true\n"),
    "not executable": "#!/bin/sh\n",
    "no such file": None,
}


def test_each_way_to_go_wrong_is_named_and_fails_that_recipe_alone(world):
    put(world.home, {"new\nline": ""})
    names = {f"n{number}": words for number, words in enumerate([*FAULTS.values(), *UNSTARTABLE])}
    scripts = zip(names, [*FAULTS, *UNSTARTABLE], strict=True)
    world.workspace(world.recipe("good", ""), *(world.recipe(*each) for each in scripts))
    put(
        world.home / "recipes",
        {name: UNSTARTABLE[w] for name, w in names.items() if w in UNSTARTABLE},
    )
    report = failure(world, "good", *(f"local:{name}" for name in names), "-j", "2").report
    said = {each["origin"]: f"{each['message']} {each['remedy']}" for each in report["diagnostics"]}
    assert {n: said[f"//local:{n}"] for n in names if names[n] not in said[f"//local:{n}"]} == {}
    assert [bool(built["path"]) for built in report["built"]] == [True] + [False] * len(names)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("how", ["time-out", "Ctrl-C", "Ctrl-C, by the daemon"])
def test_a_time_out_or_ctrl_c_ends_its_whole_process_group(world, how):
    script = f"sleep 100 & echo $! >{world.home}/new; mv {world.home}/new {world.home}/pid; wait"
    world.workspace(world.recipe("a", script, *["timeout = 1"] * (how == "time-out")))
    with Daemon(world) if "daemon" in how else open(os.devnull):
        process = world.start("build", "//local:a")
        eventually((world.home / "pid").exists)
        if how != "time-out":
            process.send_signal(signal.SIGINT)
        run = finish(process, 2 if how == "time-out" else 130)
        eventually(is_gone, int((world.home / "pid").read_text()))
        eventually(lambda: not os.listdir(world.store / "tmp"))
    assert ("its limit of 1 seconds" in run.stderr) == (how == "time-out")


# Written from docs/protocol.md alone, with its own few lines of MessagePack.
CLIENT = r"""
import io, os, shutil, socket, struct

def pack(value):
    if isinstance(value, int):
        return bytes([value])
    if isinstance(value, list):
        return bytes([0x90 + len(value)]) + b"".join(map(pack, value))
    return bytes([0xD9, len(value)]) + value.encode()

def unpack(read):
    tag = read(1)[0]
    if tag < 0x80 or tag == 0xC0:
        return tag if tag < 0x80 else None
    if tag < 0xA0:
        return [unpack(read) for _ in range(tag - 0x90)]
    size = tag - 0xA0 if tag < 0xC0 else int.from_bytes(read({0xC4: 1, 0xC5: 2, 0xD9: 1}[tag]))
    return read(size) if tag in (0xC4, 0xC5) else read(size).decode()

connection = socket.socket(socket.AF_UNIX)
connection.connect(os.environ["DPORTS_BUILD_SOCK"])
replies = connection.makefile("rb")

def ask(*request):
    body = pack(list(request))
    connection.sendall(struct.pack(">I", len(body)) + body)
    return unpack(io.BytesIO(replies.read(struct.unpack(">I", replies.read(4))[0])).read)

if (reply := ask("hello", int(os.sys.argv[1]))) != ["hello", 1]:
    raise SystemExit(f"refused: {reply[0]}, then {replies.read()}")
os.chdir(os.environ["DPORTS_BUILD_OUT"])
assert ask("config-get", "target") == ["ok", b"@2025Q2"]
assert ask("config-get", "unset") == ask("source", "upstream/absent") == ["ok", None]
assert ask("log", "from a stranger") == ask("glob", "upstream/none*") == ["ok"]
shutil.copy(ask("source", "upstream/Mk/bsd.port.mk")[1], b"source")
shutil.copy(ask("need", "//devel/lib")[1] + b"/Makefile", b"need")
open("glob", "wb").write(b" ".join(p.split(b"/./")[1] for p in ask("glob", "upstream/devel/*")[1:]))
"""


def test_a_client_written_from_the_protocol_page(world):
    put(world.home, {"client": Executable(f"#!{os.path.realpath(sys.executable)} -IS\n{CLIENT}")})
    world.workspace(*(f'[recipe."//local:v{n}"]\nrun = ["./client", "{n}"]' for n in (1, 2)))
    assert build(world, "v1")[0] == {
        "source": "OPSYS?= FreeBSD\n",
        "need": "PORTNAME=\tlib\nUSES= gmake ssl\n.include <bsd.port.mk>\n",
        "glob": "upstream/devel/lib upstream/devel/tool",
    }
    assert "refused: error, then b''" in failure(world, "v2").stderr


def test_the_tutorial(bare_world):
    """Saves its files, adds its tables to the demo's workspace, and types its commands."""
    bare_world.run("demo", "demo")
    home, page = bare_world.home / "demo", (PROJECT / "docs/recipes.md").read_text()
    environment = {k: v for k, v in bare_world.environment.items() if not k.startswith("DPORTS_")}
    environment["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    blocks = re.findall(r"(?ms)(?:`(recipes/\S+)`:\n\n)?^```(\w+)\n(.*?)^```", page)
    for name, language, text in blocks:
        if language == "console":
            script = "\n".join(re.findall(r"(?m)^\$ (.*)", text))
            options = {"cwd": home, "env": environment, "capture_output": True, "text": True}
            typed = subprocess.run(["sh", "-ec", script], **options)
            assert typed.stdout == re.sub(r"(?m)^\$ .*\n", "", text), typed.stderr
        else:
            with open(home / (name or "dports.workspace.toml"), "a") as file:
                file.write(text)
    assert len(blocks) == 9


def test_a_symlink_in_a_root_is_never_followed(world):
    put(world.home, {"away": Symlink("delta")})
    script = (
        "dports-recipe source workspace/away/ports || dports-recipe glob 'workspace/a*/*' >absent"
    )
    world.workspace(world.recipe("a", script))
    assert build(world, "a")[0] == {"absent": ""}


def test_a_glob_of_the_workspace_reads_nothing_but_its_matches(world):
    put(world.home, {"a/one.txt": "1", "a/huge": "", "b/two.txt": "2", "b/key": "a secret"})
    os.truncate(world.home / "a/huge", limits.FILE_BYTES + 1)
    world.workspace(world.recipe("a", "cat $(dports-recipe glob 'workspace/*/*.txt') >out"))
    assert build(world, "a")[0] == {"out": "12"}
    assert b"a secret" not in (world.store / "store.mdb").read_bytes()


def test_the_daemon_sees_an_edit_in_a_part_of_the_overlay_root_that_it_does_not_watch(world):
    world.workspace(world.recipe("a", "cat $(dports-recipe glob 'overlay/*/f') >out"))
    with Daemon(world) as daemon:
        daemon.settle()
        for text in "123":
            put(world.delta, {"data/f": text})
            assert build(world, "a")[0] == {"out": text}


def test_config_get_tells_nothing_of_a_file_of_the_host(world):
    put(world.home, {"secret": "text\n"})
    script = f"dports-recipe config-get dports.host:{world.home}/secret >got || echo absent >got"
    world.workspace(world.recipe("a", script))
    assert world.built("//local:a") == {"got": "absent\n"}
