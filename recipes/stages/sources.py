"""`//category/port:sources`: the port's evaluation, turned into a spec for each stage."""

import os
import posixpath
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

from protocol import globs
from protocol.client import Client
from protocol.diagnostics import Code, Problem, quote, show
from protocol.labels import Label
from protocol.messages import Edits, NewFile, Output
from protocol.objects import Node, is_inside, join
from protocol.typed_files import without_marks
from recipes.bmake.evaluation import Evaluation
from recipes.bmake.masters import is_makefile
from recipes.bmake.targets import evaluate_label
from recipes.compose.composed_tree import composed, origin_of
from recipes.compose.tree import OVERLAYS, UPSTREAM
from recipes.overlay.scopes import current_branch
from recipes.stages import spec
from recipes.stages.patching import subjects_of
from recipes.work.box import Places
from recipes.work.log import missing_program

_NAMES = (
    *("DISTFILES", "PATCHFILES", "DIST_SUBDIR", "DISTINFO_FILE", "EXTRACT_ONLY", "WRKDIR"),
    *("_MASTER_SITES_ENV", "_PATCH_SITES_ENV", "_MASTER_SITE_OVERRIDE", "_MASTER_SITE_BACKUP"),
    *("EXTRACT_WRKDIR", "EXTRACT_CMD", "EXTRACT_AFTER_ARGS", "_EXTRACT_REAL_SEQ"),
    *("PATCH_WRKSRC", "PATCH_ARGS", "PATCH_DIST_ARGS", "EXTRA_PATCHES", "_PATCH_REAL_SEQ"),
    *("PATCHDIR", "DFLY_PATCHDIR", "EXTRACT_BEFORE_ARGS", "DISTDIR"),
)
# Steps of the framework that have nothing to do with the sources' text.
_IDLE = re.compile(rb"/.*|.*-(?:message|depends)|check(?:sum|-.*)|clean-wrkdir|ask-license")
_UNPACKING = {b"do-extract", b"extract-fixup-modes"}
# The framework's own way to unpack a tar or a zip, which `:extract` does as well.
_PLAIN_UNPACKING = re.compile(rb"\S*tar -xf(?: --no-same-\w+)*|\S*unzip -qo -d \S+")
_OWN_RULE = re.compile(rb"^(do-(?:extract|patch))[ \t]*:", re.MULTILINE)
_PATCH_FILE = re.compile(rb".*/patch-[^/]*")
_NAMES_A_PATCH = re.compile(rb"(?m)^[^#\n]*(?<![\w-])patch-")
_CHECKSUM = re.compile(rb"^(SHA256|SIZE) \((.*)\) = ([0-9a-fA-F]+)\s*$", re.MULTILINE)
_STRIP = re.compile(rb"(?:^|[\s:])-p ?(\d)")
_ODD_FLAG = re.compile(rb"(?:^|\s)(-[dlRF]|--(?:ignore-whitespace|reverse|directory|fuzz))")


async def describe_sources(client: Client, label: Label) -> Output:
    """Make `:sources`, which has the specs and the texts of the patches in the tree."""
    found = await evaluate_label(client, label, _NAMES)
    if isinstance(found, Output):
        return found
    port = _Port(client, label.path, found)
    series, texts = await port.patches()
    rules = await port.own_rules()
    patching = spec.Patching(series, port.in_sources("PATCH_WRKSRC"), port.doubt(rules))
    await client.load(texts.values())
    paths = {
        path
        for number, node in texts.items()
        for path in subjects_of(client.loaded(node), series[number], patching.home)
    }
    archives = list(map(port.in_distdir, port.words("EXTRACT_ONLY")))
    is_custom = b"do-extract" in rules or not port.unpacks_plainly()
    edits: Edits = {b"%b/%d" % (spec.TEXTS, number): node for number, node in texts.items()}
    edits |= {join(spec.TREE, path): file for path, file in port.files_for_steps().items()}
    distributed = [each for each in series if each.distfile]
    in_sources = [each for each in series if each.in_sources]
    edits |= spec.as_files(
        await port.fetching(),
        spec.Extracting(archives, port.in_sources("EXTRACT_WRKDIR"), is_custom),
        port.making(),
        port.preparing(is_custom or bool(in_sources)),
        patching,
        port.own_patches(patching),
        spec.Subjects(sorted(paths), distributed, patching.home, in_sources),
    )
    return Output([], edits)


class _Port:
    """An evaluated port, read for what its stages need."""

    def __init__(self, client: Client, origin: bytes, found: Evaluation) -> None:
        self._client = client
        self._origin = origin
        self._found = found
        self._values = {
            name: text.strip() for name, text in zip(_NAMES, found.values, strict=False)
        }

    def words(self, name: str) -> list[bytes]:
        return self._values[name].split()

    def in_distdir(self, file: bytes) -> bytes:
        """Return a distfile's path from the top of a distdir."""
        path = posixpath.normpath(join(self._values["DIST_SUBDIR"], file))
        if not is_inside(path):
            message = f"the distfile {quote(path)} is not inside a distdir"
            raise Problem(Code.E_FETCH_FAILED, message, "mend DISTFILES or DIST_SUBDIR")
        return path

    def in_sources(self, name: str) -> bytes:
        """Return the directory that a variable names, as a path from WRKDIR."""
        top = self._values["WRKDIR"] or b"/"
        path = posixpath.relpath(self._values[name] or top, top)
        if not is_inside(path := b"" if path == b"." else path):
            raise Problem(Code.E_EXTRACT_FAILED, f"{name} is not inside WRKDIR", f"mend {name}")
        return path

    def _in_tree(self, path: bytes) -> bytes | None:
        return self._found.in_tree(posixpath.join(self._found.portsdir, self._origin, path))

    async def fetching(self) -> spec.Fetching:
        path = self._in_tree(self._values["DISTINFO_FILE"] or b"distinfo") or b""
        node = await composed(self._client, path) if path else None
        data = await self._client.read(node) if node and node.kind.is_regular else b""
        text = without_marks(data).replace(b"\r", b"\n")
        sums = {
            (kind, name): value.decode().lower() for kind, name, value in _CHECKSUM.findall(text)
        }
        files = {}
        sites = chain(self._sites("DISTFILES", "MASTER"), self._sites("PATCHFILES", "PATCH"))
        for file, urls in sites:
            name = self.in_distdir(file)
            size = sums.get((b"SIZE", name), "")
            known = int(size) if size.isdigit() else None
            files[name] = spec.Distfile(name, urls, known, sums.get((b"SHA256", name)))
        return spec.Fetching(list(files.values()), path)

    def _sites(self, variable: str, kind: str) -> Iterator[tuple[bytes, list[str]]]:
        """Yield each file that a variable lists, with its URLs in the order to try them.

        Each word is `name[:-pN][:group,...]`, and each group has its own sites.
        """
        groups: dict[str, str] = {}
        with suppress(ValueError):
            settings = shlex.split(show(self._values[f"_{kind}_SITES_ENV"]).replace("\t", " "))
            groups = dict(setting.partition("=")[::2] for setting in settings)
        before = list(map(show, self.words("_MASTER_SITE_OVERRIDE")))
        after = list(map(show, self.words("_MASTER_SITE_BACKUP")))
        for word in self.words(variable):
            file, _, named = _STRIP.sub(b"", word).partition(b":")
            chosen = show(named).split(",") if named else ["DEFAULT"]
            sites = [s for g in chosen for s in groups.get(f"_{kind}_SITES_{g}", "").split()]
            yield file, [site + show(file) for site in dict.fromkeys([*before, *sites, *after])]

    async def patches(self) -> tuple[list[spec.SourcePatch], dict[int, Node]]:
        """Return the series of patches, and by index the texts of those in the tree."""
        series, texts = [], {}
        for word in self.words("PATCHFILES"):
            name = self.in_distdir(word.partition(b":")[0])
            strip = self._strip("PATCH_DIST_ARGS", word)
            series.append(spec.SourcePatch(show(name), strip, distfile=name))
        ours = self._own_folder()
        folders = [self._values["PATCHDIR"], self._values["DFLY_PATCHDIR"]]
        for word in filter(None, (*self.words("EXTRA_PATCHES"), *folders)):
            strip = self._strip("PATCH_ARGS", word)
            named = _STRIP.sub(b"", word)
            path = self._in_tree(named)
            found = await self._patches_at(path) if path else {}
            if not found and word not in folders:
                work = self._values["WRKDIR"] + b"/"
                inner = posixpath.normpath(named)[len(work) :] if named.startswith(work) else b""
                series.append(spec.SourcePatch(show(path or named), strip, in_sources=inner))
            for path, node in found.items():
                texts[len(series)] = node
                is_ours = path.startswith(ours + b"/")
                series.append(spec.SourcePatch(show(await self._place(path)), strip, is_ours))
        return series, texts

    def _own_folder(self) -> bytes:
        return self._in_tree(self._values["DFLY_PATCHDIR"] or b"dragonfly") or b""

    def own_patches(self, patching: spec.Patching) -> spec.OwnPatches:
        origin = origin_of(path := self._own_folder())
        folder, strip = path[len(origin) + 1 :], self._strip("PATCH_ARGS", b"")
        return spec.OwnPatches(origin, folder, patching.home, strip, patching.doubt)

    async def _patches_at(self, path: bytes) -> dict[bytes, Node]:
        node = await composed(self._client, path)
        if node is None or not node.is_tree:
            return {path: node} if node else {}
        return {
            join(path, name): entry
            for name, entry in (await self._client.tree(node.tree)).items()
            if name.startswith(b"patch-")
            and not name.endswith(spec.PASSED_OVER)
            and not entry.is_tree
        }

    async def _place(self, path: bytes) -> bytes:
        """Return the file of the overlays or of upstream that a composed file likely came from."""
        home, inner = OVERLAYS + origin_of(path), path[len(origin_of(path)) + 1 :]
        folder, _, name = inner.partition(b"/")
        choices = [join(home, inner), home + b"/newport/" + inner]
        if await self._client.listing(globs.escape(join(home, folder)) + b"/@?*"):
            branch = os.fsencode(await current_branch(self._client))
            choices.insert(0, b"/".join([home, folder, branch, name]))
        for choice in choices:
            if await self._client.listing(globs.escape(choice)):
                return choice.removeprefix(b"overlay/")
        return UPSTREAM + path

    def _strip(self, flags: str, word: bytes) -> int:
        """Return a patch's `-p` number: its own, or else the last in a variable, or else 0."""
        return int([b"0", *_STRIP.findall(self._values[flags] + b" " + word)][-1])

    def making(self) -> spec.Making:
        found, values = self._found, self._values
        read = [path.removeprefix(b"Mk/") for path in found.inputs if path.startswith(b"Mk/")]
        return spec.Making(Places(values["WRKDIR"], found.portsdir, values["DISTDIR"]), read)

    def files_for_steps(self) -> dict[bytes, NewFile]:
        """Return what bmake read outside the framework.

        The patches are left out unless a rule may read them, so that editing one runs no step.
        """
        files = self._found.files
        if any(_NAMES_A_PATCH.search(files[path].data) for path in files if is_makefile(path)):
            return files
        return {path: files[path] for path in files if not _PATCH_FILE.fullmatch(path)}

    def preparing(self, is_needed: bool) -> spec.Preparing:
        patching = [*self.words("_PATCH_REAL_SEQ"), b"do-patch"]
        steps = [*self.words("_EXTRACT_REAL_SEQ"), *patching[: patching.index(b"do-patch")]]
        steps = [step for step in steps if not _IDLE.fullmatch(step)]
        return spec.Preparing(steps if is_needed or set(steps) - _UNPACKING else [])

    def unpacks_plainly(self) -> bool:
        names = "EXTRACT_CMD", "EXTRACT_BEFORE_ARGS", "EXTRACT_AFTER_ARGS"
        command = b" ".join(word for name in names for word in self.words(name))
        return not command or bool(_PLAIN_UNPACKING.fullmatch(command))

    async def own_rules(self) -> set[bytes]:
        """Return those of `do-extract` and `do-patch` that the port or its USES may replace."""
        read = [path for path in self._found.inputs if path.startswith(b"Mk/Uses/")]
        nodes = [await composed(self._client, path) for path in read]
        texts = [await self._client.read(node) for node in nodes if node]
        texts += [
            file.data
            for path, file in self._found.files.items()
            if path.count(b"/") == 2 and b"/pkg-" not in path
        ]
        return {rule for text in texts for rule in _OWN_RULE.findall(text)}

    def doubt(self, own_rules: set[bytes]) -> str:
        """Return why the framework would not apply the patches as we do, or the empty string."""
        if b"do-patch" in own_rules:
            return "the port has a `do-patch` of its own"
        program = missing_program(self._found.ran.stderr)
        if program.startswith((b"/bin/", b"/sbin/", b"/usr/bin/")):  # DragonFly would have it
            return f"this host has no {quote(program)}, which the Makefile runs"
        odd = _ODD_FLAG.search(self._values["PATCH_ARGS"])
        return f"PATCH_ARGS has {quote(odd[1])}" if odd else ""
