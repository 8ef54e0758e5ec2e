"""Which ports a change reaches, as far as the text of the composed makefiles tells."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from coordinator.app.session import Session
from protocol import globs
from protocol.objects import Kind, Node
from recipes.bmake import (
    Reference,
    included_names,
    is_makefile,
    linked,
    reach,
    references,
    relatives,
)
from recipes.compose import origin_of, ports_among


class Readers:
    """An index of which ports may read which other ports' files, in one composed tree."""

    def __init__(self, session: Session, tree: Node | None) -> None:
        self._trees, self._tree = session.store.trees, tree
        self._content = session.content
        self.texts: dict[bytes, list[bytes]] = defaultdict(list)  # by origin
        self._shared: set[Reference] = set()
        self._users: dict[Reference, set[bytes]] = defaultdict(set)
        folders = self._trees.walk(tree.tree, b"") if tree else ()
        files: dict[bytes, Node] = {}
        for folder, _, entries in folders:
            if folder:
                files |= {folder + name: node for name, node in entries.items() if not node.is_tree}
        self._read_texts(files)
        for origin in self.texts:
            for text in self._texts_read_by(origin):
                for reference in references(origin, text):
                    self._users[reference].add(origin)
        self._by_origin: dict[bytes, list[Reference]] = defaultdict(list)
        for reference in self._users:
            self._by_origin[b"" if b"*" in reference.origin else reference.origin].append(reference)

    def of(self, changed: Collection[bytes]) -> tuple[set[bytes], bool]:
        """Return the ports that these paths reach, and whether the framework may read any of it.

        An origin among them stands for every path in that port, present or absent.
        """
        inside: dict[bytes, list[bytes]] = defaultdict(list)
        for path in changed:
            inside[origin_of(path)].append(path[len(origin_of(path)) + 1 :])
        reached: set[bytes] = set()
        unread, is_shared = list(inside.items()), False
        for origin, paths in unread:  # the loop appends to this list
            is_shared = is_shared or any(_refers_to(ref, origin, paths) for ref in self._shared)
            exact = self._by_origin.get(globs.escape(origin), [])
            vague = [each for each in self._by_origin[b""] if _refers_to(each, origin, paths)]
            for user in {user for each in (*exact, *vague) for user in self._users[each]} - reached:
                reached.add(user)
                unread.append((user, self._makefiles(user)))
        return reached, is_shared

    def _read_texts(self, files: dict[bytes, Node]) -> None:
        """Read the symlinks, the makefiles, and the files of any name that a makefile includes."""
        wanted = [p for p, node in files.items() if node.kind is Kind.SYMLINK or is_makefile(p)]
        while wanted:
            nodes = [files.pop(path) for path in wanted]
            texts = self._content.read([node.blob for node in nodes])
            names: set[bytes] = set()
            for path, node, text in zip(wanted, nodes, texts, strict=True):
                self._add_file(path, node.kind is Kind.SYMLINK, text)
                names |= included_names(text)
            names = {name for name in names if not is_makefile(name)}
            wanted = [path for path in files if path.rpartition(b"/")[2] in names] if names else []

    def _add_file(self, path: bytes, is_link: bool, text: bytes) -> None:
        if not (path.count(b"/") > 1 and ports_among([path])):
            # The framework mentions countless ports, but reads only the few files that it names.
            found = linked(path, text) if is_link else references(b"any/port", text)
            self._shared |= {each for each in found if each.inside.strip(b"*/")}
        elif is_link:
            for reference in linked(path, text):
                self._users[reference].add(origin_of(path))
        else:
            self.texts[origin_of(path)].append(text)

    def _texts_read_by(self, origin: bytes) -> list[bytes]:
        """Return the makefiles of a port, and those of its masters in other categories.

        A master's relative paths start at its slave, so they mean something else for such a port.
        """

        def masters(slave: bytes) -> Iterable[bytes]:
            texts = (text for text in self.texts.get(slave, ()) if b"/Makefile" in text)
            return [each.origin for text in texts for each in relatives(slave, text)]

        category = origin.partition(b"/")[0] + b"/"
        others = [each for each in reach([origin], masters) if not each.startswith(category)]
        return [text for each in (origin, *others) for text in self.texts.get(each, ())]

    def _makefiles(self, origin: bytes) -> list[bytes]:
        files = self._trees.diff(None, self._trees.lookup(self._tree, origin))
        return [file.path for file in files if is_makefile(file.path)]


def _refers_to(reference: Reference, origin: bytes, paths: list[bytes]) -> bool:
    """Return whether the reference may name one of these paths in the port `origin`."""
    if not globs.matcher(reference.origin).fullmatch(origin):
        return False
    fits = globs.matcher(reference.inside).fullmatch
    folders = (path.rpartition(b"/")[0] for path in paths)
    return not reference.inside or b"" in paths or any(map(fits, (*paths, *folders)))
