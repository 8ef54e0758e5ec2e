"""`dports completion`."""

import click


@click.command(short_help="Print the script that completes dports commands in a shell.")
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print SHELL's completion script. In a start-up file:

    \b
    eval "$(dports completion bash)"     # or zsh
    dports completion fish | source
    """
    from click.shell_completion import get_completion_class

    script = get_completion_class(shell)
    assert script
    click.echo(script(context.find_root().command, {}, "dports", "_DPORTS_COMPLETE").source())
