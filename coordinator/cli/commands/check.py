"""`dports check`."""

import os
import sys
import time
from collections import Counter
from collections.abc import Iterator

import click
from msgspec.structs import replace

from coordinator import api
from coordinator.cli import options
from coordinator.cli.completion import complete_label
from coordinator.cli.options import BuildOptions, builds
from coordinator.cli.submit import answer_to, status_of
from coordinator.cli.summary import summarise
from coordinator.cli.terminal import print_json, print_lines, refusals_as_json
from protocol.diagnostics import Code, Diagnostic, Problem, show
from recipes import keys


@click.command(short_help="Report all that is wrong with the overlays, and write no tree.")
@click.argument("origins", metavar="[ORIGIN]...", nargs=-1, shell_complete=complete_label)
@click.option("--format", "form", type=click.Choice(["text", "json", "github"]), default="text")
@click.option(
    "--changed-since", metavar="REV", help="Only what differs from this commit of the overlays."
)
@click.option(
    "--patches", is_flag=True, help="Also try each dragonfly/ patch on the port's sources."
)
@options.PRUNE_STALE
@options.fetches
@builds
def check(
    shared: BuildOptions,
    origins: tuple[str, ...],
    form: str,
    changed_since: str | None,
    patches: bool,
) -> int:
    """Apply the overlays, have bmake evaluate the results, and lint the ops.

    ORIGIN is category/port, or category/... for a category. With none, all are checked. The oracle
    is on unless --oracle-profile says otherwise. The exit status is 2 if there is an error; the
    workspace's [lint] table can make any warning one.
    """
    started, settings = time.monotonic(), shared.settings
    with refusals_as_json(form == "json" and not shared.as_json):
        labels = list(dict.fromkeys(map(shared.subject, origins)))
        setup = shared.setup
        if settings.entries["oracle_profile"].source == "default":
            setup = replace(setup, oracle_profile="local")
        if not patches and (settings.is_flag("distdir") or settings.is_flag("mirrors")):
            raise Problem(Code.E_USAGE, "only --patches reads distfiles", "add --patches")
        if patches:
            setup = replace(setup, config=setup.config | {keys.PATCHES_ON: "on"})
        if changed_since == "":
            raise Problem(Code.E_USAGE, "--changed-since is empty", "name a commit of the overlays")
        request = api.Check(
            setup,
            shared.one_branch(labels),
            labels,
            os.fsencode(changed_since) if changed_since else None,
            settings.section("lint"),
            settings["prune_stale_overlays"],
        )
        report = answer_to(shared, request, show_diagnostics=form != "github")
    if shared.as_json or form == "json":
        print_json(report)
    else:
        if form == "github":
            print_lines(_annotation(found, setup.delta_root) for found in report.diagnostics)
        stream = sys.stderr if form == "github" else sys.stdout
        print_lines(summarise(report, time.monotonic() - started, stream, []), stream)
        print_lines(_by_code(report.diagnostics), stream)
    return status_of(report)


def _by_code(diagnostics: list[Diagnostic]) -> Iterator[str]:
    if len(diagnostics) > 5:
        for code, number in Counter(found.code for found in diagnostics).most_common():
            yield f"  {number:>10,}  {code}"


def _annotation(found: Diagnostic, overlays: bytes) -> str:
    """Return a diagnostic as a GitHub Actions annotation.

    GitHub's paths start at its workspace, and it knows only the files that are in it.
    """

    def escaped(text: str, special: str = "") -> str:
        return "".join(f"%{ord(c):02X}" if c in f"%\r\n{special}" else c for c in text)

    fields: dict[str, object] = {"title": found.code}
    if found.path and not found.path.startswith("upstream/"):
        path = os.path.join(show(overlays), found.path)
        top = os.path.realpath(os.environ.get("GITHUB_WORKSPACE") or show(overlays))
        place = {"file": os.path.relpath(path, top), "line": found.line, "col": found.column}
        fields = place | fields
    named = ",".join(f"{key}={escaped(str(value), ':,')}" for key, value in fields.items() if value)
    text = escaped(f"{found.message}\nRemedy: {found.remedy}")
    return f"::{found.severity} {named}::{text}"
