"""Which port a path stands for: one in the overlays, upstream, an output or a work directory."""

import os
from collections.abc import Iterator

from msgspec.structs import replace

from coordinator.workspace.settings import Settings
from coordinator.workspace.work_directories import ancestors, enclosing
from protocol.labels import SUBTREE, Label, parse_label
from protocol.objects import within

_SPECIAL = {b"treetop": b"UIDs"}  # the one folder of `special/` that is not named as its target


def label_at(settings: Settings, text: str) -> Label | None:
    """Return the target that an argument names if it is a path, or None.

    `devel/jna` is an origin, whatever the working directory has by that name.
    """
    top, _, rest = text.partition("/")
    if text.startswith("//") or not text:
        return None
    if top in ("ports", "special") and rest.strip("/") and not os.path.lexists(text):
        if rest.count("/") < 2 and top == "ports":  # which may have a flavor, product or branch
            label = parse_label(rest)
            return label if b"/" in label.path else replace(label, product=label.product or SUBTREE)
        return _in_overlays(os.fsencode(text))
    is_path = top in ("", ".", "..", "ports", "special") or text.rstrip("/").count("/") != 1
    if not (is_path or os.path.isfile(text)) or not os.path.lexists(text):
        return None
    path = os.path.realpath(os.fsencode(text))
    if opening := enclosing(path):
        return opening.label
    if inside := _in_overlays(os.path.relpath(path, settings["delta_root"])):
        return inside
    for tree in _trees(settings, path):
        if within(path, tree) and path != tree:
            return _in_tree(tree, os.path.relpath(path, tree).split(b"/"))
    return None


def port_here(settings: Settings) -> Label | None:
    """Return the port or framework folder that the working directory is in, if any."""
    label = label_at(settings, ".")
    return label if label and not label.product else None


def _in_overlays(path: bytes) -> Label | None:
    top, *names = path.strip(b"/").split(b"/")
    if top == b"special" and names:
        return Label(_SPECIAL.get(names[0], names[0]))
    if top in (b"ports", b"locked") and b"..." not in names:
        return Label(b"/".join(names[:2]), "" if names[1:] else SUBTREE)
    return None


def _trees(settings: Settings, path: bytes) -> Iterator[bytes]:
    """Yield the ports trees that a path may lie in. An output is known by its marker."""
    from coordinator.output import marker

    yield from (f for f in ancestors(path) if os.path.isfile(os.path.join(f, marker.NAME)))
    yield from filter(None, (settings["freebsd_root"], settings["lock_root"]))


def _in_tree(tree: bytes, names: list[bytes]) -> Label | None:
    from recipes.policy import layout

    if not layout().is_category(names[0]) or not os.path.isdir(os.path.join(tree, names[0])):
        return None if layout().is_local(names[0]) else Label(names[0])
    is_port = names[1:] and os.path.isdir(os.path.join(tree, *names[:2]))
    return Label(b"/".join(names[:2])) if is_port else Label(names[0], SUBTREE)
