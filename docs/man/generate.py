"""Write the three programs' man pages from their command definitions: `make man`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import click

from coordinator.cli import coord, main
from protocol import recipe_tool

DATE = "2026-12-24"
SUMMARIES = {
    "dports": "compose DragonFly's ports tree from FreeBSD's and the overlays",
    "dports-coord": "keep a coordinator running, so that dports answers at once",
    "dports-recipe": "ask the coordinator for an input, from inside a recipe",
}
STATUSES = """0 for success; 1 for bad usage or an unusable input; 2 if a port, a check or a recipe
failed."""


def pages() -> dict[str, str]:
    """Return each page's text, by the name of its file."""
    bodies = {
        "dports": [*_program("dports", main.program), ".SH EXIT STATUS", *_text(STATUSES)],
        "dports-coord": list(_program("dports-coord", coord.program)),
        "dports-recipe": list(_usage(recipe_tool._USAGE)),
    }
    return {f"{name}.1": _page(name, body) for name, body in bodies.items()}


def _page(name: str, body: list[str]) -> str:
    others = [f".BR {other} (1)," for other in SUMMARIES if other != name]
    lines = [
        r".\" Written by `make man`. Edit the command's definition, and not this file.",
        f'.TH {name.upper()} 1 {DATE} "dports-coord"',
        ".SH NAME",
        *_text(f"{name} - {SUMMARIES[name]}"),
        *body,
        ".SH SEE ALSO",
        *others,
        ".BR overlay.dops (5)",
    ]
    return "\n".join(lines) + "\n"


def _program(name: str, group: click.Group) -> Iterator[str]:
    top = click.Context(group, info_name=name, **group.context_settings)
    yield from (".SH SYNOPSIS", *_synopsis(top), ".SH DESCRIPTION")
    yield from (*_text(group.help or ""), *_options(top), ".SH COMMANDS")
    for context in _commands(top):
        yield f'.SS "{_escaped(context.command_path)}"'
        yield from (*_synopsis(context), ".PP")
        yield from (*_text(context.command.help or ""), *_options(context))


def _commands(parent: click.Context) -> Iterator[click.Context]:
    if isinstance(group := parent.command, click.Group):
        for name in group.list_commands(parent):
            context = click.Context(group.get_command(parent, name), parent, name)
            yield context
            yield from _commands(context)


def _synopsis(context: click.Context) -> list[str]:
    arguments = " ".join(context.command.collect_usage_pieces(context))
    return [f".B {_escaped(context.command_path)}", *_text(arguments)]


def _options(context: click.Context) -> Iterator[str]:
    """Ask each option itself, since click's versions word their help differently."""
    for option in context.command.params:
        if isinstance(option, click.Option) and not option.hidden:
            flags = ", ".join([*option.opts, *option.secondary_opts])
            choices = "|".join(getattr(option.type, "choices", ()))
            value = "" if option.is_flag else option.metavar or choices or "VALUE"
            variable = f" Also read from {option.envvar}." if option.envvar else ""
            yield from (".TP", f"\\fB{_escaped(flags)}\\fR {_escaped(value)}".rstrip())
            yield from _text(f"{option.help or ''}{variable}")


def _usage(usage: str) -> Iterator[str]:
    """Turn a usage message into sections. Its indented lines are a list of terms."""
    synopsis, *paragraphs = usage.removeprefix("usage: ").split("\n\n")
    yield from (".SH SYNOPSIS", *_text(synopsis), ".SH DESCRIPTION")
    for number, paragraph in enumerate(paragraphs):
        rows = re.findall(r"(?m)^  (\S.*?)  +(.*)", paragraph)
        for term, meaning in rows:
            yield from (".TP", f".B {_escaped(term)}", *_text(meaning))
        if not rows:
            yield from [".PP", *_text(paragraph)] if number else _text(paragraph)


def _text(text: str) -> Iterator[str]:
    r"""Fill paragraphs, but for one that begins with \b, which click prints as it is."""
    for number, paragraph in enumerate(filter(None, inspect.cleandoc(text).split("\n\n"))):
        if number:
            yield ".PP"
        if paragraph.startswith("\b"):
            yield from (".nf", *map(_line, _escaped(paragraph).splitlines()[1:]), ".fi")
        else:
            yield from map(_line, textwrap.wrap(_escaped(paragraph), 76, break_on_hyphens=False))


def _escaped(text: str) -> str:
    return text.replace("\\", r"\e").replace("-", r"\-").replace("`", r"\(ga")


def _line(text: str) -> str:
    """Keep a line from being taken for a request."""
    return rf"\&{text}" if text.startswith((".", "'")) else text


if __name__ == "__main__":
    for name, text in pages().items():
        Path(__file__).with_name(name).write_text(text)
