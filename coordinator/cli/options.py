"""The options that commands share. Those that a workspace may also give end up in `Settings`."""

import os
import re
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple, NoReturn, TypeVar, get_args

import click
from click.core import ParameterSource
from msgspec.structs import replace

from coordinator import api
from coordinator.cli.places import label_at, port_here
from coordinator.cli.terminal import print_diagnostics, print_note, refusals_as_json
from coordinator.workspace.keys import KEYS, Entry, Layer, check_config
from coordinator.workspace.settings import LOCKED, Settings
from coordinator.workspace.work_directories import enclosing
from protocol.diagnostics import Code, Problem, diagnose, show
from protocol.labels import SUBTREE, Label, parse_label, spell_branch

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


def _last(_: click.Context, option: click.Parameter, values: Sequence[str]) -> str | None:
    """Return the last of an option's values, as scripts may count on, but warn of any other."""
    if len({spell_branch(value) or value for value in values}) > 1:
        given = " and as ".join(map(show, dict.fromkeys(values)))
        message = f"{option.opts[0]} was given as {given}, and only the last is used"
        print_diagnostics(
            [diagnose(Code.W_USAGE_REPEATED, message, "run the command once for each")]
        )
    return values[-1] if values else None


ONCE: dict[str, Any] = {"multiple": True, "callback": _last}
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
    **ONCE,
)
EARLIER = click.option(
    "--from",
    "earlier",
    metavar="@T|REV",
    help="The upstream that the overlays fitted. Default: the former pin, and the other pins.",
    **ONCE,
)
EDIT_ROOT = _root("--edit-root", "Where work directories are kept. Default: in the XDG state home.")
ALL = click.option(
    "--all", "shows_all", is_flag=True, help="On a terminal too, show each diagnostic in full."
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
    workspace = given.pop("workspace", None)
    if opening := enclosing(os.getcwdb()):
        recalled = opening.settings | {"default_target": opening.label.branch}
        flags = {name: entry for name, entry in layer.items() if entry.source.startswith("--")}
        layer |= {name: Entry(value, "dports edit") for name, value in recalled.items()} | flags
        if context.get_parameter_source("workspace") is not ParameterSource.COMMANDLINE:
            workspace = opening.workspace and os.fsdecode(opening.workspace)
    return Settings(layer, workspace)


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
        settings: Settings, upstream_rev: str | None, no_daemon: bool, as_json: bool, **given: Any
    ) -> int:
        setup, branch = settings.setup(upstream_rev), settings["default_target"]
        return command(BuildOptions(settings, setup, branch, no_daemon, as_json), **given)

    return with_settings(*INPUTS, *_OF_A_BUILD)(wrapper)
