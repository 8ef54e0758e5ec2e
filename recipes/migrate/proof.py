"""Whether bmake sees the same variables and rules in two versions of a port."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from protocol.client import Client
from protocol.diagnostics import quote, show
from recipes.bmake.evaluation import Evaluation, Files, evaluate
from recipes.makefile import Form, Makefile, evenly_spaced

# The framework sets this when it finds a Makefile.DragonFly, and it only decides how make recurs.
_ALIKE = [b"USE_SUBMAKE=yes"]
_DUMP = re.compile(rb"#\*\*\* Global Variables:\n(.*?)\n#\*\*\* ", re.DOTALL)
_ENTRY = re.compile(rb"^(\S+) *= (.*)$", re.MULTILINE)
# These variables describe the run itself, or the order in which things were read.
_INCIDENTAL = re.compile(rb"\.MAKE\.(?:P?PID|MAKEFILES)|\.ALLTARGETS|_LICENSE_ASK_DATA")
_EXPANSION = re.compile(rb"\$[{(].*[})]")


class Disproof(Exception):
    """The reason to refuse a conversion. `cause` is one of a few phrases; `detail` is free."""

    def __init__(self, cause: str, detail: str = "") -> None:
        self.cause, self.detail = cause, detail


class _Dump(NamedTuple):
    """What bmake's `-dg1` dump shows of one version of a port."""

    variables: dict[bytes, bytes]  # unexpanded
    rules: set[bytes]
    found: Evaluation


class Proof:
    """A comparison of what bmake sees in `subject` when the files of `origin` change.

    The subject is `origin` itself or a slave of it. `before` is the old version of those files.
    """

    def __init__(self, client: Client, subject: bytes, origin: bytes, before: Files) -> None:
        self._client = client
        self._subject = subject
        self._origin = origin
        self._before = before
        self._seen: dict[tuple[bytes, ...], Evaluation] = {}  # of the old version

    async def error(self) -> str:
        """Return bmake's error for the old version, or the empty string."""
        return (await self._dump(self._before, b"")).found.error

    async def makefiles(self) -> list[bytes]:
        """Return the tree's paths of the makefiles that the old version reads."""
        dump = await self._dump(self._before, b"")
        read = dump.variables.get(b".MAKE.MAKEFILES", b"").split()
        return list(filter(None, map(dump.found.in_tree, read)))

    async def require_alike(self, after: Files) -> None:
        """Raise Disproof unless bmake sees the same in `after`, in every flavor."""
        flavors, default = (await self._dump(self._before, b"")).found.values
        for flavor in [b"", *(name for name in flavors.split() if name != default)]:
            try:
                await self._compare(after, flavor)
            except Disproof as disproof:
                who = show(self._subject + b"," + flavor if flavor else self._subject)
                raise Disproof(disproof.cause, f"in {who}, {disproof.detail}") from None

    async def _compare(self, after: Files, flavor: bytes) -> None:
        versions = self._before, after
        old, new = [await self._dump(files, flavor) for files in versions]
        _require_evaluated(old.found, new.found)
        names = {n for n in (*old.variables, *new.variables) if not _INCIDENTAL.fullmatch(n)}
        if lone := names & (old.variables.keys() ^ new.variables.keys()):
            raise Disproof("a variable differs", f"{show(min(lone))} is set in only one")
        changed = sorted(name for name in names if old.variables[name] != new.variables[name])
        if changed:
            asked = [b"${%b}" % name for name in changed]
            was, now = [await self._run(files, flavor, asked) for files in versions]
            _require_evaluated(was, now)
            for name, had, has in zip(changed, was.values, now.values, strict=True):
                if evenly_spaced(had) != evenly_spaced(has):
                    change = f"was {quote(had.strip(), 200)}, and is {quote(has.strip(), 200)}"
                    raise Disproof("a variable differs", f"{show(name)} {change}")
        if lone := old.rules ^ new.rules:
            raise Disproof("a recipe differs", f"only one has the target {show(min(lone))}")
        if goals := _own_rules(old.rules, [old.found.files, new.found.files]):
            flags = [b"-N", b"-k", *goals]  # prints their commands, and runs none
            was, now = [await self._run(files, flavor, (), flags) for files in versions]
            if was.ran.stdout.split() != now.ran.stdout.split():
                raise Disproof("a recipe differs", "the commands of the port's own targets differ")

    async def _dump(self, files: Files, flavor: bytes) -> _Dump:
        found = await self._run(files, flavor, [b"${FLAVORS}", b"${FLAVOR}"], [b"-dg1"])
        dump = _DUMP.search(found.ran.trace)
        if dump is None and not found.error:
            raise OSError("this bmake does not list its variables with -dg1")
        entries = _ENTRY.findall(dump[1] if dump else b"")
        variables = {name: evenly_spaced(text) for name, text in entries}
        return _Dump(variables, set(variables.get(b".ALLTARGETS", b"").split()), found)

    async def _run(
        self, files: Files, flavor: bytes, asked: Sequence[bytes], flags: Sequence[bytes] = ()
    ) -> Evaluation:
        key = (flavor, *asked, *flags)
        if files is self._before and key in self._seen:
            return self._seen[key]
        stand_ins, flags = {self._origin: files}, [*_ALIKE, *flags]
        found = await evaluate(self._client, self._subject, flavor, asked, stand_ins, flags)
        if files is self._before:
            self._seen[key] = found
        return found


def _require_evaluated(old: Evaluation, new: Evaluation) -> None:
    if error := old.error or new.error:
        raise Disproof("bmake cannot evaluate it", error)


def _own_rules(rules: set[bytes], versions: list[Files]) -> list[bytes]:
    """Return those of the rules that a port's own makefiles define.

    The framework's rules follow from the variables, and so need no comparing.
    """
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
    return sorted(name for name in rules if is_own(name) and b"=" not in name and name[:1] != b"-")
