"""`dports config`."""

import os
import shlex
from typing import Any

import click
import msgspec

from coordinator import api
from coordinator.app.sandbox import in_force
from coordinator.cli import options
from coordinator.cli.options import INPUTS, JSON, with_settings
from coordinator.cli.terminal import print_json, print_lines
from coordinator.runtime.urls import without_secrets
from coordinator.workspace.keys import Entry
from coordinator.workspace.settings import Settings
from protocol.diagnostics import Code, Problem, did_you_mean, quote, show
from recipes.policy import defaults

_OF_COMPOSE = (
    options.STRICT,
    options.PRUNE_STALE,
    options.REMOTE_CACHE,
    options.READ_ONLY,
    options.SIGN,
    options.ALLOWED_SIGNERS,
)
_WIDEST = 40  # of the values that are lined up


@click.command(short_help="Show each setting, and where it came from.")
@click.argument("key", required=False)
@with_settings(*INPUTS, *_OF_COMPOSE, *options.FETCHING, options.MAX_SIZE, options.EDIT_ROOT, JSON)
def config(settings: Settings, key: str | None, as_json: bool) -> int:
    """Show the settings that a command with these flags would have, or print the value of KEY.

    Flags beat the environment, which beats the profile, which beats the workspace.
    """
    entries = dict(settings.entries)
    if effective := entries.get(f"output.{settings['default_target']}"):
        entries["output"] = effective
    if output := settings.output(settings["default_target"]):
        entries["output"] = entries["output"]._replace(value=output)
    if key or as_json:  # the policy's defaults are too long for the table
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
        values = {name: entry._asdict() for name, entry in entries.items()}
        found = in_force(settings.sandbox())
        sandbox = {"bmake": bool(found.bmake), "recipes": bool(found.recipes), "why": found.why}
        print_json({"workspace": path, "settings": values, "sandbox": sandbox})
    elif key is not None:
        value = entries[key].value
        print_lines([] if value is None else [_text(value)])
    else:
        rows = [(show(name), _text(value), source) for name, (value, source) in entries.items()]
        left = max(len(name) for name, _, _ in rows)
        middle = max(len(text) for _, text, _ in rows if len(text) <= _WIDEST)
        print_lines(
            [f"workspace: {path or 'none'}", f"sandbox: {in_force(settings.sandbox()).why}"]
        )
        print_lines(
            f"  {name:<{left}}  {text:<{middle}}  ({source})" for name, text, source in rows
        )
    return 0


def _plain(name: str, value: Any) -> Any:
    """Return a setting's value in a form that can be printed, without any secrets in URLs."""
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
