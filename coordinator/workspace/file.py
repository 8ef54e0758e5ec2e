"""A workspace file and those that it includes, as one set of values."""

import os
import re
from collections.abc import Iterator

import msgspec

from coordinator import api
from coordinator.api import MAKE_PREFIX
from coordinator.workspace import recipe_tables
from coordinator.workspace.keys import KEYS, TEXT, Entry, Layer, absolute, check_config, section
from coordinator.workspace.toml import TomlTable
from protocol.diagnostics import Code, did_you_mean, has_level, quote, show
from protocol.labels import parse_branch

FORMAT = 1
DEEPEST_INCLUDE = 32

_IN_A_PROFILE = [*(name for name in KEYS if name != "default_profile"), "output", "config", "lint"]
_TOP_KEYS = [
    *KEYS,
    *("output", "config", "format", "include", "profile", "policy", "scripts", "recipe", "hook"),
    *("lint", "meta"),
]


class WorkspaceFile:
    """The checked contents of a workspace file, with those of the files that it includes.

    A file overrides those that it includes, and a later include an earlier one, key by key.
    """

    def __init__(self, path: bytes) -> None:
        self.path = path
        self.root = os.path.dirname(path)
        self.values: Layer = {}
        self.profiles: dict[str, Layer] = {}
        self._hooks: list[tuple[api.Hook, TomlTable]] = []
        self._read: set[bytes] = set()
        self._load(path, [])
        commands = {command.label for command in section(self.values, "recipe").values()}
        recipe_tables.check_hooks(self._hooks, commands)
        for number, (hook, table) in enumerate(self._hooks, 1):
            self.values[f"hook.{number}"] = Entry(hook, self._source(table, None))

    def for_requests(self) -> api.Workspace:
        """Return the part of the workspace that a request carries."""
        policy = section(self.values, "policy")
        return api.Workspace(
            self.root,
            list(section(self.values, "recipe").values()),
            [hook for hook, _ in self._hooks],
            msgspec.json.encode(policy, order="sorted") if policy else b"",
            sorted(self._read),
        )

    def _load(self, path: bytes, chain: list[bytes]) -> None:
        """Read a file and its includes. `chain` has the files that led to it.

        Each file is read once, so one that two others include adds its hooks once.
        """
        self._read.add(real := os.path.realpath(path))
        file = TomlTable.read(path, Code.E_WORKSPACE_INVALID, FORMAT, _TOP_KEYS)
        chain = [*chain, real]
        for name in file.get("include", list[TEXT], 'a list: ["other.toml"]') or ():
            self._check_include(file, included := absolute(name, file.folder), chain)
            if included not in self._read:
                self._load(included, chain)
        self._load_settings(file, self.values, "")
        profiles = file.table("profile", 'default_profile = "NAME", or a table: [profile.NAME]')
        for name in profiles.data:
            profile = profiles.table(name, "it in a table: [profile.NAME]")
            profile.only(_IN_A_PROFILE)
            self._load_settings(profile, self.profiles.setdefault(name, {}), f"profile {name}, ")
        for heading, parse in [
            ("scripts", _script),
            ("policy", recipe_tables.override),
            ("recipe", recipe_tables.command),
        ]:
            table = file.table(heading)
            for key in table.data:
                name, value = parse(table, key)
                self.values[f"{heading}.{name}"] = Entry(value, self._source(table, key))
        self._hooks += [(recipe_tables.hook(table), table) for table in file.tables("hook")]

    def _check_include(self, file: TomlTable, path: bytes, chain: list[bytes]) -> None:
        if path in chain:
            cycle = " -> ".join(map(self._shown, [*chain[chain.index(path) :], path]))
            message = f"files include each other: {cycle}"
            remedy = "remove one of these includes"
            raise file.error("include", message, remedy, Code.E_INCLUDE_CYCLE)
        if len(chain) > DEEPEST_INCLUDE:
            message = f"includes are nested deeper than the limit of {DEEPEST_INCLUDE}"
            raise file.error("include", message, "list them in one file", Code.E_INCLUDE_DEPTH)
        if not os.path.isfile(path):
            remedy = "check the path, which starts at the file that includes it"
            raise file.error("include", f"there is no file {show(path)} to include", remedy)

    def _load_settings(self, table: TomlTable, layer: Layer, prefix: str) -> None:
        """Put a table's settings in `layer`. `prefix` begins the text of each one's source."""

        def put(name: str, value: object, holder: TomlTable, key: str) -> None:
            layer[name] = Entry(value, prefix + self._source(holder, key))

        for name in (name for name in table.data if name in KEYS):
            value = table.get(name, KEYS[name].shape, KEYS[name].example)
            _refuse_variables(table, name)
            with table.blaming(name):
                put(name, KEYS[name].parse(value, table.folder), table, name)
        for name, holder, key in _leaves(table.table("config")):
            put(f"config.{name}", _config_value(holder, key, name), holder, key)
        for name, holder, key in _leaves(table.table("lint")):
            put(f"lint.{name}", _level(holder, key), holder, key)
        if isinstance(table.data.get("output"), dict):
            outputs = table.table("output")
            for key in outputs.data:
                outputs.refuse_stray(key)
                with outputs.blaming(key):
                    put(f"output.{parse_branch(key)}", _directory(outputs, key), outputs, key)
        elif "output" in table.data:
            for name in section(layer, "output"):
                del layer[f"output.{name}"]
            put("output", _directory(table, "output"), table, "output")

    def _source(self, table: TomlTable, key: str | None) -> str:
        return f"{self._shown(table.path)}:{table.line(key)}"

    def _shown(self, path: bytes) -> str:
        return show(os.path.relpath(path, self.root))


def _refuse_variables(table: TomlTable, key: str) -> None:
    """Refuse `$NAME` and its like, which would be taken for part of a directory's name."""
    text, known = str(table.data[key]), "box" if key == "sandbox_wrapper" else "target"
    if found := re.search(rf"^\$\w+|\$\{{\w+\}}|\{{(?!{known}\}})\w+\}}", text):
        remedy = "write the value itself. `~` is your home, and {target} in an output the target"
        raise table.error(key, f"`{found[0]}` is not expanded", remedy)


def _directory(table: TomlTable, key: str) -> bytes:
    _refuse_variables(table, key)
    return absolute(table.get(key, TEXT, '"a/directory"'), table.folder)


def _leaves(table: TomlTable) -> Iterator[tuple[str, TomlTable, str]]:
    """Yield each value's dotted name, its table and its key. Tables nest one level deep."""
    for key, value in table.data.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{inner}", table.table(key), inner) for inner in value)
        else:
            yield key, table, key


def _level(table: TomlTable, key: str) -> api.Level:
    if key != "all" and key not in (codes := [code.value for code in Code if has_level(code)]):
        table.refuse_stray(key)
        close = did_you_mean(key.encode(), map(str.encode, codes))
        remedy = f"{close}write `all`, or a code that begins W_LINT_, W_ORACLE_ or W_PATCH_"
        raise table.error(key, f"{quote(key.encode())} is not a code that has a level", remedy)
    level: api.Level = table.get(key, api.Level, '"off", "warning" or "error"')
    return level


def _config_value(table: TomlTable, key: str, name: str) -> str:
    if name in KEYS:
        table.refuse_stray(key)
    value = table.get(key, str | int | bool, "text in quotes, a whole number, true or false")
    if isinstance(value, bool) and name.startswith(MAKE_PREFIX):
        message = f"make would take `{str(value).lower()}` for text, and find the variable defined"
        raise table.error(key, message, 'write "yes", or leave the key out')
    text = str(value).lower() if isinstance(value, bool) else str(value)
    with table.blaming(key):
        check_config(name, text)
    return text


def _script(table: TomlTable, name: str) -> tuple[str, str]:
    if name in KEYS and "_" in name:  # `store` may well be a script
        table.refuse_stray(name)
    return name, table.get(name, TEXT, "a shell command, in quotes")
