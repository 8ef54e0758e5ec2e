"""The outputs of evaluations, for the recipes and the commands that read them."""

import posixpath
import re
from collections.abc import Iterable
from typing import NamedTuple

import msgspec

from protocol.diagnostics import show
from protocol.labels import Label
from recipes.keys import DEPENDENCY_KINDS

RESULT, DESCRIPTIONS = b"variables.json", b".descriptions"

# The variables that `dports show` prints by default.
USUAL = (
    *("PKGNAME", "PKGBASE", "PKGORIGIN", "PKGVERSION", "PORTNAME", "PORTVERSION", "PORTREVISION"),
    *("PORTEPOCH", "DISTVERSION", "FLAVORS", "FLAVOR", "CATEGORIES", "COMMENT", "MAINTAINER"),
    *("WWW", "LICENSE", "PREFIX", "DESCR", "MASTERDIR", "USES", "OPTIONS_DEFAULT", "PORT_OPTIONS"),
    *("IGNORE", "BROKEN", "DEPRECATED"),
    *(f"{kind.upper()}_DEPENDS" for kind in DEPENDENCY_KINDS),
)
# The variables that `:eval` stores.
KEPT = (*USUAL, "_DESCR", *(f"{kind.upper()}_DEPENDS_ALL" for kind in DEPENDENCY_KINDS))

_SUBPACKAGE = re.compile(r"~[^/@]*(?=[^/]*$)")  # a tilde before a slash is part of the path


class Port(NamedTuple):
    """An origin and a flavor. An empty flavor stands for the default one."""

    origin: str
    flavor: str = ""

    def __str__(self) -> str:
        return f"{self.origin},{self.flavor}" if self.flavor else self.origin


class Variables(msgspec.Struct):
    """The content of `variables.json`: a port's values, and the paths that they depend on."""

    values: dict[str, str]
    inputs: list[str]  # the paths of the tree that were read
    missed: list[str]  # and that were looked for in vain
    portsdir: str

    def dependencies(self, kind: str) -> list[Port]:
        """Return the ports that this one or any of its subpackages needs.

        A framework from before 2024 has no `_ALL` variables.
        """
        name = f"{kind.upper()}_DEPENDS"
        return needed_by(f"{self.values[name]} {self.values[f'{name}_ALL']}".split(), self.portsdir)


def needed_by(words: Iterable[str], portsdir: str) -> list[Port]:
    """Return, sorted, the ports that the words of a `*_DEPENDS` variable name.

    Each word has the form `what:origin[@flavor][~subpackage][:target]`. A subpackage is built with
    its port, and so stands for it.
    """
    ports = set()
    for word in words:
        place, _, flavor = _SUBPACKAGE.sub("", [*word.split(":"), ""][1]).partition("@")
        if place:
            ports.add(Port(posixpath.normpath(place).removeprefix(f"{portsdir}/"), flavor))
    return sorted(ports)


class Package(msgspec.Struct, array_like=True, gc=False):
    """One package: a port, or one flavor of it."""

    origin: str
    flavor: str
    is_default: bool
    name: str
    head: str  # its INDEX line, from the directory to the categories
    www: str
    needs: list[str]  # for each kind of dependency, the ports with blanks between them


class Description(Package):
    """A package, and what its evaluation depends on. Each can also be read as a mere `Package`."""

    inputs: list[str]  # the paths that it read, outside its own directory
    missed: list[str]


decode_variables = msgspec.json.Decoder(Variables).decode
decode_packages = msgspec.msgpack.Decoder(list[Package]).decode
decode_descriptions = msgspec.msgpack.Decoder(list[Description]).decode


def describe(label: Label, found: Variables, is_default: bool) -> Description:
    """Make a package's description from the variables of its `:eval`."""
    origin, values = label.path.decode(errors="backslashreplace"), found.values
    fields = [f"{found.portsdir}/{origin}", values["PREFIX"], values["COMMENT"]]
    fields += [values["_DESCR"] or values["DESCR"], values["MAINTAINER"], values["CATEGORIES"]]
    return Description(
        origin,
        label.flavor,
        is_default,
        _field(values["PKGNAME"]).replace(" ", "\\x20"),  # blanks part the names in a list
        "|".join(map(_field, fields)),
        _field("".join(values["WWW"].split()[:1])),
        [" ".join(map(str, found.dependencies(kind))) for kind in DEPENDENCY_KINDS],
        [path for path in found.inputs if path != origin],
        found.missed,
    )


def _field(text: str) -> str:
    """Escape text for INDEX, whose fields end at a bar and whose rows end at a newline."""
    return show(text).replace("|", "\\x7c")
