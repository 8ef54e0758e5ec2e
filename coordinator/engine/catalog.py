"""Which recipe makes each target in one request, and the ids that traces know recipes by."""

import errno
import os
import re
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import msgspec

from coordinator.api import Command
from protocol.labels import Label
from protocol.limits import Advice
from protocol.objects import digest
from store.generations import Generations
from store.traces import Input, Reads, Rows, record_key

# A built-in recipe's row is this, `:` and its family, then perhaps `-` and a digest of its
# arguments, then perhaps `#` and the generation of its target.
BUILT_IN = b"built-in"
_OF_A_TARGET = b"target "  # it begins the name of such a generation
# Every deep trace that covers other targets has this row, since the settings choose their recipes.
SETTINGS = Input(Reads.RECIPE, b"settings")
NEVER = b"never"  # the fingerprint that a trace has for `UNCACHED`; no recipe has this id

PYTHON = b"python3"  # for a recipe, this name means the interpreter that runs dports
SEARCH_PATH = "/usr/local/bin:/usr/local/sbin:/usr/bin:/usr/sbin:/bin:/sbin"


class Recipe(NamedTuple):
    """What makes a target: a user's command, or else the built-in code with these arguments.

    `row` is the input under which a trace keeps the recipe's id.
    """

    row: Input
    arguments: bytes = b""
    command: Command | None = None


class Executable(NamedTuple):
    """The program of a user's recipe: where it was found, and its bytes."""

    path: bytes
    data: bytes


class Catalog:
    """The recipes of one request, and their ids.

    `code` has the id of each family of built-in recipes, and `family` gives a target's. `launcher`
    is part of each command's id. `arguments` gives a target's arguments for the built-in recipes,
    and `settings` must differ whenever those would. Targets of one `group` share a generation.
    """

    def __init__(
        self,
        code: Mapping[bytes, bytes],
        generations: Generations,
        commands: Sequence[Command] = (),
        arguments: Callable[[Label], bytes] = lambda label: b"",
        settings: bytes = b"",
        launcher: bytes = b"",
        family: Callable[[Label], bytes] = lambda label: b"",
        group: Callable[[Label], bytes] = record_key,
    ) -> None:
        self.advice = Advice()  # it goes to the built-in recipes, and is no part of their id
        self.commands = {command.label: command for command in commands}
        self._generations = generations
        self._arguments = arguments
        self._launcher = launcher
        self._built_in = cache(_built_in)
        self._executables: dict[bytes, Executable] = {}
        self._by_name = {row_of(command).name: command for command in commands}
        self._family = family
        self._group = group
        self._of_targets = generations.starting(_OF_A_TARGET)
        # A target's new generation voids the deep traces above it, as a new hook would.
        settings += b"".join(self._of_targets.values())
        self._ids = {SETTINGS.name: digest(b"settings", settings) if settings else b""}
        for name, each in code.items():
            self._ids[BUILT_IN + b":" + name] = each + generations.of(BUILT_IN + b":" + name)

    def recipe_of(self, label: Label) -> Recipe:
        if self.commands and (command := self.commands.get(label.on(""))):
            return Recipe(row_of(command), command=command)
        generation = self._of_targets.get(self._key_of(label), b"") if self._of_targets else b""
        return self._built_in(self._family(label), self._arguments(label), generation)

    def fingerprint(self, name: bytes) -> bytes:
        """Return the id of the recipe that traces know as `name`, or b"" if there is none."""
        if (known := self._ids.get(name)) is None:
            known = self._ids[name] = self._identify(name)
        return known

    def invalidate(self, rows: Rows, only: Label | None = None) -> None:
        """Void all that was made by the recipe that has these rows, or by its hooks if it has any.

        A request that has already used the recipe's id goes on with the old one. With `only`, a
        built-in recipe loses just the results of that target's group, and `rows` are made
        those of its first new one.
        """
        names = [leaf.name for leaf in rows if leaf.reads is Reads.RECIPE]
        hooks = [name for name in names if name in self._by_name]
        if only and not hooks:
            self._of_targets[self._key_of(only)] = self._generations.advance(self._key_of(only))
            row = self.recipe_of(only).row
            rows[row] = self.fingerprint(row.name)
            return
        for name in hooks or [_family_in(name) for name in names if name.startswith(BUILT_IN)]:
            self._generations.advance(name)

    def executable(self, command: Command) -> Executable:
        """Return a command's program, or raise OSError.

        It is read only once, so the bytes that run are those that the id covers.
        """
        program = command.program
        if program not in self._executables:
            path = _locate(program)
            if path is None or not os.path.isfile(path):
                raise OSError(errno.ENOENT, "there is no such file")
            if not os.access(path, os.X_OK):
                raise OSError(errno.EACCES, "it is not executable")
            with open(path, "rb") as file:
                self._executables[program] = Executable(path, file.read())
        return self._executables[program]

    def _key_of(self, label: Label) -> bytes:
        return _OF_A_TARGET + digest(b"target", self._group(label))

    def _identify(self, name: bytes) -> bytes:
        if name.startswith(BUILT_IN):
            return self._ids.get(_family_in(name), b"")
        if (command := self._by_name.get(name)) is None:
            return b""
        try:
            data = self.executable(command).data
        except OSError:
            return b""
        program = os.path.basename(command.program)
        grants = command.reads, command.network
        parts = self._launcher, data, program, command.arguments, command.no_cache, grants
        return digest(b"recipe", msgspec.msgpack.encode(parts)) + self._generations.of(name)


def row_of(command: Command) -> Input:
    """Return the input under which a trace keeps the id of a user's recipe."""
    return Input(Reads.RECIPE, str(command.label).encode())


def _locate(program: bytes) -> bytes | None:
    if program == PYTHON:
        return os.fsencode(sys.executable)
    return program if b"/" in program else shutil.which(program, path=SEARCH_PATH)


def _built_in(family: bytes, arguments: bytes, generation: bytes) -> Recipe:
    name = BUILT_IN + b":" + family
    if arguments:
        name += b"-" + digest(b"arguments", arguments).hex()[:32].encode()
    if generation:
        name += b"#" + generation.hex().encode()
    return Recipe(Input(Reads.RECIPE, name), arguments)


def _family_in(name: bytes) -> bytes:
    """Return the part of a built-in recipe's row that names its family."""
    return BUILT_IN + re.split(b"[-#]", name.removeprefix(BUILT_IN))[0]
