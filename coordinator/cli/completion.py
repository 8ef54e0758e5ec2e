"""Shell completion."""

import os
from contextlib import suppress

import click

from coordinator.cli.workspace.settings import Settings
from protocol.diagnostics import FAULTS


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


def complete_label(context: click.Context, _: click.Parameter, typed: str) -> list[str]:
    """From the roots' work trees. They may be on another branch, but they answer at once."""
    try:
        settings = Settings(dict(context.params), context)
        places = (settings["freebsd_root"], os.path.join(settings["delta_root"], b"ports"))
    except FAULTS:
        return []
    roots = list(map(os.fsdecode, filter(None, places)))
    slashes = "//" if typed.startswith("/") else ""
    category, slash, start = typed.lstrip("/").rpartition("/")
    names: set[str] = set()
    for root in roots:
        with suppress(OSError), os.scandir(os.path.join(root, category)) as entries:
            names |= {e.name for e in entries if e.name.startswith(start) and e.is_dir()}
    found = sorted(slashes + category + slash + name for name in names if name[0] != ".")
    if slash or len(found) != 1 or not found[0].islower():
        return found
    return complete_label(context, _, found[0] + "/")  # one category fits: go on to its ports
