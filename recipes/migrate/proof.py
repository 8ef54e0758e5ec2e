"""Whether bmake sees the same variables and recipes in two versions of a port."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from protocol.client import Client
from protocol.diagnostics import quote, show
from protocol.messages import NewFile
from recipes.bmake.evaluation import Evaluation, Files, evaluate
from recipes.makefile import Form, Makefile, fold

# The framework sets this when it finds a Makefile.DragonFly, and it only decides how make recurs.
_ALIKE = [b"USE_SUBMAKE=yes"]
_DUMP = re.compile(rb"#\*\*\* Global Variables:\n(.*?)\n#\*\*\* ", re.DOTALL)
_ENTRY = re.compile(rb"^(\S+) *= (.*)$", re.MULTILINE)
# They tell of the run itself, or of the order in which things were read.
_INCIDENTAL = re.compile(rb"\.MAKE\.(?:P?PID|MAKEFILES)|\.ALLTARGETS|_LICENSE_ASK_DATA")
_EXPANSION = re.compile(rb"\$[{(].*[})]")


class Disproof(Exception):
    def __init__(self, cause: str, detail: str = "") -> None:
        self.cause, self.detail = cause, detail


class _Sight(NamedTuple):
    variables: dict[bytes, bytes]  # unexpanded
    targets: set[bytes]
    found: Evaluation


class Proof:
    """Of one port, which is `origin` itself or a slave of it."""

    def __init__(self, client: Client, subject: bytes, origin: bytes, before: Files) -> None:
        self._client = client
        self._subject = subject
        self._origin = origin
        self._before = before
        self._seen: dict[tuple[bytes, ...], Evaluation] = {}  # of the old version

    async def fault(self) -> str:
        return (await self._look(self._before, b"")).found.fault

    async def makefiles(self) -> list[bytes]:
        """The paths of those that the old version reads."""
        sight = await self._look(self._before, b"")
        read = sight.variables.get(b".MAKE.MAKEFILES", b"").split()
        return list(filter(None, map(sight.found.in_tree, read)))

    async def require_alike(self, after: Files) -> None:
        flavors, default = (await self._look(self._before, b"")).found.values
        for flavor in [b"", *(name for name in flavors.split() if name != default)]:
            try:
                await self._compare(after, flavor)
            except Disproof as disproof:
                who = show(self._subject + b"," * bool(flavor) + flavor)
                raise Disproof(disproof.cause, f"in {who}, {disproof.detail}") from None

    async def _compare(self, after: Files, flavor: bytes) -> None:
        old, new = await self._look(self._before, flavor), await self._look(after, flavor)
        if old.found.fault or new.found.fault:
            raise Disproof("bmake cannot evaluate it", old.found.fault or new.found.fault)
        if lone := {
            n for n in old.variables.keys() ^ new.variables.keys() if not _INCIDENTAL.fullmatch(n)
        }:
            raise Disproof("a variable differs", f"{show(min(lone))} is set in only one")
        names = sorted(
            name
            for name, text in old.variables.items()
            if not _INCIDENTAL.fullmatch(name) and text != new.variables[name]
        )
        if names:
            asked = [b"${%b}" % name for name in names]
            was, now = [await self._run(files, flavor, asked) for files in (self._before, after)]
            if was.fault or now.fault:
                raise Disproof("bmake cannot evaluate it", was.fault or now.fault)
            for name, had, has in zip(names, was.values, now.values, strict=True):
                if had.split() != has.split():
                    detail = (
                        f"{show(name)} was {quote(fold(had), 200)}, and is {quote(fold(has), 200)}"
                    )
                    raise Disproof("a variable differs", detail)
        if lone := old.targets ^ new.targets:
            raise Disproof("a recipe differs", f"only one has the target {show(min(lone))}")
        if goals := _own_targets(old.targets, [old.found.files, new.found.files]):
            flags = [b"-N", b"-k", *goals]  # prints their commands, and runs none
            was, now = [
                await self._run(files, flavor, (), flags) for files in (self._before, after)
            ]
            if was.ran.stdout.split() != now.ran.stdout.split():
                raise Disproof("a recipe differs", "the commands of the port's own targets differ")

    async def _look(self, files: Files, flavor: bytes) -> _Sight:
        found = await self._run(files, flavor, [b"${FLAVORS}", b"${FLAVOR}"], [b"-dg1"])
        dump = _DUMP.search(found.ran.trace)
        if dump is None and not found.fault:
            raise OSError("this bmake does not list its variables with -dg1")
        variables = {name: fold(text) for name, text in _ENTRY.findall(dump[1] if dump else b"")}
        return _Sight(variables, set(variables.get(b".ALLTARGETS", b"").split()), found)

    async def _run(
        self, files: Files, flavor: bytes, asked: Sequence[bytes], flags: Sequence[bytes] = ()
    ) -> Evaluation:
        key = (flavor, *asked, *flags)
        if files is self._before and key in self._seen:
            return self._seen[key]
        stand_ins = {self._origin: files}
        found = await evaluate(
            self._client, self._subject, flavor, asked, stand_ins, [*_ALIKE, *flags]
        )
        if files is self._before:
            self._seen[key] = found
        return found


def _own_targets(targets: set[bytes], versions: list[Mapping[bytes, NewFile]]) -> list[bytes]:
    """Those that a port's files give a rule. The framework's own follow from the variables."""
    patterns = {
        b".*".join(map(re.escape, _EXPANSION.split(name)))
        for files in versions
        for path, file in files.items()
        if path.count(b"/") == 2 and b"/Makefile" in path
        for line in Makefile(file.data).lines
        if line.form is Form.RULE
        for name in line.name.split()
    }
    is_own = re.compile(b"|".join(patterns - {b".*"})).fullmatch
    return sorted(
        name for name in targets if is_own(name) and b"=" not in name and name[:1] != b"-"
    )
