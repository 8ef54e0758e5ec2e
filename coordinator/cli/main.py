"""The `dports` program. A command is loaded only when wanted, since loading is slow."""

import os
from functools import cache
from importlib import import_module

import click

from coordinator import VERSION
from coordinator.cli import commands
from coordinator.cli.program import SETTINGS

# A command is the module of its name in `commands/`. In --help, those not listed here come last.
_GROUPS = {
    "Start here": ["demo", "compose", "check", "help"],
    "Look into the tree": ["build", "diff", "show", "deps", "rdeps", "explain", "graph"],
    "Keep up the overlays": ["sync", "rebase", "edit", "save", "migrate", "makesum", "dsl"],
    "Deliver": ["publish", "index", "compose-report", "cache"],
    "Set up": ["init", "config", "run", "store", "completion"],
}


@cache
def _groups() -> dict[str, list[str]]:
    files = (name for name in os.listdir(commands.__path__[0]) if name[0].isalpha())
    names = {name[:-3].replace("_", "-") for name in files if name.endswith(".py")}
    return _GROUPS | {"More": sorted(names.difference(*_GROUPS.values()))}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for group in _groups().values() for name in group]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        names = self.list_commands(ctx)
        for name in [cmd_name] if cmd_name in names else names:  # all, for a suggestion
            attribute = name.replace("-", "_")
            self.add_command(getattr(import_module(f"{commands.__name__}.{attribute}"), attribute))
        return self.commands.get(cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.list_commands(ctx)))
        for heading, names in _groups().items():
            found = filter(None, (self.get_command(ctx, name) for name in names))
            if rows := [(f"{c.name:<{width}}", c.get_short_help_str(80)) for c in found]:
                with formatter.section(heading):
                    formatter.write_dl(rows)


@click.group(cls=_Commands, context_settings=SETTINGS)
@click.version_option(VERSION, message="dports %(version)s")
def program() -> None:
    """Compose DragonFly's ports tree from FreeBSD's and the DeltaPorts overlays.

    Only what has changed is composed again. To see it work, run `dports demo`.
    """
