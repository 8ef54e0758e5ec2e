"""The pushes that a remote holds, and how they depend on each other.

A push leaves out the rows that earlier pushes, its *bases*, have sent. Its traces may therefore
name content that only a base holds, and it is of no use without all of them.
"""

from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import Protocol

from store.remote import packs
from store.remote.packs import Damaged, PushIndex
from store.remote.pipeline import ahead
from store.remote.places import Place

_LONGEST_SIGNATURE = 1 << 16


class Trust(Protocol):
    """How the names of pushes are signed, and whose signatures count."""

    def sign(self, name: bytes) -> bytes: ...
    def accepts(self, name: bytes, signature: bytes) -> bool: ...
    def signer(self, name: bytes, signature: bytes) -> bytes: ...


class Pushes:
    """A listing of the remote, with the index of each push whose name `wanted` accepts.

    With a `trust`, a push that it does not accept is never read, and is only named in `untrusted`.
    """

    def __init__(
        self,
        place: Place,
        trust: Trust | None = None,
        wanted: Callable[[str], bool] = lambda name: True,
    ) -> None:
        self._files = place.names()
        names = [name for name in sorted(self._files) if packs.is_index(name) and wanted(name)]
        self.signatures = {name: _signature(place, trust, name) for name in names if trust}
        self.untrusted = [name for name, signature in self.signatures.items() if not signature]
        names = [name for name in names if name not in self.untrusted]
        read = dict(zip(names, ahead(names, lambda name: _index(place, name)), strict=True))
        readable = {name: index for name, index in read.items() if index}
        self.indexes = dict(sorted(readable.items(), key=lambda row: row[1].time))  # oldest first
        self.unreadable = read.keys() - readable.keys()
        if self.unreadable:  # one that another push has just deleted is not damaged
            self.unreadable &= place.names()

    def bases(self, name: str) -> list[str]:
        """Return the names of a push's bases.

        Release 0.1.0 did not record them, so its pushes count as built on all older ones.
        """
        if (recorded := self.indexes[name].bases) is not None:
            return recorded
        names = list(self.indexes)
        return names[: names.index(name)]

    def whole(self, damaged: Callable[[str], bool]) -> dict[str, PushIndex]:
        """Return the pushes that have all their packs, and whose bases are whole too.

        An unreadable index may have been the only record that some results are invalid, so while
        there is one, no push counts as whole.
        """
        whole: dict[str, PushIndex] = {}
        for name, index in () if self.unreadable else self.indexes.items():
            complete = self._files.issuperset(index.packs) and not damaged(name)
            if complete and all(base in whole for base in self.bases(name)):
                whole[name] = index
        return whole

    def files_to_delete(self, kept: Collection[str], sent: Iterable[str]) -> list[str]:
        """Return the files of all pushes but those kept, in an order that is safe to interrupt."""
        used = {*sent, *(pack for name in kept for pack in self.indexes[name].packs)}
        dropped = [name for name in reversed(self.indexes) if name not in kept]
        files = [file for name in dropped for file in (name, *self.indexes[name].packs)]
        signatures = self._files.intersection(map(packs.signature_of, [*dropped, *self.unreadable]))
        return [file for file in (*files, *self.unreadable, *signatures) if file not in used]


def _signature(place: Place, trust: Trust, name: str) -> bytes:
    """Return a push's signature, or nothing if it has none that counts."""
    signature = place.get(packs.signature_of(name), _LONGEST_SIGNATURE)
    return signature if signature and trust.accepts(name.encode(), signature) else b""


def _index(place: Place, name: str) -> PushIndex | None:
    with suppress(Damaged):
        index: PushIndex = packs.unseal(name, place.get(name, packs.LARGEST), PushIndex)
        return index
    return None
