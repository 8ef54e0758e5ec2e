"""The `dports` program. A command is loaded only when wanted: starting is half the wait."""

from importlib import import_module

import click

from coordinator import VERSION
from coordinator.cli.running import SETTINGS

# Each command's module, under the heading that --help gives it.
_GROUPS = {
    "Start here": {"demo": "demo", "compose": "building", "check": "checking"},
    "Look into the tree": {
        "build": "building",
        "diff": "diffing",
        "show": "asking",
        "deps": "asking",
        "rdeps": "asking",
        "explain": "explaining",
        "graph": "graphing",
    },
    "Keep up the overlays": {
        "sync": "syncing",
        "migrate": "migrating",
        "makesum": "migrating",
        "dsl": "dsl",
    },
    "Deliver": {
        "publish": "publishing",
        "index": "asking",
        "compose-report": "overview",
        "cache": "caching",
    },
    "Set up": {
        "init": "starting",
        "config": "configuring",
        "run": "configuring",
        "store": "upkeep",
        "completion": "completion",
    },
}
_MODULES = {name: module for group in _GROUPS.values() for name, module in group.items()}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        for name in [cmd_name] if cmd_name in _MODULES else _MODULES:  # all, for a suggestion
            module = import_module(f"coordinator.cli.{_MODULES[name]}")
            self.add_command(getattr(module, name.replace("-", "_")))
        return self.commands.get(cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _MODULES))
        for heading, names in _GROUPS.items():
            commands = filter(None, (self.get_command(ctx, name) for name in names))
            with formatter.section(heading):
                formatter.write_dl(
                    [(f"{c.name:<{width}}", c.get_short_help_str(80)) for c in commands]
                )


@click.group(cls=_Commands, context_settings=SETTINGS)
@click.version_option(VERSION, message="dports %(version)s")
def program() -> None:
    """Compose DragonFly's ports tree from FreeBSD's and the DeltaPorts overlays.

    Only what has changed is composed again. To see it work, run `dports demo`.
    """
