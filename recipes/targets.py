"""The kinds of target that the built-in recipes make. `KINDS` describes each of them, once."""

from collections.abc import Callable
from enum import Flag, auto
from typing import NamedTuple, TypeAlias

import recipes
from protocol.client import Client, Recipe, Run
from protocol.diagnostics import Code, diagnose
from protocol.labels import SPAN, SUBTREE, Label
from protocol.messages import Output
from recipes import keys
from recipes.compose import MOVED, OVERLAYS, UPDATING, UPSTREAM, sweep
from recipes.families import Family
from recipes.host import find_make, make_digest, no_make
from recipes.policy import layout

__all__ = ["family_of", "find_make", "group_of", "kind_of", "make_digest", "no_make", "run"]


# A function that returns a recipe, so that its package is loaded only when it is wanted.
_Loader: TypeAlias = Callable[[], Recipe]


class Subject(Flag):
    """What a label's path names."""

    PORT = auto()  # //devel/git
    SPAN = auto()  # //devel/py-*
    CATEGORY = auto()  # //devel/...
    TREE = auto()  # //...
    COMPONENT = auto()  # //Mk, //UIDs: what `special/` can change
    LOG = auto()  # //MOVED
    GROUP = SPAN | CATEGORY | TREE


def _of_a_port(path: bytes) -> list[bytes]:
    return [OVERLAYS + path, UPSTREAM + path, b"lock/" + path]


def _of_an_overlay(path: bytes) -> list[bytes]:
    return [OVERLAYS + path]


def _of_a_group(path: bytes) -> list[bytes]:
    category = path.partition(b"/")[0]
    return _of_a_port(category) if path else [UPSTREAM, OVERLAYS[:-1], b"overlay/special"]


def _of_a_component(path: bytes) -> list[bytes]:
    return [UPSTREAM + path, b"overlay/special"]


class TargetKind(NamedTuple):
    """One kind of target: how it is named, which recipe makes it, and what that needs."""

    subject: Subject
    product: str  # what follows the colon in a label; empty for the subject itself
    recipe: _Loader
    family: Family
    # From a label's path, the sources to read ahead. A wrong guess costs only time.
    likely_reads: Callable[[bytes], list[bytes]] = _of_a_port
    takes_flavor: bool = False
    needs_bmake: bool = False  # a request for it is refused at once on a host that has none
    judges_overlay: bool = False  # its recipe learns if an `instead_of` hook replaces the overlay
    hooks_of: str | None = None  # the product whose hooks its recipe gets, if not its own
    spans: tuple[str, ...] = ()  # the stages whose hooks its recipe gets, each apart


def _of_many(subject: Subject, product: str, recipe: _Loader, family: Family) -> TargetKind:
    """Return a kind whose targets are groups of ports, or are at the top of the tree."""
    reads = _of_a_group if subject in Subject.GROUP else _of_a_component
    return TargetKind(subject, product, recipe, family, reads)


def _by_bmake(product: str, recipe: _Loader, family: Family = Family.SOURCES) -> TargetKind:
    return TargetKind(Subject.PORT, product, recipe, family, takes_flavor=True, needs_bmake=True)


def _building(product: str) -> TargetKind:
    stages = (keys.EXTRACT, keys.PATCH, *keys.BUILD_STAGES)
    spans = stages[: stages.index(product) + 1]
    return _by_bmake(product, lambda: recipes.stages.build, Family.BUILD)._replace(spans=spans)


def _judging(product: str, recipe: _Loader, family: Family) -> TargetKind:
    return TargetKind(Subject.PORT, product, recipe, family, judges_overlay=True)


KINDS = [
    _of_many(Subject.TREE, "", lambda: recipes.compose.compose_tree, Family.COMPOSE),
    _of_many(Subject.CATEGORY, "", lambda: recipes.compose.compose_category, Family.COMPOSE),
    _of_many(Subject.SPAN, "", lambda: recipes.compose.compose_span, Family.COMPOSE),
    _of_many(Subject.COMPONENT, "", lambda: recipes.compose.compose_component, Family.COMPOSE),
    _of_many(Subject.LOG, "", lambda: recipes.compose.compose_log, Family.COMPOSE),
    TargetKind(Subject.PORT, "", lambda: recipes.compose.compose_port, Family.COMPOSE),
    TargetKind(
        Subject.PORT, keys.PLAN, lambda: recipes.compose.plan_origin, Family.COMPOSE, _of_an_overlay
    ),
    _by_bmake(keys.EVAL, lambda: recipes.bmake.usual_variables, Family.EVALUATE),
    _by_bmake(keys.VALUES, lambda: recipes.bmake.chosen_variables, Family.EVALUATE),
    _of_many(
        Subject.GROUP, keys.DESCRIBE, lambda: sweep(recipes.bmake.describe_ports), Family.EVALUATE
    ),
    _by_bmake(keys.SOURCES, lambda: recipes.stages.describe_sources),
    _by_bmake(keys.FETCH, lambda: recipes.stages.fetch),
    _by_bmake(keys.EXTRACT, lambda: recipes.stages.extract),
    _by_bmake(keys.PREPARED, lambda: recipes.stages.prepared)._replace(
        spans=(keys.EXTRACT, keys.PATCH)
    ),
    _by_bmake(keys.PATCH, lambda: recipes.stages.patch),
    *map(_building, keys.BUILD_STAGES),
    _by_bmake(keys.EXCERPT, lambda: recipes.stages.excerpt),
    _by_bmake(keys.PATCHES, lambda: recipes.stages.try_patches),
    _by_bmake(keys.CHECKSUMS, lambda: recipes.stages.checksums),
    _by_bmake(keys.UNPATCHED, lambda: recipes.stages.unpatched),
    _by_bmake(keys.UNPATCHED_EXCERPT, lambda: recipes.stages.unpatched),
    _judging(keys.ORACLE, lambda: recipes.check.judge_port, Family.ORACLE),
    _judging(keys.SLAVE, lambda: recipes.check.judge_slave, Family.ORACLE),
    _judging(keys.CHECK, lambda: recipes.check.check_port, Family.CHECK),
    _judging(keys.IDLE, lambda: recipes.check.idle_port, Family.CHECK),
    _of_many(Subject.GROUP, keys.CHECK, lambda: sweep(recipes.check.check_ports), Family.CHECK),
    _of_many(Subject.COMPONENT, keys.CHECK, lambda: recipes.check.check_special, Family.CHECK),
    TargetKind(Subject.PORT, keys.CONVERT, lambda: recipes.migrate.convert_overlay, Family.REPAIR),
    TargetKind(
        Subject.PORT, keys.BASE, lambda: recipes.repair.port_base, Family.REPAIR, hooks_of=""
    ),
    TargetKind(Subject.PORT, keys.ALIKE, lambda: recipes.repair.alike, Family.REPAIR),
    TargetKind(Subject.PORT, keys.ASSUMPTIONS, lambda: recipes.repair.assumptions, Family.REPAIR),
    _of_many(Subject.COMPONENT, keys.BASE, lambda: recipes.repair.component_base, Family.REPAIR),
    _of_many(Subject.COMPONENT, keys.ORACLE, lambda: recipes.repair.judge_framework, Family.REPAIR),
]
_BY_NAME = {(subject, kind.product): kind for kind in KINDS for subject in kind.subject}
_FAMILIES = {
    (product, subject in Subject.PORT | Subject.SPAN): kind.family.title
    for (subject, product), kind in _BY_NAME.items()
}


def family_of(label: Label) -> bytes:
    """Return the title of the family of a label's recipe. It is quicker than `kind_of`."""
    product = label.product.rpartition(":")[2]
    return _FAMILIES.get((product, b"/" in label.path)) or Family.COMPOSE.title


def group_of(label: Label) -> bytes:
    """Name the targets that vary together: one port's of one family, or all its evaluations."""
    family = family_of(label)
    return label.path + b"\0" + (Family.EVALUATE.title if family == Family.ORACLE.title else family)


def kind_of(label: Label) -> TargetKind | None:
    """Return the kind of a label's target, or None if no built-in recipe makes it."""
    kind = _BY_NAME.get(name) if (name := _name_of(label)) else None
    return kind if kind and (kind.takes_flavor or not label.flavor) else None


def _name_of(label: Label) -> tuple[Subject, str] | None:
    """Return a label's subject and product. A group's mark comes first in `label.product`."""
    top, _, name = label.path.partition(b"/")
    mark, _, product = label.product.partition(":")
    if b"/" in name:
        return None
    if layout().is_category(top) and (name or mark == SUBTREE):
        if name:
            return (Subject.SPAN, product) if mark == SPAN else (Subject.PORT, label.product)
        return Subject.CATEGORY if top else Subject.TREE, product
    if not name and top in (*layout().framework, layout().users.file, layout().groups.file):
        return Subject.COMPONENT, label.product
    return (Subject.LOG, label.product) if not name and top in (MOVED, UPDATING) else None


def run(client: Client, label: Label) -> Run:
    """Start the recipe of a target."""
    kind = kind_of(label)
    return (kind.recipe() if kind else _unknown)(client, label)


async def _unknown(_: Client, label: Label) -> Output:
    """Fail a target of no kind, since a user's recipe may need any label at all."""
    remedy = "check the label, or give it a [recipe] in the workspace"
    error = diagnose(Code.E_LABEL_INVALID, f"no recipe makes {label}", remedy)
    return Output(failed=True, diagnostics=[error])
