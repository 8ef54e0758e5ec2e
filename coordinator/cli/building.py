"""What a command that builds is given: its options, and its arguments as labels."""

import os
import re
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple, NoReturn

import click
from msgspec.structs import replace

from coordinator import api
from coordinator.cli.options import INPUTS, JSON, SHARING, Command, with_settings
from coordinator.cli.places import label_at, port_here
from coordinator.cli.terminal import print_note
from coordinator.runtime.progress import Span
from coordinator.workspace.settings import Settings
from protocol.diagnostics import Code, Problem, show
from protocol.labels import SUBTREE, Label, parse_label

_OF_A_BUILD = (
    click.option("--upstream-rev", metavar="REV", help="Read this commit, not the pin or branch."),
    click.option("--no-daemon", is_flag=True, help="Build in this process, even if a daemon runs."),
    click.option("--trace", metavar="FILE", help="Write a profile of the work, for Perfetto."),
    JSON,
)


def not_an_origin(text: str, remedy: str) -> Problem:
    return Problem(Code.E_LABEL_INVALID, f"`{show(text)}` is not an origin", remedy)


def _is_special(label: Label) -> bool:
    """Tell whether a label names a target that a folder of `special/` changes."""
    if b"/" in label.path or label.product or label.flavor:
        return False
    from recipes.policy import layout

    return label.path in (*layout().framework, layout().users.file)


class BuildOptions(NamedTuple):
    """The options of a command that builds, and the parsing of arguments that depends on them."""

    settings: Settings
    setup: api.Setup
    branch: str | None
    no_daemon: bool
    as_json: bool
    remote_timeout: float
    spans: list[Span] | None  # the profile so far, if one is wanted

    def required_branch(self) -> str:
        if self.branch is None:
            remedy = (
                "add --target @main, or @2025Q2 or the like, or set the workspace's default_target"
            )
            raise Problem(Code.E_USAGE, "no target was given", remedy)
        return self.branch

    def with_oracle(self, profile: api.OracleProfile) -> "BuildOptions":
        """Return the options with this oracle profile, unless the user has chosen one.

        A workspace's `off` is meant for composing, so only a flag turns the oracle off here.
        """
        if self.settings.is_flag("oracle_profile") or self.setup.oracle_profile != "off":
            return self
        return self._replace(setup=replace(self.setup, oracle_profile=profile))

    def with_shard(self, text: str | None) -> "BuildOptions":
        """Return the options with which `check` or `index` does only the ports of a shard."""
        if text is None:
            return self
        from recipes.keys import SHARD
        from recipes.shards import Shard

        config = self.setup.config | {SHARD: str(Shard.parse(text))}
        return self._replace(setup=replace(self.setup, config=config))

    def require_fetching(self, patches: bool) -> None:
        """Refuse the flags that name distfiles, unless --patches is to read those."""
        if not patches and (self.settings.is_flag("distdir") or self.settings.is_flag("mirrors")):
            raise Problem(Code.E_USAGE, "only --patches reads distfiles", "add --patches")

    def label(self, text: str | None) -> Label:
        """Parse a label, or the path of a port or an overlay. None stands for the port we are in.

        If it names no branch, it gets that of --target or the workspace.
        """
        label = label_at(self.settings, "." if text is None else text)
        if label is None and text in (None, "."):
            message = "no port was named, and the working directory is in none"
            raise Problem(Code.E_USAGE, message, "name one, such as devel/git")
        label = label or parse_label(text or "")
        if not (branch := label.branch or self.branch):
            remedy = f"write {label}@main or the like, or add --target"
            raise Problem(Code.E_USAGE, f"{label} names no target", remedy)
        return label.on(branch)

    def port(self, text: str | None) -> Label:
        """Parse an origin, which may have a flavor."""
        name = text or "."
        found = re.fullmatch(r"([^@,]+)@(?!main$)([a-z][^@]*)(@.*)?", name)
        if found and "/" in name and not os.path.lexists(name):
            remedy = f"write {found[1]},{found[2]}{found[3] or ''}: here, @ begins a branch"
            raise not_an_origin(name, remedy)
        label = self.label(text)
        if label.path.count(b"/") != 1 or label.product:
            self._refuse(name, label, "write category/port, or category/port,flavor")
        return label

    def editable(self, text: str | None) -> Label:
        """Parse an origin, or the name of a folder of `special/`."""
        label = self.label("UIDs" if text in ("treetop", "GIDs") else text)
        return label if _is_special(label) else self.port(text)

    def subjects(self, texts: Sequence[str]) -> list[Label]:
        """Parse ports, categories and folders of `special/`. None means the one we are in."""
        if not texts and (here := port_here(self.settings)):
            print_note(f"This is for {show(here.path)}, whose directory you are in. For all: //...")
            return [Label(here.path, branch=self.label(None).branch)]
        labels = list(map(self.label, texts))
        for text, label in zip(texts, labels, strict=True):
            is_plain = label.product == ("" if b"/" in label.path else SUBTREE) and not label.flavor
            if not (is_plain or _is_special(label)):
                remedy = (
                    "write category/port, which covers its flavors, or category/... for a category"
                )
                self._refuse(text, label, remedy)
        return list(dict.fromkeys(labels))

    def _refuse(self, text: str, label: Label, remedy: str) -> NoReturn:
        """Refuse a label that is no origin. For a bare name, the engine knows which port has it."""
        if label.path and b"/" not in label.path and not (label.product or _is_special(label)):
            from coordinator.cli.submit import answer_to

            answer_to(self, api.Build(self.setup, [label]))
        raise not_an_origin(text, remedy)

    def one_branch(self, labels: Sequence[Label]) -> str:
        """Return the branch that all these labels share, or the default if there are no labels."""
        if len(branches := {label.branch for label in labels}) > 1:
            message = f"the arguments name {' and '.join(sorted(branches))}"
            raise Problem(Code.E_USAGE, message, "ask about one target at a time")
        return branches.pop() if branches else self.required_branch()


def builds(command: Callable[..., int]) -> Command:
    """Add the options of every command that builds, which gets them as one `BuildOptions`."""

    @wraps(command)
    def wrapper(
        settings: Settings, upstream_rev: str | None, trace: str | None, **given: Any
    ) -> int:
        setup, branch = settings.setup(upstream_rev), settings["default_target"]
        no_daemon, as_json, timeout = map(given.pop, ("no_daemon", "as_json", "remote_timeout"))
        shared = BuildOptions(settings, setup, branch, no_daemon, as_json, timeout, None)
        if trace is None:
            return command(shared, **given)
        from coordinator.cli.reports.profile import profiled

        with profiled(trace) as spans:
            setup = replace(setup, advice=replace(setup.advice, is_profiled=True))
            return command(shared._replace(setup=setup, spans=spans), **given)

    return with_settings(*INPUTS, *SHARING, *_OF_A_BUILD)(wrapper)
