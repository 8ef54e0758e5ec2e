"""The workspace file, and the commands that write, show and use it."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from saved_forms import SAVED_FORMS
from world import PROJECT, put

from coordinator.workspace.file import WorkspaceFile
from coordinator.workspace.keys import KEYS
from protocol.diagnostics import Problem

PAGE = (PROJECT / "docs/workspace.md").read_text()
RECIPE = '[recipe."//local:a"]\nrun = ["a"]\n'


def read(home, text):
    put(home, {"w.toml": text})
    return WorkspaceFile(bytes(home / "w.toml"))


def values(file):
    return {name: entry.value for name, entry in file.values.items()}


def test_after_init_no_command_needs_a_flag_from_any_subdirectory(world):
    assert "wrote" in world.run("init", "--output", "out/{target}", "--store", "store").stdout
    assert tomllib.loads((world.home / "dports.workspace.toml").read_text()) == {
        "format": 1,
        "confine_recipes": True,
        "default_target": "@2025Q2",
        "freebsd_root": "freebsd",
        "delta_root": "delta",
        "store": "store",
        "output": "out/{target}",
    }
    assert "exists" in world.run("init", status=1).stderr
    world.environment = {k: v for k, v in world.environment.items() if not k.startswith("DPORTS_")}
    inside = {"cwd": world.delta / "ports/devel"}
    assert world.run("compose", "--json", "--no-output", **inside).report["output_path"] is None
    world.run("compose", **inside)
    built = Path(world.run("build", "devel/lib", **inside).stdout.strip())
    assert built.parent.parent == world.store
    assert (built / "Makefile").read_text() == world.read("2025Q2/devel/lib/Makefile")
    assert world.run("store", "stats", "--json", **inside).report["store"] == str(world.store)


def test_a_removed_working_directory_is_named_and_matters_only_to_the_search(bare_world):
    def config(*arguments):
        script = 'mkdir gone && cd gone && rmdir ../gone && exec "$@"'
        command = ["sh", "-c", script, "sh", sys.executable, "-m", "coordinator.cli", "config"]
        return subprocess.run(
            [*command, *arguments],
            cwd=bare_world.home,
            env=bare_world.environment,
            capture_output=True,
            text=True,
        )

    put(bare_world.home, {"w.toml": ""})
    assert "the working directory has been removed" in config().stderr
    assert config("--workspace", bare_world.home / "w.toml").returncode == 0


def test_flags_beat_the_environment_the_profile_and_the_workspace(bare_world):
    names = ("freebsd_root", "delta_root", "lock_root", "store")
    lines = [
        *(f'{name} = "w"' for name in names),
        'default_profile = "p"\nremote_cache = "https://me:secret@cache/"',
        "[config]\na = 1\nb = true\n[profile.p]\nstrict = true",
        *(f'{name} = "p"' for name in names[1:]),
        'config = { b = "p", c = "p" }',
    ]
    put(bare_world.home, {"dports.workspace.toml": "\n".join(lines)})
    env = {"DPORTS_FREEBSD_ROOT": "", "DPORTS_DELTA_ROOT": "", "DPORTS_LOCK_ROOT": "e"}
    flags = ("--store", "f", "--no-strict", "--config", "c=f")
    found = bare_world.run("config", "--json", *flags, env=env).report["settings"]
    expected = {
        "freebsd_root": (f"{bare_world.home}/w", "dports.workspace.toml:1"),
        "delta_root": (f"{bare_world.home}/p", "profile p, dports.workspace.toml:12"),
        "lock_root": (f"{bare_world.home}/e", "$DPORTS_LOCK_ROOT"),
        "store": (f"{bare_world.home}/f", "--store"),
        "strict": (False, "--no-strict"),
        "lock_policy": ("auto", "default"),
        "remote_cache": ("https://cache/", "dports.workspace.toml:6"),
        "config.a": ("1", "dports.workspace.toml:8"),
        "config.b": ("p", "profile p, dports.workspace.toml:15"),
        "config.c": ("f", "--config"),
    }
    assert {name: tuple(found[name].values()) for name in expected} == expected
    assert bare_world.run("config", "strict").stdout == "true\n"
    assert "use p, or add" in bare_world.run("config", "--profile", "q", status=1).stderr


def test_a_profile_s_strictness_and_each_target_s_output_reach_compose(world):
    world.overlay("net/ping", "mk unset ABSENT")
    world.workspace('[output]\n"2025q2" = "out"\n"@main" = "next"', "[profile.ci]\nstrict = true")
    world.run("compose", "--profile", "ci", status=2)
    assert not world.out.exists()
    world.run("compose", status=2)
    assert world.read("devel/Makefile") == "SUBDIR += lib\nSUBDIR += tool\n"


def test_scripts(bare_world):
    bare_world.workspace(
        'output = "out-{target}"\n[profile.ci]\n[scripts]',
        """say = 'echo "$PWD $DPORTS_TARGET $DPORTS_PROFILE $DPORTS_OUTPUT" "$@"'""",
        "quit = 'exit $2'",
        """awk = "awk '{print $1}'" """,
    )
    home = bare_world.home
    run = bare_world.run("run", "say", "--profile", "ci", "--", "-a b", cwd=bare_world.delta)
    assert run.stdout == f"{home} @2025Q2 ci {home}/out-2025Q2 -a b\n"
    bare_world.run("run", "quit", "3", "7", status=7)
    assert "did you mean `quit`" in bare_world.run("run", "qiut", status=1).stderr
    assert "takes no arguments" in bare_world.run("run", "awk", "file", status=1).stderr
    bare_world.workspace("[scripts]\nlist = 'ls $DPORTS_OUTPUT/*'")
    assert "would be empty" in bare_world.run("run", "list", status=1).stderr


def test_includes(tmp_path):
    hook = '[[hook]]\nrecipe = "//local:a"\nafter = "a/b"\n'
    files = {
        "sub/one.toml": 'include = ["deep/both.toml"]\njobs = 1\nstore = "s"\nstrict = true',
        "sub/two.toml": 'include = ["deep/both.toml"]\njobs = 2\n[profile.p]\njobs = 2',
        "sub/deep/both.toml": 'store = "b"\n[recipe."//local:a"]\nrun = ["./a"]\n' + hook,
    }
    put(tmp_path, files)
    text = 'include = ["sub/one.toml", "sub/two.toml"]\nstrict = false\n[profile.p]\nstrict = true'
    file = read(tmp_path, text + "\n[meta]\nanything = [{ at = 'all' }]")
    assert file.values["jobs"] == (2, "sub/two.toml:2")
    assert (values(file)["store"], values(file)["strict"]) == (bytes(tmp_path / "sub/s"), False)
    assert set(file.profiles["p"]) == {"jobs", "strict"}
    assert file.for_requests().commands[0].program == bytes(tmp_path / "sub/deep/a")
    assert len(file.for_requests().hooks) == 1


def test_a_cycle_of_includes_and_more_than_32_levels(tmp_path):
    put(
        tmp_path,
        {f"{n}.toml": f'include = ["{n + 1}.toml"]' for n in range(1, 33)}
        | {"33.toml": "jobs = 9"},
    )
    assert values(read(tmp_path, 'include = ["2.toml"]')) == {"jobs": 9}
    with pytest.raises(Problem, match="limit of 32"):
        read(tmp_path, 'include = ["1.toml"]')
    put(tmp_path, {"2.toml": 'include = ["./w.toml"]'})
    with pytest.raises(Problem, match=r"w\.toml -> 1\.toml -> 2\.toml -> w\.toml"):
        read(tmp_path, 'include = ["1.toml"]')


@pytest.mark.parametrize("example", re.findall(r"(?s)```toml\n(?!format)(.*?)```", PAGE))
def test_the_manual_s_examples_read_alike_however_they_are_saved(tmp_path, example):
    clean = read(tmp_path, example)
    assert clean.values
    for save in SAVED_FORMS.values():
        saved = read(tmp_path, save(example.encode()))
        assert (saved.values, saved.profiles) == (clean.values, clean.profiles)


def test_the_manual_lists_every_key():
    assert [key for key in KEYS if f"| `{key}` |" not in PAGE] == []


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ('\nfreebsd-root = "a"', 2, "did you mean `freebsd_root`"),
        ('target = "@main"', 1, "did you mean `default_target`"),
        ('profile = "ci"', 1, "default_profile"),
        ("[profile.ci]\nstrickt = true", 2, "did you mean `strict`"),
        ("[profiles.ci]", 1, "did you mean `profile`"),
        ('strict = "yes"', 1, "true or false"),
        ('lock_policy = "on"', 1, '"strict" or "auto" or "off"'),
        ('default_target = "2025"', 1, "is not a target"),
        ('max_size = "lots"', 1, "is not a size"),
        ('store = ""', 1, "a/directory"),
        ('[output]\nQ2 = "a"', 2, "is not a target"),
        ("[config]\ndate = 2025-04-01", 2, "whole number"),
        ('include = "a.toml"', 1, "a list"),
        ('include = ["absent.toml"]', 1, "no file"),
        ("store = \u201ca\u201d", 1, "straight double quotes"),
        (b'\nstore = "caf\xe9"', 2, "UTF-8"),
        ("format = 2\nfuture = 1", 1, "upgrade"),
        (f'{RECIPE}store = "a"', 3, "above the first [heading]"),
        (f"{RECIPE}no-cache = true", 3, "did you mean `no_cache`"),
        (f"{RECIPE}timeout = 0", 3, "seconds"),
        ('[recipe."//local:a"]\nrun = "a b"', 2, '["recipes/script.sh"'),
        ('[recipe."//local:a"]', 1, "`run` is missing"),
        ('[recipe."//devel/git"]', 1, "[[hook]]"),
        (f'{RECIPE}[[hook]]\nrecipe = "//local:aa"\nafter = "a/b"', 4, "did you mean `//local:a`"),
        (f'{RECIPE}[[hook]]\nrecipe = "//local:a"', 3, "exactly one of"),
        (f'{RECIPE}[[hook]]\nrecipe = "//local:a"\nafter = "devel"', 5, "devel/*"),
        (f'{RECIPE}[[hook]]\nrecipe = "//local:a"\ninstead_of = "a/*"', 5, "one origin"),
        (RECIPE + '[[hook]]\nrecipe = "//local:a"\ninstead_of = "a/b"\n' * 2, 8, "already has"),
        ("[config]\nstrict = true", 2, "above the first [heading]"),
        ('[config]\ndate = "2025-04-01"', 2, "YYYYMMDD"),
        ('output = "out-{branch}"', 1, "`{branch}` is not expanded"),
        ('store = "$HOME/store"', 1, "`$HOME` is not expanded"),
        ("strict = True", 1, "lower case"),
        ("jobs = 1\n<<<<<<< HEAD", 2, "conflict marker"),
        ("[config]\n[config]", 2, "once"),
        ("[policy.rewrite]", 1, "[[policy.rewrite]]"),
        ('[[policy.rewrite]]\nfind = "\\ba"\nreplace = ""', 1, "backspace"),
        ('[policy]\nusers = ["herald"]', 2, "colons"),
        ('[policy]\ndropped = ["bsd.gcc.mk"]', 2, "whole path"),
        ("[hook]", 1, "[[hook]]"),
        ("[policy]\nuser = []", 2, "did you mean `users`"),
        ("[policy]\nusers = 1", 2, "wrong form"),
        ("[[policy.rewrite]]\nfind = 'a'\nreplace = ''\nline = ''", 4, "did you mean `lines`"),
        ("[[policy.rewrite]]\nfind = '('\nreplace = ''", 1, "regular expressions"),
        ("[[policy.rewrite]]\nfind = 'a'\nreplace = '\\1'", 1, "group"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_its_remedy(tmp_path, text, line, words):
    with pytest.raises(Problem) as caught:
        read(tmp_path, text)
    found = caught.value.diagnostic
    assert (found.path, found.line) == (str(tmp_path / "w.toml"), line)
    assert words in f"{found.message} {found.remedy}"
