"""Errors for a label that names nothing, with a remedy that leads to what was meant."""

from coordinator.app.roots import OVERLAY
from coordinator.app.session import Session
from protocol.diagnostics import Code, Problem, did_you_mean, nearest, quote, show, suggest
from protocol.labels import SUBTREE, Label
from protocol.objects import join
from recipes import keys
from recipes.compose import MOVED, OVERLAYS, UPSTREAM, moved_entry
from recipes.policy import layout
from recipes.report import Findings
from recipes.targets import kind_of
from store.traces import Input, Reads


def require_recipe(session: Session, label: Label) -> None:
    """Raise a `Problem` unless a built-in recipe or one of the workspace's makes this label."""
    own = session.catalog.commands
    if kind_of(label) or label.on("") in own:
        return
    if b"/" not in label.path and label.product not in ("", SUBTREE):
        name = str(label.on(""))
        close = did_you_mean(name.encode(), (str(other).encode() for other in own))
        remedy = f'{close}add [recipe."{name}"] to the workspace'
        raise Problem(Code.E_LABEL_INVALID, f"no recipe makes {name}", remedy)
    remedy = (
        "a label is //category/port, //category/port:plan, :patch or :stage, "
        "//category/..., //... or //Mk"
    )
    if label.flavor and label.product in ("", keys.PLAN):
        remedy = "drop the flavor: a port is composed alike for all of them"
    elif b"/" not in label.path and not label.product:
        close = did_you_mean(label.path, layout().framework) or suggest(
            _ports_named(session, label)
        )
        remedy = f"{close}write //{show(label.path)}/... for a category, or //category/port"
    raise Problem(Code.E_LABEL_INVALID, f"{label} is not a kind of target", remedy)


def explain_absence(session: Session, label: Label, findings: Findings) -> Problem:
    """Return the error for a target that has no tree, and did not fail."""
    message, remedy = _reason(session, label, findings)
    return Problem(Code.E_LABEL_UNKNOWN, f"there is no {label}: {message}", remedy)


def _reason(session: Session, label: Label, findings: Findings) -> tuple[str, str]:
    """Return why the target is absent, and a remedy."""
    path = label.path
    if b"/" not in path and label.product != SUBTREE:
        return f"upstream has no {quote(path)}", "check the target and --freebsd-root"
    if label.product == keys.PLAN:
        return "the origin has no overlay on this branch", f"write ports/{show(path)}/overlay.dops"
    if is_masked(path, findings):
        remedy = "change the overlay's type to build it"
        return f"its overlay in ports/{show(path)} masks it", remedy
    inputs = session.inputs(label.branch)
    if label.product and b"/" in path and inputs.source(UPSTREAM + path):
        return "the port is there, and this product of it is empty", "check that it has distfiles"
    moved = inputs.source(UPSTREAM + MOVED)
    if moved and not moved.is_tree:
        entry = moved_entry(session.content.get(moved.blob), path)
        if entry:
            successor, date, why = map(show, entry)
            if successor:
                return f"MOVED says it became {successor} on {date} ({why})", f"use //{successor}"
            return f"MOVED says it was removed on {date} ({why})", "use a branch that still has it"
    if findings.explains(path):
        return "upstream has no such port, so its overlay is stale", "move or delete the overlay"
    home = join(b"ports", path)
    if inputs.source(OVERLAYS + path):
        remedy = "for a port of our own, write `type dport`, and put its files in newport/"
        return f"upstream has no such port, and {show(home)} makes none on this branch", remedy
    if session.roots.on(label.branch)[OVERLAY].ignores(home):
        return f"git ignores {show(home)}, so it is no input", "add it with `git add -f`"
    close = suggest(_near_names(session, label))
    return "neither upstream nor the overlays have it", f"{close}check the name and the target"


def is_masked(origin: bytes, findings: Findings) -> bool:
    return any(row.type == "mask" and row.origin == show(origin) for row in findings.ports)


def _ports_named(session: Session, label: Label) -> list[bytes]:
    """Return the origins whose last part is a label's bare name, or else is much like it."""
    inputs = session.inputs(label.branch)
    listings = (inputs.glob(Input(Reads.LISTING, root + b"*/*")) for root in (UPSTREAM, OVERLAYS))
    paths = (
        path.split(b"/")[-2:] for listing in listings for path in listing if listing[path].is_tree
    )
    origins = sorted(
        {(name, category) for category, name in paths if layout().is_category(category)}
    )
    if any(category == label.path for _, category in origins):
        return []
    names = nearest(label.path, {name for name, _ in origins})
    return [join(category, name) for name, category in origins if name in names][:4]


def _near_names(session: Session, label: Label) -> list[bytes]:
    """Return the origins or categories that the label may be a misspelling of.

    The label's own category is tried first, since that is much less to read.
    """
    inputs = session.inputs(label.branch)
    category, slash, name = label.path.partition(b"/")

    def below(folder: bytes) -> set[bytes]:
        nodes = (inputs.source((root + folder).rstrip(b"/")) for root in (UPSTREAM, OVERLAYS))
        return {entry for node in nodes for entry in session.folders_in(node)}

    if slash and (close := nearest(name, below(category), 3)):
        return [join(category, port) for port in close]
    categories = sorted(filter(layout().is_category, below(b"")))
    if not slash:
        return nearest(category, categories, 3)
    elsewhere = [join(other, name) for other in categories if name in below(other)]
    return elsewhere[:3] or nearest(
        label.path, (join(other, port) for other in categories for port in below(other))
    )
