"""The `dports` program. A command is loaded only when wanted, since loading is slow."""

from importlib import import_module

import click

from coordinator import VERSION
from coordinator.cli.program import SETTINGS

# The commands, under the headings that --help gives them. Each is in the module of its name.
_GROUPS = {
    "Start here": ["demo", "compose", "check", "help"],
    "Look into the tree": ["build", "diff", "show", "deps", "rdeps", "explain", "graph"],
    "Keep up the overlays": ["sync", "migrate", "makesum", "dsl"],
    "Deliver": ["publish", "index", "compose-report", "cache"],
    "Set up": ["init", "config", "run", "store", "completion"],
}
_NAMES = [name for group in _GROUPS.values() for name in group]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_NAMES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        for name in [cmd_name] if cmd_name in _NAMES else _NAMES:  # all, for a suggestion
            attribute = name.replace("-", "_")
            module = import_module(f"coordinator.cli.commands.{attribute}")
            self.add_command(getattr(module, attribute))
        return self.commands.get(cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _NAMES))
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
