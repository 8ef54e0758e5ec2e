"""`dports config` and `dports run`."""

import os
import re
import shlex
import signal
import sys
from typing import Any

import click
import msgspec

from coordinator import api
from coordinator.cli import options
from coordinator.cli.options import INPUTS, JSON, with_settings
from coordinator.cli.terminal import print_json, print_lines
from coordinator.cli.workspace.keys import Entry
from coordinator.cli.workspace.settings import Settings
from coordinator.urls import without_secrets
from protocol.diagnostics import Code, Problem, did_you_mean, quote, show
from recipes.policy import defaults

_OF_COMPOSE = (options.STRICT, options.PRUNE_STALE, options.REMOTE_CACHE, options.READ_ONLY)
_WIDEST = 40  # of the values that are lined up
_PLACES = ("freebsd_root", "delta_root", "lock_root", "store")


@click.command(short_help="Show each setting, and where it came from.")
@click.argument("key", required=False)
@with_settings(*INPUTS, *_OF_COMPOSE, *options.FETCHING, options.MAX_SIZE, JSON)
def config(settings: Settings, key: str | None, as_json: bool) -> int:
    """Show the settings that a command with these flags would have, or print the value of KEY.

    Flags beat the environment, which beats the profile, which beats the workspace.
    """
    entries = dict(settings.entries)
    if effective := entries.get(f"output.{settings['default_target']}"):
        entries["output"] = effective
    if output := settings.output(settings["default_target"]):
        entries["output"] = entries["output"]._replace(value=output)
    if key or as_json:  # they are too long for the table
        entries |= {
            f"policy.{name}": entries.get(f"policy.{name}", Entry(value, "default"))
            for name, value in defaults().items()
        }
    entries = {name: Entry(_plain(name, e.value), e.source) for name, e in entries.items()}
    if key is not None:
        if key not in entries:
            name = os.fsencode(key)
            remedy = f"{did_you_mean(name, map(str.encode, entries))}list them with `dports config`"
            raise Problem(Code.E_USAGE, f"{quote(name)} is not a setting", remedy)
        entries = {key: entries[key]}
    path = settings.file and show(settings.file.path)
    if as_json:
        print_json({"workspace": path, "settings": {n: e._asdict() for n, e in entries.items()}})
    elif key is not None:
        print_lines([_text(entries[key].value)] * (entries[key].value is not None))
    else:
        rows = [(show(name), _text(value), source) for name, (value, source) in entries.items()]
        left = max(len(name) for name, _, _ in rows)
        middle = max(len(text) for _, text, _ in rows if len(text) <= _WIDEST)
        print_lines([f"workspace: {path or 'none'}"])
        print_lines(
            f"  {name:<{left}}  {text:<{middle}}  ({source})" for name, text, source in rows
        )
    return 0


def _plain(name: str, value: Any) -> Any:
    if value and name in ("upstream_url", "remote_cache"):
        return without_secrets(os.fsencode(value))
    if name == "mirrors":
        return [without_secrets(os.fsencode(url)) for url in value]
    if isinstance(value, api.Command):
        return shlex.join(map(show, [value.program, *value.arguments]))
    if isinstance(value, api.Hook):
        stage = value.stage and f"{value.stage} of "
        return f"{value.recipe} {value.when} {stage}{', '.join(map(show, value.origins))}"
    return show(value) if isinstance(value, bytes) else value


def _text(value: Any) -> str:
    if value is None:
        return "-"
    return show(value if isinstance(value, str) else msgspec.json.encode(value))


@click.command(short_help="Run one of the workspace's scripts.")
@click.argument("name", required=False)
@click.argument("arguments", metavar="[-- ARGUMENT...]", nargs=-1)
@with_settings(*options.PLACES)
def run(settings: Settings, name: str | None, arguments: tuple[str, ...]) -> int:
    """Run the script NAME with sh, in the workspace's directory. With no NAME, list the scripts.

    It gets DPORTS_TARGET, DPORTS_PROFILE and DPORTS_OUTPUT, and its exit status is ours.
    """
    file, scripts = (
        settings.required_file("scripts belong to a workspace"),
        settings.section("scripts"),
    )
    if name is None:
        width = max(map(len, scripts), default=0)
        print_lines(["the workspace has no [scripts]"] * (not scripts), sys.stderr)
        print_lines(f"{show(each):<{width}}  {show(text)}" for each, text in scripts.items())
        return 0
    if name not in scripts:
        close = did_you_mean(os.fsencode(name), map(str.encode, scripts))
        message = f"the workspace has no script {quote(os.fsencode(name))}"
        raise Problem(Code.E_USAGE, message, f"{close}add it to [scripts]; `dports run` lists them")
    script = scripts[name]
    target = settings["default_target"]
    output = settings.output(target)
    _check_script(name, script, arguments, output)
    values = {
        "TARGET": target,
        "PROFILE": settings["default_profile"],
        "OUTPUT": output,
        # So that a `dports` inside the script is set up as this one was.
        "WORKSPACE": file.path,
        **{key.upper(): settings[key] for key in _PLACES if settings.is_given(key)},
    }
    os.environ.update({f"DPORTS_{key}": os.fsdecode(value or "") for key, value in values.items()})
    if os.path.basename(sys.argv[0]) == "dports":
        beside = os.path.dirname(os.path.abspath(sys.argv[0]))
        os.environ["PATH"] = os.pathsep.join([beside, *os.get_exec_path()])
    os.chdir(file.root)
    for ignored in (signal.SIGPIPE, signal.SIGXFSZ):  # by Python, and a shell would inherit that
        signal.signal(ignored, signal.SIG_DFL)
    return os.execv("/bin/sh", ["sh", "-c", script, name, *arguments])


def _check_script(name: str, script: str, arguments: tuple[str, ...], output: bytes | None) -> None:
    expanded = re.sub(r"""("(?:\\.|[^"\\])*")|'[^']*'""", lambda found: found[1] or "", script)
    if arguments and not re.search(r"\$\{?[@*#1-9]", expanded):
        message = f"the script `{show(name)}` takes no arguments"
        raise Problem(Code.E_USAGE, message, 'write "$@" in it, where they are to go')
    if output is None and re.search(r"\$(DPORTS_OUTPUT\b|\{DPORTS_OUTPUT\})", script):
        message = f"the script `{show(name)}` uses $DPORTS_OUTPUT, which would be empty"
        raise Problem(
            Code.E_USAGE, message, "give it a target, for which the workspace has an output"
        )
