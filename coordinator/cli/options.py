"""The options that commands share. Those that a workspace may also give end up in `Settings`."""

import os
import re
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple, TypeVar, get_args

import click
from click.core import ParameterSource

from coordinator import api
from coordinator.cli.terminal import refusals_as_json
from coordinator.workspace.keys import KEYS, Entry, Layer, check_config
from coordinator.workspace.settings import LOCKED, Settings
from protocol.diagnostics import Code, Problem, show
from protocol.labels import SUBTREE, Label, parse_label

F = TypeVar("F", bound=Callable[..., Any])
Command = Callable[..., Any]


def _option(flag: str, *names: str, **details: Any) -> Callable[[F], F]:
    """Return an option that is also read from its DPORTS_ environment variable."""
    variable = "DPORTS_" + flag[2:].upper().replace("-", "_")
    return click.option(flag, *names, envvar=variable, show_envvar=True, **details)


def _root(flag: str, text: str) -> Callable[[F], F]:
    return _option(flag, type=DIRECTORY, metavar="DIR", help=text)


def _switch(name: str, text: str) -> Callable[[F], F]:
    return click.option(f"--{name}/--no-{name}", default=None, help=text)


_SECONDS = click.FloatRange(0, 86400, min_open=True)
DIRECTORY = click.Path(file_okay=False, readable=False)
JSON = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
ORACLE_PROFILE = click.option(
    "--oracle-profile",
    type=click.Choice(get_args(api.OracleProfile)),
    default="off",
    help="Evaluate the ports that overlays change. With no bmake, `local` warns and `ci` fails.",
)
TARGET = _option(
    "--target",
    "default_target",
    metavar="@T",
    help="The branch: @main, or a quarter such as @2025Q2.",
)
FREEBSD_ROOT = _root("--freebsd-root", "The FreeBSD ports tree: a git repository, or a directory.")
DELTA_ROOT = _root("--delta-root", "The overlay root, which holds ports/ and special/.")
LOCK_ROOT = _root("--lock-root", "Where `lock` ports come from. Default: locked/ in the overlays.")
STORE = _root("--store", "Where content and traces are kept. Default: dports/ in the XDG cache.")
JOBS = click.option(
    "--jobs", "-j", type=click.IntRange(1), metavar="N", help="At most N workers and N recipes."
)
STRICT = _switch("strict", "Leave the output alone if anything failed.")
PRUNE_STALE = _switch("prune-stale-overlays", "A stale overlay is only a warning.")
MAX_SIZE = _option(
    "--max-size", metavar="SIZE", help="The most that the store may hold, such as 500M or 2G."
)
REMOTE_CACHE = _option(
    "--remote-cache",
    metavar="URL",
    help="Pull from it first, and push to it after a success. See `dports cache`.",
)
READ_ONLY = _switch("remote-cache-read-only", "Never push.")
REMOTE_TIMEOUT = click.option(
    "--remote-timeout",
    type=_SECONDS,
    default=30,
    metavar="SECONDS",
    envvar="DPORTS_REMOTE_TIMEOUT",
    help="For each request to the remote cache. Default: 30.",
)
_WORKSPACE = (
    _option("--workspace", metavar="FILE", help="Default: the nearest dports.workspace.toml."),
    _option("--profile", "default_profile", metavar="NAME", help="One of the workspace's."),
)
PLACES = (TARGET, FREEBSD_ROOT, DELTA_ROOT, LOCK_ROOT, STORE)
INPUTS = (
    *PLACES,
    click.option("--locked", is_flag=True, help="Refuse a target that dports.lock does not pin."),
    _option(
        "--lock-policy",
        type=click.Choice(get_args(api.LockPolicy)),
        help="For a target with no pin: refuse, or pin it. `off` ignores dports.lock.",
    ),
    click.option("--config", multiple=True, metavar="KEY=VALUE", help="A value for recipes."),
    JOBS,
    ORACLE_PROFILE,
    click.option(
        "--evaluation-timeout",
        type=_SECONDS,
        metavar="SECONDS",
        help="For each run of bmake. Default: 60.",
    ),
)
FETCHING = (
    _root("--distdir", "Look for distfiles here first, and keep downloads here."),
    click.option(
        "--mirror",
        "mirrors",
        multiple=True,
        metavar="URL",
        help="Fetch from here, and not from the port's sites.",
    ),
    _switch("offline", "Fetch nothing."),
    click.option(
        "--fetch-timeout",
        type=_SECONDS,
        metavar="SECONDS",
        help="Of silence from a site. Default: 30.",
    ),
)
_OF_A_BUILD = (
    click.option("--upstream-rev", metavar="REV", help="Read this commit, not the pin or branch."),
    click.option("--no-daemon", is_flag=True, help="Build in this process, even if a daemon runs."),
    JSON,
)


def combined(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Return one decorator that adds these options, in this order."""

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


fetches = combined(*FETCHING)  # it must stand above `builds`


def with_settings(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Add options to a command, which gets a `Settings` first, and then its other parameters."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def wrapper(**given: Any) -> Any:
            with refusals_as_json(given.get("as_json", False)):
                return command(settings_of(given, click.get_current_context()), **given)

        return combined(*options, *_WORKSPACE)(wrapper)

    return decorate


def settings_of(given: dict[str, Any], context: click.Context) -> Settings:
    """Take the parameters that are settings out of `given`, and return them as one."""
    layer: Layer = {}
    for option in context.command.params:
        if (name := option.name or "") in KEYS:
            value, source = given.pop(name, None), context.get_parameter_source(name)
            if source is ParameterSource.ENVIRONMENT:
                layer[name] = _from_environment(name, value, f"${option.envvar}")
            elif source is ParameterSource.COMMANDLINE:
                if value == "" and isinstance(option.type, click.Path):
                    continue  # as an empty variable would be
                flag = (option.secondary_opts if value is False else option.opts)[0]
                layer[name] = Entry(KEYS[name].parse(value, b""), flag)
    for key, value in map(_setting, given.pop("config", None) or ()):
        layer[f"config.{key}"] = Entry(value, "--config")
    if given.pop("locked", False):
        if layer.get("lock_policy", Entry("", "")).source == "--lock-policy":
            raise Problem(Code.E_USAGE, "--locked and --lock-policy were both given", "choose one")
        layer["lock_policy"] = LOCKED
    return Settings(layer, given.pop("workspace", None))


def _from_environment(name: str, value: str, source: str) -> Entry:
    try:
        return Entry(KEYS[name].parse(value, b""), source)
    except Problem as problem:
        raise problem.at(source) from None


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals) or os.fsencode(text).decode(errors="replace") != text:
        remedy = "write --config KEY=VALUE, in UTF-8"
        raise Problem(Code.E_USAGE, f"`{show(text)}` is not a setting", remedy)
    check_config(key, value)
    return key, value


def not_an_origin(text: str, remedy: str) -> Problem:
    return Problem(Code.E_LABEL_INVALID, f"`{show(text)}` is not an origin", remedy)


class BuildOptions(NamedTuple):
    """The options of a command that builds, and the parsing of arguments that depends on them."""

    settings: Settings
    setup: api.Setup
    branch: str | None
    no_daemon: bool
    as_json: bool

    def required_branch(self) -> str:
        if self.branch is None:
            remedy = (
                "add --target @main, or @2025Q2 or the like, or set the workspace's default_target"
            )
            raise Problem(Code.E_USAGE, "no target was given", remedy)
        return self.branch

    def label(self, text: str) -> Label:
        """Parse a label. If it names no branch, it gets that of --target or the workspace."""
        label = parse_label(text)
        if not (branch := label.branch or self.branch):
            remedy = f"write {label}@main or the like, or add --target"
            raise Problem(Code.E_USAGE, f"{label} names no target", remedy)
        return label.on(branch)

    def port(self, text: str) -> Label:
        """Parse an origin, which may have a flavor."""
        if (found := re.fullmatch(r"([^@,]+)@(?!main$)([a-z][^@]*)(@.*)?", text)) and "/" in text:
            remedy = f"write {found[1]},{found[2]}{found[3] or ''}: here, @ begins a branch"
            raise not_an_origin(text, remedy)
        label = self.label(text.removeprefix("ports/"))
        if label.path.count(b"/") != 1 or label.product:
            remedy = "write category/port, or category/port,flavor"
            raise not_an_origin(text, remedy)
        return label

    def subject(self, text: str) -> Label:
        """Parse a port or a category. A path that the shell completed in the overlays will do."""
        label = self.label(text.removeprefix("ports/").removesuffix("/overlay.dops"))
        if label.flavor or label.product != ("" if b"/" in label.path else SUBTREE):
            remedy = "write category/port, which covers its flavors, or category/... for a category"
            raise not_an_origin(text, remedy)
        return label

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
        settings: Settings, upstream_rev: str | None, no_daemon: bool, as_json: bool, **given: Any
    ) -> int:
        setup, branch = settings.setup(upstream_rev), settings["default_target"]
        return command(BuildOptions(settings, setup, branch, no_daemon, as_json), **given)

    return with_settings(*INPUTS, *_OF_A_BUILD)(wrapper)
