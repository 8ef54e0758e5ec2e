"""`dports rebase`."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import click

from coordinator import api
from coordinator.cli import options
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.completion import complete_label
from coordinator.cli.proposals import WRITE, carry_out, outcome, print_proposal, repair_lines
from coordinator.cli.submit import status_of
from coordinator.cli.terminal import count, fitted

# By the cause for which overlays are left, what to do about them.
_NEXT = {
    api.CONFLICT: "dports edit ORIGIN",
    api.PATCH_CONFLICT: "dports edit ORIGIN --sources",
    api.FUZZY: "dports diff ORIGIN",
    api.UNSURE: "dports diff ORIGIN",
    api.GONE: "dports migrate prune --write",
    api.REPLACED: "move it by hand, or dports migrate prune --write",
}
_NO_FAILURE = (api.FUZZY, api.UNSURE, api.NO_SOURCES)
_MOST_STALE = 5


@click.command(short_help="Repair the overlays that upstream has broken, where that is sure.")
@click.argument("origins", metavar="[ORIGIN]...", nargs=-1, shell_complete=complete_label)
@click.option("--patches", is_flag=True, help="Also repair dragonfly/ patches, on the new sources.")
@options.EARLIER
@WRITE
@options.PRUNE_STALE
@options.fetches
@builds
def rebase(
    shared: BuildOptions, origins: tuple[str, ...], patches: bool, earlier: str | None, writes: bool
) -> int:
    """Place hunks whose context has drifted, refresh those with fuzz, drop what upstream has taken,
    and follow MOVED. It prints a diff of the overlay root, and writes only with --write.

    A repair must compose and evaluate, and is scoped if it would change another pinned target.
    What is not sure is left for `dports edit`, and then the exit status is 2.
    """
    shared = shared.with_oracle("ci")
    shared.require_fetching(patches)
    labels = shared.subjects(origins)
    request = api.Rebase(shared.setup, shared.one_branch(labels), labels, patches, earlier)
    answer = carry_out(shared, request, writes)
    result, stale = answer.result, (api.GONE, api.REPLACED)
    allowed = (*_NO_FAILURE, *(stale if shared.settings["prune_stale_overlays"] else ()))
    result.ok &= all(each.cause in allowed for each in result.declined)
    print_proposal(shared, answer, _account(answer))
    return status_of(result)


def _account(answer: api.Proposed) -> Iterator[str]:
    result, causes = answer.result, defaultdict[str, list[api.LeftAlone]](list)
    yield from repair_lines(result.repairs)
    for each in result.declined:
        causes[each.cause].append(each)
    for cause, left in sorted(causes.items(), key=lambda pair: pair[0] != api.GONE):
        yield f"\nleft, since {cause}: {count(len(left), 'overlay')}"
        shown = left[:_MOST_STALE] if cause == api.GONE else left
        yield from (fitted(f"  {each.origin}  {each.detail}".rstrip()) for each in shown)
        if len(left) > len(shown):
            yield f"  and {len(left) - len(shown):,} more, which --json lists"
        if cause in _NEXT:
            yield f"  next: {_NEXT[cause]}"
    if result.new_versions:
        ports = count(len(result.new_versions), "port")
        yield f"\nno overlay, though an earlier version has one: {ports}"
        yield from (f"  {each.origin}  after {each.earlier}" for each in result.new_versions)
        yield "  next: dports migrate copy EARLIER ORIGIN"
    if causes or result.repairs or result.new_versions:
        yield ""
    if kinds := Counter(each.kind for each in result.repairs).most_common():
        yield ", ".join(f"{number:,} {kind}" for kind, number in kinds)
    yield from outcome(answer, "repaired", "--write")
