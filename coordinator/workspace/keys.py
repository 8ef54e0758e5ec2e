"""The values that a flag, the environment, a profile and the workspace may each give.

A *layer* holds the values from one of those places, by their dotted names.
"""

import os
import re
import shutil
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple, get_args

import msgspec

from coordinator import api
from coordinator.api import MAKE_PREFIX, RESERVED
from coordinator.runtime.urls import is_url
from protocol.diagnostics import Code, Problem, show
from protocol.labels import parse_branch
from protocol.limits import BUILD_SECONDS, EVALUATION_SECONDS, FETCH_SECONDS

TEXT = Annotated[str, msgspec.Meta(min_length=1, pattern=r"^[^\x00]*$")]
_MAKE_ASSIGNMENT = r"make\.[\w.-]+=.*(?<!\\)"  # one line, which no backslash continues


class Entry(NamedTuple):
    """A value, and where it came from: a flag, a variable, a file and line, or `default`."""

    value: Any
    source: str


Layer = dict[str, Entry]


def section(layer: Layer, heading: str) -> dict[str, Any]:
    """Return the values whose names begin `heading.`, by the rest of their names."""
    prefix = f"{heading}."
    return {name[len(prefix) :]: layer[name].value for name in layer if name.startswith(prefix)}


def absolute(path: str, base: bytes = b"") -> bytes:
    """Return the real path of `path`, which may begin with `~` or be relative to `base`."""
    return os.path.realpath(os.path.join(base, os.fsencode(os.path.expanduser(path))))


def _repository(text: str, base: bytes) -> bytes:
    return os.fsencode(text) if is_url(os.fsencode(text)) else absolute(text, base)


def _cache(text: str, base: bytes) -> str:
    return text if "://" in text or not (text and base) else os.fsdecode(absolute(text, base))


def _mirrors(urls: Sequence[str], _: bytes) -> tuple[str, ...]:
    if not all(re.fullmatch(r"(?i)(https?|ftp)://[!-~]+", url) for url in urls):
        remedy = "write an http://, https:// or ftp:// URL. For a directory, use --distdir"
        raise Problem(Code.E_USAGE, "a mirror is not a URL that can be fetched from", remedy)
    return tuple(urls)


def _wrapper(words: Sequence[str], base: bytes) -> tuple[str, ...]:
    """Return a wrapper's words, with the first as a path, since a run has a PATH of its own."""
    if not words:
        return ()
    found = shutil.which(absolute(words[0], base) if "/" in words[0] else os.fsencode(words[0]))
    return os.fsdecode(os.path.abspath(found)) if found else words[0], *words[1:]


def _key_file(text: str, base: bytes) -> bytes | None:
    if "\n" in text or "PRIVATE KEY" in text:  # so the message must not quote it
        remedy = "write it to a file that only you can read, and give that file's path"
        raise Problem(Code.E_USAGE, "a key's text was given in place of a path", remedy)
    return absolute(text, base) if text else None


def _size(given: str | int, _: bytes) -> int:
    text = str(given)
    if found := re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?(?:([kmgt])(i?))?b?", text.strip().lower()):
        number, prefix, binary = found.groups()
        return int(float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))
    raise Problem(Code.E_USAGE, f"`{show(text)}` is not a size", "write 500M, 2G or 1.5GiB")


def check_config(key: str, value: str) -> None:
    """Refuse a reserved config key, or a bad value for one that the built-in recipes read."""
    if key.startswith(RESERVED):
        message = f"keys that begin `{RESERVED}` are reserved"
        raise Problem(Code.E_USAGE, message, "use another name")
    if key.startswith(MAKE_PREFIX) and not re.fullmatch(_MAKE_ASSIGNMENT, f"{key}={value}"):
        message = f"`{show(key)}` is not a make variable with a value of one line"
        raise Problem(Code.E_USAGE, message, "write make.NAME=VALUE, such as make.OSREL=6.4")
    if key == "target":
        message = "`target` cannot be set as a config value"
        raise Problem(Code.E_USAGE, message, "use --target, or default_target")
    if key == "date" and not re.fullmatch("[0-9]{8}", value):
        raise Problem(Code.E_USAGE, f"`{show(value)}` is not a date", "write it as YYYYMMDD")


class Key(NamedTuple):
    """One setting: its type, an example for error messages, its parser and its default.

    `parse` gets the value, and the directory that a relative path starts from.
    """

    shape: Any
    example: str
    parse: Callable[[Any, bytes], Any] = lambda value, base: value
    default: Any = None


def _choice(shape: Any, default: str) -> Key:
    return Key(shape, " or ".join(f'"{word}"' for word in get_args(shape)), default=default)


_SECONDS = Annotated[float, msgspec.Meta(gt=0, le=86400)]
_DIRECTORY = Key(TEXT, '"a/directory"', absolute)
_SWITCH = Key(bool, "true or false, without quotes", default=False)

KEYS = {
    "freebsd_root": _DIRECTORY,
    "delta_root": _DIRECTORY,
    "lock_root": _DIRECTORY,
    "store": _DIRECTORY,
    "edit_root": _DIRECTORY,
    "upstream_url": Key(TEXT, '"https://HOST/ports.git"', _repository),
    "default_target": Key(TEXT, '"@2025Q2"', lambda text, _: parse_branch(text)),
    "default_profile": Key(TEXT, '"NAME"'),
    "lock_policy": _choice(api.LockPolicy, "auto"),
    "oracle_profile": _choice(api.OracleProfile, "off"),
    "evaluation_timeout": Key(_SECONDS, "a number of seconds", default=EVALUATION_SECONDS),
    "sandbox": _choice(api.SandboxMode, "auto"),
    "confine_recipes": _SWITCH,
    "sandbox_wrapper": Key(list[TEXT], '["/usr/local/bin/in-jail", "{box}"]', _wrapper, ()),
    "distdir": _DIRECTORY,
    "mirrors": Key(list[TEXT], '["https://HOST/distfiles/"]', _mirrors, ()),
    "offline": _SWITCH,
    "fetch_timeout": Key(_SECONDS, "a number of seconds", default=FETCH_SECONDS),
    "build_timeout": Key(_SECONDS, "a number of seconds", default=BUILD_SECONDS),
    "strict": _SWITCH,
    "prune_stale_overlays": _SWITCH,
    "jobs": Key(Annotated[int, msgspec.Meta(ge=1)], "a number from 1 up"),
    "max_size": Key(str | int, '"2G"', _size),
    "remote_cache": Key(str, '"a URL or a directory"', _cache),
    "remote_cache_read_only": _SWITCH,
    "signing_key": Key(TEXT, '"~/.ssh/id_ed25519"', _key_file),
    "allowed_signers": Key(TEXT, '"a/file"', _key_file),
}
