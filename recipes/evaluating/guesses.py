"""Files of other ports that evaluations keep asking for, such as Python's version.

They are offered on the chance, to spare bmake a second run. Only traced looks can reach them, and a
run counts only if each one that it looked at is what the tree has.
"""

from collections import Counter
from heapq import nlargest

import msgspec

from protocol.messages import NewFile
from protocol.objects import Kind, digest
from recipes.evaluating.box import PLAIN_PATH, Shared

NO_GUESSES = Shared("no-guesses", {})
_MOST = 8


class Guesses:
    def __init__(self) -> None:
        self.folder = NO_GUESSES  # replaced whole, since other threads read it
        self._asked: Counter[bytes] = Counter()

    def note(self, path: bytes, file: NewFile) -> None:
        self._asked[path] += 1
        is_news = self.folder.files.get(path) != file and self._asked[path] > 1
        if is_news and file.kind is Kind.FILE and PLAIN_PATH.fullmatch(path):
            known = self.folder.files | {path: file}
            files = {
                each: known[each]
                for each in sorted(nlargest(_MOST, known, self._asked.__getitem__))
            }
            self.folder = Shared(
                digest(b"guesses", msgspec.msgpack.encode(files)).hex()[:32], files
            )
