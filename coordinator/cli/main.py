"""The `dports` program. A command is loaded only when wanted: starting is half the wait."""

from importlib import import_module

import click

from coordinator import VERSION
from coordinator.cli.running import SETTINGS

_MODULES = {
    "compose": "building",
    "build": "building",
    "check": "checking",
    "show": "asking",
    "deps": "asking",
    "rdeps": "asking",
    "index": "asking",
    "init": "starting",
    "sync": "syncing",
    "config": "configuring",
    "run": "configuring",
    "explain": "explaining",
    "graph": "graphing",
    "publish": "publishing",
    "store": "upkeep",
    "cache": "caching",
    "dsl": "dsl",
    "demo": "demo",
    "completion": "completion",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        for name in [cmd_name] if cmd_name in _MODULES else _MODULES:  # all, for a suggestion
            self.add_command(getattr(import_module(f"coordinator.cli.{_MODULES[name]}"), name))
        return self.commands.get(cmd_name)


@click.group(cls=_Commands, context_settings=SETTINGS)
@click.version_option(VERSION, message="dports %(version)s")
def program() -> None:
    """Compose DragonFly's ports tree from FreeBSD's and the DeltaPorts overlays.

    Only what has changed is composed again. To see it work, run `dports demo`.
    """
