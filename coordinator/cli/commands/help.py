"""`dports help`."""

import click


@click.command(short_help="Describe a command.")
@click.argument("names", metavar="[COMMAND]...", nargs=-1)
@click.pass_context
def help(context: click.Context, names: tuple[str, ...]) -> None:
    """Describe COMMAND, as its --help does. With no COMMAND, list them all."""
    context = context.find_root()
    for name in names:
        if not isinstance(group := context.command, click.Group):
            raise click.UsageError(f"`{context.command_path}` has no command {name!r}.", context)
        _, command, _ = group.resolve_command(context, [name])
        assert command
        context = click.Context(command, context, name)
    click.echo(context.get_help())
