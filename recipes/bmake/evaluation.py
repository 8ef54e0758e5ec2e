"""Evaluating a port as if the whole composed tree were there, when only a little of it is.

bmake starts with the framework and the port. Its trace names each *probe*: a path that it looked
for. Every one becomes an input; any that the tree has and the run lacked is added, and bmake runs
again.
"""

import posixpath
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from itertools import count
from typing import NamedTuple, TypeAlias

from protocol.client import Client
from protocol.diagnostics import show
from protocol.labels import Label
from protocol.messages import NewFile
from protocol.objects import Kind, Node, within
from protocol.sandbox.config import SandboxConfig
from recipes import keys
from recipes.bmake.box import SharedFiles
from recipes.bmake.guesses import NO_GUESSES, Guesses, Offer
from recipes.bmake.masters import masters_of
from recipes.bmake.redirect import redirected
from recipes.bmake.run import MARK, MakeOrder, MakeRun, run_make
from recipes.bmake.system import system
from recipes.compose.arguments import arguments_of
from recipes.compose.composed_tree import composed, contents, origin_of
from recipes.host import no_make

Files: TypeAlias = Mapping[bytes, NewFile]

_FOLDERS = (b"Mk", b"Templates")  # nearly every port looks in these, so they are always there
_SCRIPTS = b"Mk/Scripts"  # shell commands read these, and no trace shows that
_COMPLAINT = re.compile(rb"make(?:\[\d+\])?: (?!stopped |Fatal errors|(?:.*: )?warning: )(.*)")
_NEWER_PLACE = re.compile(rb'^([^\s":]+):(\d+): ')  # an older bmake writes `"file" line 3: `
_MOST_FOLDERS = 8

_folders: dict[Node, SharedFiles] = {}
_guesses = Guesses()


class Evaluation(NamedTuple):
    """The values that bmake gave for a port, or its error, and what they depend on."""

    error: str  # bmake's first complaint, if it failed
    values: list[bytes]  # one for each expression
    files: dict[bytes, NewFile]  # the files that bmake was given, apart from the framework
    inputs: dict[bytes, bool]  # the paths of the tree that it depends on; whether each is there
    portsdir: bytes
    ran: MakeRun

    def in_tree(self, path: bytes) -> bytes | None:
        """Return a path that bmake printed from the top of the tree, or None if outside."""
        path, top = posixpath.normpath(path), self.portsdir.rstrip(b"/") + b"/"
        return path.removeprefix(top) if path.startswith(top) else None


async def evaluate(
    client: Client,
    origin: bytes,
    flavor: bytes = b"",
    expressions: Sequence[bytes] = (),
    stand_ins: Mapping[bytes, Files] | None = None,
    flags: Sequence[bytes] = (),
) -> Evaluation:
    """Expand make expressions in a composed port, passing `flags` to bmake.

    `stand_ins` are ports, by origin, to use in place of the composed ones. Raises a Problem, which
    must not be cached, if no result can be had: when bmake is missing or passes a limit, for
    example.
    """
    if await client.config_get(keys.MAKE) is None:
        raise no_make()
    make_conf = await client.config_get(keys.MAKE_CONF) or "{}"
    sandbox = SandboxConfig.decode(await client.config_get(keys.SANDBOX))
    platform = system(arguments_of(client).overrides, make_conf)
    arguments = [*flags, b"FLAVOR=" + flavor] if flavor else [*flags]
    arguments += [word for text in expressions for word in (b"-V", MARK + text + b"${:U}")]
    tree = _Tree(client, stand_ins or {})
    await tree.open(origin)
    if origin + b"/Makefile" not in tree.files:
        return Evaluation("it has no Makefile", [], {}, {}, b"", MakeRun(1, b"", b"", b"", [], []))

    def run(files: Files, guessing: bool) -> tuple[Offer, MakeRun]:
        offer = _guesses.offer if guessing else NO_GUESSES  # read in the thread, to be the newest
        given = tree.folders, redirected(files), offer.part
        return offer, run_make(client, MakeOrder(platform, sandbox, origin, arguments, *given))

    for attempt in count():
        client.tally(keys.EVALUATED)
        given = dict(tree.files)
        offer, ran = await client.in_thread(partial(run, given, guessing=attempt == 0))
        await tree.add([path for probe in ran.probes for path in _wanted(probe)])
        had_all = tree.files == given
        await tree.add([path for probe in ran.guessed for path in _wanted(probe)])
        guessed = {path: offer.files.get(path) for path in ran.guessed}
        if had_all and tree.files == {**given, **guessed}:
            break
    values = [value.removesuffix(b"\n") for value in ran.stdout.split(MARK)[1:]]
    error = _first_error(ran)
    if error and sandbox and b"Permission denied" in ran.stderr:
        error += " (the sandbox denied it something: it can use only what is in the ports tree)"
    if not error and len(values) != len(expressions):
        error = "it printed other values than were asked"
    inputs = dict(sorted(tree.known.items()))
    return Evaluation(error, values, tree.files, inputs, platform.portsdir, ran)


class _Tree:
    """As much of the composed tree as has been asked for."""

    def __init__(self, client: Client, stand_ins: Mapping[bytes, Files]) -> None:
        self.files: dict[bytes, NewFile] = {}
        self.folders: dict[bytes, SharedFiles] = {}
        self._client = client
        self._stand_ins = stand_ins
        self.known: dict[bytes, bool] = {}  # each path asked for, and whether it is there

    async def open(self, origin: bytes) -> None:
        """Add what a first run needs: the framework, the port, and its masters."""
        for name in _FOLDERS:
            if node := await self._client.peek(Label(name)):
                self.folders[name] = await _folder(self._client, node)
        await self.add([_SCRIPTS, origin])
        if makefile := self.files.get(origin + b"/Makefile"):
            await self.add([master.origin for master in masters_of(origin, makefile.data)])

    def knows(self, path: bytes) -> bool:
        """Return whether this path, or a folder above it, has been asked for."""
        while path and path not in self.known:
            path = path.rpartition(b"/")[0]
        return bool(path)

    async def add(self, paths: list[bytes]) -> None:
        """Fetch these paths and whatever their symlinks lead to, and record them as inputs."""
        used: dict[bytes, list[bytes]] = defaultdict(list)
        unread = sorted(set(paths))
        for path in (path for path in unread if not self.knows(path)):  # the loop adds to `unread`
            top, _, inner = path.partition(b"/")
            found: Files = {}
            if top not in _FOLDERS:
                found = await self._fetch(path)
                self.known[path] = bool(found)
                self.files |= found
                if path in found and b"/" in inner:
                    _guesses.record(path, found[path])
            else:
                used[top].append(inner)
                file = self.folders[top].files.get(inner) if top in self.folders else None
                self.known[path] = file is not None or path == _SCRIPTS
                found = {path: file} if file else {}
            for link in (link for link in found if found[link].kind is Kind.SYMLINK):
                unread += _wanted(posixpath.join(posixpath.dirname(link), found[link].data))
        for top, inners in used.items():
            self._client.used(Label(top), inners)

    async def _fetch(self, path: bytes) -> dict[bytes, NewFile]:
        if (files := self._stand_ins.get(origin := origin_of(path))) is not None:
            placed = ((origin + b"/" + inner, file) for inner, file in files.items())
            return {inner: file for inner, file in placed if within(inner, path)}
        return await contents(self._client, path, await composed(self._client, path))


async def _folder(client: Client, node: Node) -> SharedFiles:
    """Return a framework folder's files as bmake gets them. The last few are cached."""
    if (folder := _folders.get(node)) is None:
        files = redirected(await contents(client, b"", node))
        folder = _folders[node] = SharedFiles(node.id.hex()[:32], files)
        for old in list(_folders)[:-_MOST_FOLDERS]:
            del _folders[old]
    return folder


@lru_cache(maxsize=2000)  # most are the framework's, and the same for every port
def _wanted(probe: bytes) -> list[bytes]:
    """Return the paths of the tree to fetch for a probe.

    A port whose Makefile is sought is a master, and one that a path passes through may be, so those
    are fetched whole.
    """
    steps = probe.split(b"/")
    ways = [b"/".join(steps[:at]) for at, step in enumerate(steps) if step == b".."]
    paths = [way for way in map(posixpath.normpath, ways) if b"/" in way and way[:3] != b"../"]
    path = posixpath.normpath(probe)
    if path.count(b"/") == 2 and path.endswith(b"/Makefile"):
        return [*paths, origin_of(path)]
    return paths if path.startswith((b".", b"/")) else [*paths, path]


def _first_error(ran: MakeRun) -> str:
    """Return bmake's first complaint as one line, or the empty string if it succeeded."""
    if not ran.status:
        return ""
    found = _COMPLAINT.search(ran.stderr)
    complaint = found[1] if found else ran.stderr.strip().partition(b"\n")[0]
    complaint = _NEWER_PLACE.sub(rb'"\1" line \2: ', complaint)
    return show(b" ".join(complaint.split()))[:400] or f"it ended with status {ran.status}"
