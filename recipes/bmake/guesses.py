"""Guesses: files of other ports that evaluations keep asking for, such as Python's version.

They are offered to a first run in the hope of sparing a second. Only traced probes can reach them,
and a run counts only if each one that it looked at is what the tree has.
"""

from collections import Counter
from heapq import nlargest
from typing import NamedTuple

import msgspec

from protocol.messages import NewFile
from protocol.objects import Kind, digest
from recipes.bmake.box import PLAIN_PATH, SharedFiles
from recipes.bmake.redirect import redirected

_MOST = 8


class Offer(NamedTuple):
    """The guesses that one run is given."""

    files: dict[bytes, NewFile]  # as the tree had them
    part: SharedFiles  # and as bmake gets them


NO_GUESSES = Offer({}, SharedFiles("no-guesses", {}))


class Guesses:
    """The few files that this worker's evaluations have asked for most often."""

    def __init__(self) -> None:
        self.offer = NO_GUESSES  # replaced whole, since other threads read it
        self._asked: Counter[bytes] = Counter()

    def record(self, path: bytes, file: NewFile) -> None:
        """Count a request for a file. From the second on, the file may join the offer."""
        self._asked[path] += 1
        is_news = self.offer.files.get(path) != file and self._asked[path] > 1
        if is_news and file.kind is Kind.FILE and PLAIN_PATH.fullmatch(path):
            known = self.offer.files | {path: file}
            favourites = nlargest(_MOST, known, self._asked.__getitem__)
            files = {each: known[each] for each in sorted(favourites)}
            name = digest(b"guesses", msgspec.msgpack.encode(files)).hex()[:32]
            self.offer = Offer(files, SharedFiles(name, redirected(files)))
