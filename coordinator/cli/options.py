"""The options that commands share. Those that a workspace may also give end up in `Settings`."""

import os
import shlex
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, get_args

import click
from click.core import ParameterSource

from coordinator import api
from coordinator.cli.terminal import print_diagnostics, refusals_as_json
from coordinator.workspace.keys import KEYS, Entry, Layer, check_config
from coordinator.workspace.settings import LOCKED, TRUST, Settings
from coordinator.workspace.work_directories import Opening, enclosing
from protocol.diagnostics import Code, Problem, diagnose, show
from protocol.labels import spell_branch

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


def _words(text: str | list[str]) -> list[str]:
    """Split a command as a shell would. Click may ask again of the result."""
    return shlex.split(text) if isinstance(text, str) else text


ONCE: dict[str, Any] = {"multiple": True, "callback": _last}
# A CI variable that was never set expands to nothing, which must not turn these off in silence.
_GUARDS = ("sandbox", "signing_key", "allowed_signers")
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
SHARD = click.option(
    "--shard", metavar="K/N", help="Do only the Kth of N shares of the ports, for a CI matrix."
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
    help="Pull from it first. A command whose results are kept then pushes them.",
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
SANDBOX = (
    _option(
        "--sandbox",
        type=click.Choice(get_args(api.SandboxMode)),
        help="Confine bmake where that can be done; or it and all recipes, or refuse; or nothing.",
    ),
    _option(
        "--trust-workspace",
        is_flag=True,
        help="With --sandbox required: still let the workspace name a wrapper, paths and scripts.",
    ),
)
SIGN = _option("--sign", "signing_key", metavar="KEY", help="Sign with this SSH key.")
ALLOWED_SIGNERS = _option(
    "--allowed-signers", metavar="FILE", help="Take from the remote cache only what these signed."
)
SHARING = (REMOTE_CACHE, READ_ONLY, REMOTE_TIMEOUT, SIGN, ALLOWED_SIGNERS)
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
    *SANDBOX,
    _option(
        "--sandbox-wrapper",
        type=_words,
        metavar="COMMAND",
        help="A command that confines each run, in the kernel's place. {box} is the run's folder.",
    ),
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
    click.option(
        "--build-timeout",
        type=_SECONDS,
        metavar="SECONDS",
        help="For a port's build, or its steps before patching. Default: 3600.",
    ),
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
            if name in _GUARDS and value is None and os.environ.get(str(option.envvar)) == "":
                if name == "sandbox" or _must_sign(context, name):
                    raise Problem(Code.E_USAGE, f"${option.envvar} is empty", "set it, or unset it")
                layer["remote_cache"] = Entry("", f"${option.envvar} being empty")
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
    if given.pop(TRUST, False):
        layer[TRUST] = Entry(True, "--trust-workspace")
    workspace = given.pop("workspace", None)
    if opening := _opening_here():
        recalled = opening.settings | {"default_target": opening.label.branch}
        flags = {name: entry for name, entry in layer.items() if entry.source.startswith("--")}
        layer |= {name: Entry(value, "dports edit") for name, value in recalled.items()} | flags
        if context.get_parameter_source("workspace") is not ParameterSource.COMMANDLINE:
            workspace = opening.workspace and os.fsdecode(opening.workspace)
    return Settings(layer, workspace)


def _must_sign(context: click.Context, name: str) -> bool:
    """Tell whether a command needs a setting of signatures, and cannot do without the cache."""
    command, given = context.command.name, context.get_parameter_source
    if command == "compose" or (command, name) == ("publish", "signing_key"):
        return True
    is_asked = ParameterSource.COMMANDLINE in (given("remote_cache"), given("shard"))
    return is_asked or given("no_daemon") is None  # or it does not build, as `cache` does not


def _opening_here() -> Opening | None:
    try:
        return enclosing(os.getcwdb())
    except FileNotFoundError:  # the working directory has been removed
        return None


def _from_environment(name: str, value: object, source: str) -> Entry:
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
