"""`//category/port:idle`: an overlay, or a part of one, that has no effect on this branch.

`check` reports this among its lints, and `explain` asks for it alone.
"""

import codecs
import re
from collections.abc import Iterator, Mapping

from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, diagnose, quote, show
from protocol.labels import Label
from protocol.messages import Output
from protocol.objects import Node, directory, join
from recipes.check.files import unused_files
from recipes.compose.arguments import arguments_of
from recipes.compose.history import MOVED, moved_entry
from recipes.compose.plan import read_overlay
from recipes.compose.port import MAKEFILE
from recipes.compose.tree import OVERLAYS, UPSTREAM
from recipes.overlay import ir
from recipes.overlay.directory import TYPED_FILES, OverlayDirectory
from recipes.overlay.scopes import current_branch
from recipes.overlay.spelling import FRAGMENT, NEWPORT, STATUS, TOML

_INVISIBLE = {
    re.compile(b"\\A(?:%b|%b)" % (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)): (
        "the file was saved as UTF-16, which make cannot read",
        "save it as UTF-8, with no byte-order mark",
    ),
    re.compile(b"\\A" + codecs.BOM_UTF8): (
        "the file begins with a byte-order mark, which make takes for part of the first word",
        "save it as UTF-8, with no byte-order mark",
    ),
    re.compile(b"\r$|\r(?!\n)", re.MULTILINE): (
        "the file has CRLF or CR line ends, which break continued lines and commands",
        "save it with LF line ends",
    ),
    # The second form is Latin-1's. After a byte above ASCII, 0xA0 is part of another character.
    re.compile(rb"^[^#\n]*?(?:\xc2\xa0|(?<![\x80-\xff])\xa0)", re.MULTILINE): (
        "this line has a no-break space, which make does not take for a blank",
        "replace it with a plain space or a tab",
    ),
}


async def idle_port(client: Client, label: Label) -> Output:
    """Make `:idle`, which has only diagnostics."""
    return Output(diagnostics=(await survey(client, label.path))[1])


async def survey(client: Client, origin: bytes) -> tuple[OverlayDirectory | None, list[Diagnostic]]:
    """Return an origin's overlay with its steps for this branch, and warnings of what is idle.

    The overlay is None if there is none, if it has an error, or if it is not used on this branch.
    """
    node = await client.source(OVERLAYS + origin, TYPED_FILES)
    if node is None or not node.is_tree:
        return None, []
    home, files = b"ports/" + origin, await client.files(node.tree)
    overlay = await read_overlay(client, origin, files)
    if arguments_of(client).instead_of:
        why = "a hook makes this port `instead_of` its overlay, which is not read"
        hooked = _idle(why, "delete the overlay, or make the hook `before` or `after`")
        return None, [hooked.at(show(home))] if files.keys() - {STATUS} else []
    branch = await current_branch(client) if overlay.scoped else ""
    if branch in overlay.removed_in:
        is_upstream = await client.source(UPSTREAM + join(origin, MAKEFILE))
        return None, [_switched_off(branch).at(show(join(home, TOML)), 1)] if is_upstream else []
    overlay.lower(branch, arguments_of(client).policy.flat_payload)
    if any(found.is_error for found in overlay.diagnostics):
        return None, []
    warnings = [*unused_files(home, overlay), *await _invisible(client, home, overlay, files)]
    is_explained = bool(warnings or overlay.diagnostics)
    of_the_whole = [*_without_effect(overlay, branch, files, is_explained)]
    if overlay.facts.type in ("dport", "lock"):
        of_the_whole += await _listed_in_moved(client, origin)
    file = overlay.facts.file
    warnings += [each.at(show(join(home, file)), 1 if file else None) for each in of_the_whole]
    return overlay, warnings


def _idle(why: str, remedy: str) -> Diagnostic:
    return diagnose(Code.W_LINT_IDLE_OVERLAY, why, remedy)


def _switched_off(branch: str) -> Diagnostic:
    why = f"`removed_in` switches the overlay off on {branch}, but upstream has the port there"
    return _idle(why, f"take {branch} out of the list, or delete the overlay if it is obsolete")


def _without_effect(
    overlay: OverlayDirectory, branch: str, files: Mapping[bytes, Node], is_explained: bool
) -> Iterator[Diagnostic]:
    """Yield a warning if the overlay as a whole does nothing.

    `is_explained` means that some file has been named already as one that is not read.
    """
    facts = overlay.facts
    if facts.type == "mask" and facts.total_ops:
        why = "the overlay is a mask, so none of its ops is applied"
        yield _idle(why, "delete the ops, or delete `type mask` to bring the port back")
    if facts.type != "port" or overlay.steps:
        return
    if others := sorted(overlay.branches - {branch}):
        why = f"the overlay does nothing on {branch}: it is only for {', '.join(others)}"
        copy = f"`dports migrate branch {others[-1]} {branch}`"
        yield _idle(why, f"if {branch} needs it too, scope it to @any, or copy it with {copy}")
    elif not is_explained and facts.mode == "dops":
        yield _idle("the overlay does nothing: it has no ops", "add some, or delete the file")
    elif not is_explained and (unread := sorted(files.keys() - {STATUS, TOML})):
        why = f"the overlay does nothing: {quote(unread[0])} is none of the names that are read"
        yield _idle(why, "write an overlay.dops, with an op for each file")


async def _listed_in_moved(client: Client, origin: bytes) -> list[Diagnostic]:
    """Warn if MOVED lists the origin of a port that the overlay adds."""
    (log,) = await client.need([Label(MOVED)], quiet=True)
    node = await client.lookup(directory(log.tree), MOVED)
    entry = moved_entry(await client.read(node), origin) if node else None
    if entry is None:
        return []
    successor, date, _ = map(show, entry)
    fate = f"became {successor}" if successor else "was removed"
    message = f"MOVED says that {show(origin)} {fate} on {date}, so tools that read it pass it over"
    remedy = "give the port an origin that MOVED does not list"
    return [diagnose(Code.W_LINT_BURIED_BY_MOVED, message, remedy)]


async def _invisible(
    client: Client, home: bytes, overlay: OverlayDirectory, files: Mapping[bytes, Node]
) -> list[Diagnostic]:
    """Warn of invisible bytes in the makefiles that the overlay copies into the port.

    They are copied byte for byte, with whatever an editor has hidden in them.
    """
    copies = (step for step in overlay.steps if isinstance(step, ir.FileMaterialize))
    paths = {step.src for step in copies if step.dst in (MAKEFILE, FRAGMENT)}
    if overlay.facts.type == "dport":
        paths |= {join(NEWPORT, MAKEFILE), join(NEWPORT, FRAGMENT)}
    warnings = []
    for path in sorted(paths & files.keys()):
        data = await client.read(files[path])
        for pattern, (message, remedy) in _INVISIBLE.items():
            if found := pattern.search(data):
                warning = diagnose(Code.W_LINT_INVISIBLE_BYTES, message, remedy)
                line = data.count(b"\n", 0, found.start()) + 1
                warnings.append(warning.at(show(join(home, path)), line))
                if b"\0" in data:  # as UTF-16, the other patterns mean nothing
                    break
    return warnings
