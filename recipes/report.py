"""Turning the notes of a build into the report's rows and diagnostics.

A *unit* is all that the report has on one origin or top-level target. Each diagnostic belongs to a
*section* of the report, which its JSON calls a stage.

A port's failures are cached by step number, and its plan knows today's line of each step.
They are joined here, so a cached failure points at the right line after the file has moved on.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from typing import Literal, NamedTuple, TypeAlias, get_args

import msgspec
from msgspec.structs import replace

from protocol.diagnostics import Code, Diagnostic, first_few, has_level, quote, show
from protocol.labels import Label
from protocol.messages import Note
from protocol.objects import is_inside, join, within
from recipes import keys
from recipes.compose import facts
from recipes.overlay import ir
from recipes.overlay.directory import Mode, PlanFacts
from recipes.overlay.dsl.silences import Silence
from recipes.targets import kind_of

Section: TypeAlias = Literal[
    "apply_special", "preflight_validate", "apply_semantic_ops", "apply_compat_ops", "finalize_tree"
]
SECTIONS: tuple[Section, ...] = get_args(Section)
_NO_LOCK, _NAMED_LOCKS = Code.E_COMPOSE_LOCK_SOURCE_MISSING, 20
_DRIFT = (Code.E_APPLY_AMBIGUOUS_MATCH, Code.E_APPLY_MISSING_SUBJECT, Code.E_APPLY_PATCH_FAILED)
_FORCE_ADD = "add it with `git add -f`"


class PortRow(msgspec.Struct, gc=False):
    """One port's row in the report."""

    origin: str
    type: ir.OverlayType
    mode: Mode
    total_ops: int = 0
    applied_ops: int = 0
    skipped_ops: int = 0
    failed_ops: int = 0
    warnings: int = 0
    errors: int = 0
    fallback_patch_count: int = 0


class Finding(NamedTuple):
    """A diagnostic, and the section of the report that it belongs to."""

    section: Section
    diagnostic: Diagnostic
    absent: bytes = b""  # the file that the overlay directory lacks, if that is the complaint


class Unit(msgspec.Struct):
    """All that is reported of one origin or top-level target. It follows from its notes alone."""

    failed: bool
    items: list[Finding] = []
    row: PortRow | None = None
    component: facts.Component | None = None
    is_lost: bool = False  # the port or folder itself has failed, and not only a product of it

    def joined(self, other: "Unit") -> "Unit":
        """Merge two units, since two targets of one request may report on the same origin."""
        items = list(dict.fromkeys([*self.items, *other.items]))
        row = max(filter(None, (self.row, other.row)), key=_ops_run, default=None)
        if row:
            errors = sum(each.diagnostic.is_error for each in items)
            row = replace(row, errors=errors, warnings=len(items) - errors)
        component, is_lost = self.component or other.component, self.is_lost or other.is_lost
        return Unit(self.failed or other.failed, items, row, component, is_lost)


def _ops_run(row: PortRow) -> int:
    return row.applied_ops + row.failed_ops


def unit_of(label: Label) -> bytes:
    """Return the name of a label's unit: its path in the tree, or a user's target's label."""
    return label.path if kind_of(label) else str(label.on("")).encode()


def units_of(
    notes: Iterable[Note], prune_stale: bool, only_planned: Container[bytes] = ()
) -> dict[bytes, Unit]:
    """Group the notes of a build into units, by name.

    A port whose ops all applied leaves no note, and nor does one that was never composed, so
    `only_planned` must name the latter. With `prune_stale`, a stale overlay is only a warning.
    """
    by_path: dict[bytes, dict[str, Note]] = defaultdict(dict)
    units = {}
    for note in notes:
        if kind_of(note.label):
            product, flavor = note.label.product, note.label.flavor
            by_path[note.label.path][f"{product},{flavor}" if flavor else product] = note
        else:
            items = [Finding("finalize_tree", found) for found in note.diagnostics]
            unit = units[name := unit_of(note.label)] = Unit(note.failed, items)
            _finish(unit, name, prune_stale)
    for path, products in by_path.items():
        unit = units[path] = Unit(any(note.failed for note in products.values()))
        unit.is_lost = "" in products and products[""].failed
        if b"/" in path:
            _fill_origin(unit, path, products, path not in only_planned)
        else:
            _fill_shared(unit, products)
        if unit.items:
            _finish(unit, path, prune_stale)
    return units


class Findings:
    """The rows and diagnostics of one request, gathered from its units.

    `ignored` tells whether git keeps a path of the overlay root from being an input.
    """

    def __init__(self, ignored: Callable[[bytes], bool]) -> None:
        self.ports: list[PortRow] = []
        self.components: dict[str, facts.Component] = {}
        self.diagnostics: list[tuple[Section, Diagnostic]] = []
        self.failed: set[bytes] = set()  # an output keeps the last version of those that are paths
        self.left_out = 0  # how many diagnostics the request did not want
        self._ignored = ignored

    @property
    def has_errors(self) -> bool:
        return any(diagnostic.is_error for _, diagnostic in self.diagnostics)

    def explains(self, path: bytes) -> bool:
        """Return whether a diagnostic says why something at or below `path` has no output."""
        return any(within(failed, path) for failed in self.failed) or any(
            (found.is_error or found.code is Code.E_COMPOSE_STALE_OVERLAY)
            and f"{found.origin}/".startswith(show(path) + "/")
            for _, found in self.diagnostics
        )

    def blame_lock_root(self, root: bytes) -> None:
        """Replace the errors of all lock overlays by one which says that `root` is missing."""
        locks = [each for each in self.diagnostics if each[1].code is _NO_LOCK]
        if not locks:
            return
        named = first_few((str(found.origin) for _, found in locks), _NAMED_LOCKS)
        message = f"there is no lock root {show(root)}, so each overlay of type lock fails: {named}"
        remedy = "give --lock-root, or the workspace's lock_root, a checkout of DPorts"
        section, first = locks[0]
        one = replace(first, message=message, remedy=remedy)
        if len(locks) > 1:
            one = replace(one, origin=None, path=None)
        place = self.diagnostics.index(locks[0])
        self.diagnostics = [each for each in self.diagnostics if each[1].code is not _NO_LOCK]
        self.diagnostics.insert(place, (section, one))

    def recount(self) -> None:
        """Bring the rows in step with `diagnostics`, after those have been changed."""
        counts = Counter((found.origin, found.is_error) for _, found in self.diagnostics)
        counts |= Counter((show(path), True) for path in self.failed)  # its error may be shared
        self.ports = [
            replace(row, errors=counts[row.origin, True], warnings=counts[row.origin, False])
            for row in self.ports
        ]

    def add(self, units: Mapping[bytes, Unit]) -> None:
        """Add the units of one branch."""
        for path in sorted(units):
            unit = units[path]
            if unit.row:
                self.ports.append(unit.row)
            if unit.component:
                self.components[unit.component.component] = unit.component
            if unit.failed:
                self.failed.add(path)
            for section, diagnostic, absent in unit.items:
                if absent and self._ignored(join(b"ports/" + path, absent)):
                    message = f"{quote(absent)} is there, but git ignores it, so it is no input"
                    diagnostic = replace(diagnostic, message=message, remedy=_FORCE_ADD)
                self.diagnostics.append((section, diagnostic))

    def add_borrowed(self, units: Mapping[bytes, Unit], elsewhere: str) -> None:
        """Add the units that a user's recipe needed, without repeating a diagnostic.

        If they are of another branch, `elsewhere` names it, and their errors become warnings.
        """
        known = {diagnostic for _, diagnostic in self.diagnostics}
        for path, unit in sorted(units.items()):
            if not elsewhere:
                if path not in self.failed:
                    items = [each for each in unit.items if each.diagnostic not in known]
                    self.add({path: Unit(unit.is_lost if is_inside(path) else unit.failed, items)})
                continue
            for section, found, _ in unit.items:
                message = f"on {elsewhere}: {found.message}"
                found = replace(found, severity="warning", message=message)
                if found.code is not Code.E_COMPOSE_STALE_OVERLAY and found not in known:
                    self.diagnostics.append((section, found))


def _fill_shared(unit: Unit, notes: Mapping[str, Note]) -> None:
    """Fill in the unit of a top-level target from its notes, which are keyed by product."""
    for _, note in sorted(notes.items()):
        unit.items += [Finding("apply_special", found) for found in note.diagnostics]
        if note.facts:
            unit.component = facts.decode_component(note.facts)


def _fill_origin(unit: Unit, origin: bytes, notes: Mapping[str, Note], ran: bool) -> None:
    """Fill in the unit of an origin from its notes, which are keyed by product."""
    plan_note, port_note = notes.get(keys.PLAN), notes.get("")
    plan, port = _plan_facts(plan_note), _port_facts(port_note, ran)
    home = b"ports/" + origin
    if plan_note:
        unit.items += [Finding("preflight_validate", found) for found in plan_note.diagnostics]
    if port_note:
        for found in port_note.diagnostics:
            if found.path:  # only a hook's diagnostics come with a place
                unit.items.append(Finding("finalize_tree", found))
            else:
                unit.items.append(
                    Finding("preflight_validate", found.at(show(join(home, plan.file))))
                )
    section: Section = "apply_semantic_ops" if plan.mode == "dops" else "apply_compat_ops"
    above = [note for product, note in sorted(notes.items()) if product not in (keys.PLAN, "")]
    later = [remark for note in above for remark in _port_facts(note, ran).remarks]
    unit.items += [
        Finding(section, _locate(home, plan, remark.step, remark.diagnostic), remark.absent or b"")
        for remark in [*port.remarks, *later]
        if remark.diagnostic
    ]
    for note in above:
        if note.label.product in (keys.ORACLE, keys.CHECK) and plan.file:
            place, line = show(join(home, plan.file)), 1
        else:
            place, line = show(home if plan_note else origin), None
        unit.items += [
            Finding(section, d if d.path else d.at(place, line)) for d in note.diagnostics
        ]
    if silences := _port_facts(notes.get(keys.CHECK), ran).silences:
        unit.items = _silenced(unit, silences, show(join(home, plan.file)), section)
    if port_note or (plan_note and plan_note.facts):
        unit.row = PortRow(show(origin), plan.type, plan.mode, plan.total_ops)
        unit.row.fallback_patch_count = plan.patches
        _count_ops(unit.row, plan, port)


def _silenced(unit: Unit, silences: list[Silence], path: str, section: Section) -> list[Finding]:
    """Return a unit's items, less those that are silenced, and a warning of each idle silence."""
    places = [
        (each.diagnostic.code, each.diagnostic.path, each.diagnostic.line) for each in unit.items
    ]
    quiet = {(each.code, path, each.op_line) for each in silences if has_level(each.code)}
    items = [each for each, place in zip(unit.items, places, strict=True) if place not in quiet]
    for each in silences:
        is_used = has_level(each.code) and (each.code, path, each.op_line) in places
        if not is_used and (found := each.complaint(has_failed=unit.failed)):
            items.append(Finding(section, found.at(path, each.line, 1)))
    return items


def _locate(home: bytes, plan: PlanFacts, step: int, diagnostic: Diagnostic) -> Diagnostic:
    """Locate a step's diagnostic at the line of the overlay that the step came from."""
    site = plan.sites[step]
    message = diagnostic.message.removeprefix(f"{show(site.file)}: ")
    path = show(join(home, site.file or plan.file))
    line = site.position.line or (1 if has_level(diagnostic.code) else None)
    return replace(diagnostic, message=message).at(path, line, site.position.column)


def _finish(unit: Unit, path: bytes, prune_stale: bool) -> None:
    """Give a unit's diagnostics their origin and final severity, and count them in its row."""
    for index, each in enumerate(unit.items):
        found = replace(each.diagnostic, origin=show(path))
        if prune_stale and found.code is Code.E_COMPOSE_STALE_OVERLAY:
            found = replace(found, severity="warning")
        if found.code in _DRIFT and found.is_error:
            commands = f"`dports rebase {show(path)}`, or else `dports edit {show(path)}`"
            found = replace(found, remedy=f"{found.remedy}. Try {commands}")
        unit.items[index] = each._replace(diagnostic=found)
    if unit.row:
        unit.row.errors = sum(each.diagnostic.is_error for each in unit.items)
        unit.row.warnings = len(unit.items) - unit.row.errors


def _count_ops(row: PortRow, plan: PlanFacts, port: facts.PortFacts) -> None:
    """Count a row's ops by status. One that did not run, for whatever reason, is skipped."""
    if port.ran:
        statuses = [remark.status for remark in port.remarks if plan.sites[remark.step].is_op]
        row.failed_ops = statuses.count("failed")
        effective = sum(site.is_op for site in plan.sites)
        row.applied_ops = effective - row.failed_ops - statuses.count("skipped")
    row.skipped_ops = row.total_ops - row.applied_ops - row.failed_ops


def trace_steps(notes: Mapping[str, Note], product: str) -> Iterator[tuple[bytes, int | None, str]]:
    """Yield each step's file, line and status, given one origin's notes by product."""
    plan, port = _plan_facts(notes.get(keys.PLAN)), _port_facts(notes.get(""), ran=not product)
    statuses = {remark.step: remark.status for remark in port.remarks}
    for index, site in enumerate(plan.sites):
        status = statuses.get(index, "applied") if port.ran else "planned"
        yield site.file or plan.file, site.position.line, status


def _plan_facts(note: Note | None) -> PlanFacts:
    return facts.decode_plan(note.facts) if note and note.facts else PlanFacts()


def _port_facts(note: Note | None, ran: bool) -> facts.PortFacts:
    if note is None:
        return facts.PortFacts(ran)
    return facts.decode_port(note.facts) if note.facts else facts.PortFacts(False)
