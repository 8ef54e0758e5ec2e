"""Completing a label in the shell."""

import os
from contextlib import suppress

import click

from coordinator.cli.options import settings_of
from protocol.diagnostics import USER_ERRORS


def complete_label(context: click.Context, _: click.Parameter, typed: str) -> list[str]:
    """Return the categories or origins that begin with what was typed.

    They come from the roots' work trees, which may be on another branch but are quick to list.
    """
    try:
        settings = settings_of(dict(context.params), context)
        places = (settings["freebsd_root"], os.path.join(settings["delta_root"], b"ports"))
    except USER_ERRORS:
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
