"""`dports publish`."""

import os
import sys
import time

import click

from coordinator import api
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.options import PRUNE_STALE
from coordinator.cli.reports.summary import summarise
from coordinator.cli.submit import answer_to
from coordinator.cli.terminal import print_result
from coordinator.runtime.urls import is_url
from coordinator.workspace.keys import absolute
from protocol.diagnostics import Code, Problem, show

_SUFFIXES = (".tar.gz", ".tar.xz")


@click.command(short_help="Commit the composed tree to a branch, or write it as an archive.")
@click.option("--git", metavar="REPO", help="A repository's directory or URL.")
@click.option("--branch", metavar="B", help="Its branch. Default: the target's name.")
@click.option("--archive", metavar="FILE", help="A .tar.gz or .tar.xz; FILE.sha256 is written too.")
@click.option("--allow-failures", is_flag=True, help="Publish without the ports that failed.")
@PRUNE_STALE
@builds
def publish(
    shared: BuildOptions,
    git: str | None,
    branch: str | None,
    archive: str | None,
    allow_failures: bool,
) -> int:
    """Compose the whole tree of one target, and publish it. No output directory is needed.

    If nothing differs from the branch's tip, there is no commit.
    """
    started, upstream_branch = time.monotonic(), shared.required_branch()
    if not (git or archive) or (branch and not git):
        remedy = "add --git REPO --branch B, or --archive FILE.tar.gz"
        raise Problem(Code.E_USAGE, "there is nowhere to publish to", remedy)
    if archive and not archive.endswith(_SUFFIXES):
        message = f"`{show(archive)}` is not an archive's name"
        raise Problem(Code.E_USAGE, message, f"end it in {' or '.join(_SUFFIXES)}")
    name = branch or upstream_branch[1:]
    request = api.Publish(
        shared.setup,
        upstream_branch,
        git=(os.fsencode(git) if is_url(os.fsencode(git)) else absolute(git)) if git else None,
        git_branch=os.fsencode(name),
        archive=absolute(archive) if archive else None,
        allow_failures=allow_failures,
        prune_stale_overlays=shared.settings["prune_stale_overlays"],
        signing_key=shared.settings["signing_key"],
    )
    # The daemon is not asked, since it lacks the user's keys and agents.
    report = answer_to(shared._replace(no_daemon=True), request)
    lines = _outcome(report, name if git else None, archive)
    summary = summarise(report, time.monotonic() - started, sys.stdout, lines)
    print_result(shared.as_json, report, summary)
    return 0 if report.published else 2


def _outcome(report: api.Report, branch: str | None, archive: str | None) -> list[str]:
    if (done := report.published) is None:
        return ["  published   nothing: mend the failures, or add --allow-failures"]
    lines = []
    if branch and done.commit:
        how = "a new commit" if done.new_commit else "nothing new; its tip is"
        lines.append(f"  published   to {show(branch)}: {how} {done.commit[:10]}")
    if archive:
        lines.append(f"  published   {show(archive)}, SHA-256 {done.sha256}")
    if done.signed:
        lines.append(
            "  signed      "
            + " and ".join(
                filter(None, [branch and "the commit", archive and f"{show(archive)}.sig"])
            )
        )
    return lines
