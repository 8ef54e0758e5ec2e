"""Folders with a subfolder for each branch: payload, diffs and replacements.

A file in a subfolder such as `@2025Q2` or `@any` is *scoped*, and any other is *flat*.
"""

from collections.abc import Iterable, Iterator

from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, diagnose, quote, show
from protocol.labels import is_branch, spell_branch
from protocol.objects import within
from recipes import keys
from recipes.overlay.ir import ANY


async def current_branch(client: Client) -> str:
    """Return the branch that is being built.

    Ask only if something is scoped, since a recipe that asks is not shared between branches.
    """
    return await client.config_get(keys.BRANCH) or ""


class ScopedFolder:
    """The files below one folder, by scope.

    Each mapping is from a file's path inside its scope to its full path.
    """

    def __init__(self, folder: bytes, paths: Iterable[bytes]) -> None:
        self._prefix = folder + b"/"
        self._not_folders: list[bytes] = []
        self.flat: dict[bytes, bytes] = {}
        self.scoped: dict[str, dict[bytes, bytes]] = {}
        for path in sorted(path for path in paths if within(path, folder)):
            inside = path[len(self._prefix) :]
            scope, _, rest = inside.partition(b"/")
            if rest and scope.startswith(b"@"):
                self.scoped.setdefault(show(scope), {})[rest] = path
            elif not inside or show(inside) == ANY or is_branch(show(inside)):
                self._not_folders.append(path)
            else:
                self.flat[inside] = path

    @property
    def branches(self) -> set[str]:
        """The branches that have a subfolder of their own."""
        return self.scoped.keys() - {ANY}

    def of(self, scope: str) -> dict[bytes, bytes]:
        """Return the files of one scope."""
        return self.scoped.get(scope, {})

    def errors(self, home: bytes, allows_any: bool = True) -> Iterator[Diagnostic]:
        """Yield an error for each scope that is misnamed, and each folder that is not a directory.

        `home` is where the paths start, from the overlay root.
        """
        for path in self._not_folders:
            yield diagnose(
                Code.E_COMPOSE_INVALID_OVERLAY_FILE,
                f"{quote(path)} is a symlink or a file, and symlinks are never followed",
                "put a directory in its place",
            ).at(show(home + b"/" + path))
        for scope in sorted(self.branches if allows_any else self.scoped):
            if not is_branch(scope):
                meant = ANY if allows_any and scope.lower() == ANY else spell_branch(scope)
                shared = self._prefix + ANY.encode() if allows_any else self._prefix
                general = f"@main or a quarter such as @2025Q2; files for all go in {show(shared)}"
                yield diagnose(
                    Code.E_COMPOSE_INVALID_TARGET_SCOPE,
                    f"the folder `{scope}` names no target",
                    f"rename it to {meant or general}",
                ).at(show(home + b"/" + self._prefix) + scope)
