"""Whether lines that a step would remove, and that are not there, live on in another form.

Their absence alone shows nothing: upstream may have reworded them, or moved them. So they are
looked for by their words, among the *fresh* lines: those not known to have been there before.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from protocol.diagnostics import quote
from recipes.bmake.masters import is_makefile
from recipes.makefile import Form, Makefile, split_value
from recipes.patch.align import is_distinctive
from recipes.patch.search import folded
from recipes.repair.loaded import Files

_WORD = re.compile(rb"\w[\w./+-]*\w")
# A flag and the variable that stands for it differ in these: `--with-x` is `X_CONFIGURE_WITH=x`.
_PREFIX = re.compile(rb"(?<![\w-])(?:-[DIlL](?=\w{3})|--(?:enable|disable|with|without)-|USE_)")
_COMMON_WORDS = {b"yes", b"no", b"on", b"off", b"if", b"else", b"endif", b"for", b"endfor"}
_REFERENCE = re.compile(rb"\$\{\w+\}|%%\w+%%|^@\w+")
_ASSIGNMENT = re.compile(rb" *([\w${}.+-]+?)\s*[+?:!]?=")
_HOLDS_PROSE = re.compile(rb"^(?:BROKEN|IGNORE|FORBIDDEN|DEPRECATED|COMMENT)|_DESC$")
_QUOTED_INCLUDE = re.compile(rb'(?m)^\.\s*[-s]?include\s*"([^"]*)')
_OWN_FILE = re.compile(rb"(?:\$\{(?:\.CURDIR|\.PARSEDIR|FILESDIR)\}/)?(?!.*\.\.)\w[\w./+-]*")
_MOST_LINES_OF_A_RARE_WORD = 3


class Removal(NamedTuple):
    """A change to a file that adds no word: the `old` lines go, or are shortened to the `new`."""

    path: bytes
    old: tuple[bytes, ...]
    new: tuple[bytes, ...] = ()

    @property
    def adds_no_word(self) -> bool:
        return _words(b"".join(self.new)) <= _words(b"".join(self.old))

    def subjects(self) -> Iterator[set[bytes]]:
        """Yield the words that each line is about, less those that stay."""
        staying = _words(b"".join(self.new))
        for line in self.old:
            if words := _subject(line, is_makefile(self.path)) - staying:
                yield words

    def phrases(self) -> Iterator[bytes]:
        """Yield each message that it removes, such as the value of `BROKEN`."""
        for line in self.old:
            found = _ASSIGNMENT.match(line)
            if found and _HOLDS_PROSE.search(found[1]) and _words(line[found.end() :]):
                yield folded(line[found.end() :])

    def values(self) -> Iterator[tuple[bytes, bytes]]:
        """Yield each variable that it takes a word from, with that word."""
        if is_makefile(self.path):
            yield from sorted(_assigned(self.old) - _assigned(self.new))


def describes_the_port(path: bytes) -> bool:
    """Tell whether a file is a makefile or a packing list. Each can say what another does."""
    return is_makefile(path) or b"pkg-plist" in path.rpartition(b"/")[2]


def includes_another_port(files: Files) -> bool:
    """Tell whether a port has a quoted include that is not plainly of one of its own files."""
    makefiles = b"\n".join(file.data for path, file in files.items() if is_makefile(path))
    return not all(map(_OWN_FILE.fullmatch, _QUOTED_INCLUDE.findall(makefiles)))


class Survivors:
    """A search of some files. `known` has, by path, the lines that are not fresh."""

    def __init__(self, files: Files, known: Mapping[bytes, Iterable[bytes]], is_port: bool) -> None:
        self.files = files
        self._known = known
        self._is_port = is_port
        self._fresh: dict[bytes, _FreshLines] = {}

    def of(self, removal: Removal) -> str:
        """Say where the subject of a removal lives on, or return the empty string."""
        is_of_the_port = self._is_port and describes_the_port(removal.path)
        for path, file in sorted(self.files.items()):
            if path not in self._fresh:
                self._fresh[path] = _FreshLines(path, file.data, self._known.get(path, ()))
            if path == removal.path or (is_of_the_port and describes_the_port(path)):
                line = self._fresh[path].with_words_of(removal)
            else:
                line = self._fresh[path].with_lines_of(removal)
            if line:
                return f"what it removes may live on in {quote(path)}, as {quote(line, 70)}"
        return ""


class _FreshLines:
    """The fresh lines of one file."""

    def __init__(self, path: bytes, data: bytes, known: Iterable[bytes]) -> None:
        self._known = Counter(map(folded, known))
        self._lines = dict.fromkeys(Counter(map(folded, data.splitlines())) - self._known)
        self._has_comments = is_makefile(path)
        self._by_word: dict[bytes, list[bytes]] = defaultdict(list)
        self._known_words: set[bytes] | None = None

    def with_lines_of(self, removal: Removal) -> bytes | None:
        """Return one of the removed lines, if at least half of them are here."""
        gone = set(map(folded, removal.old)).difference(map(folded, removal.new))
        wanted = sorted(filter(is_distinctive, gone))
        found = [line for line in wanted if line in self._lines]
        return found[0] if found and 2 * len(found) >= len(wanted) else None

    def with_words_of(self, removal: Removal) -> bytes | None:
        """Return a line that has all the words of a removed one, or one of its rare words."""
        if self._known_words is None:
            self._known_words = _words(b"\n".join(self._known))
            for line in self._lines:
                for word in _words(line.partition(b"#")[0] if self._has_comments else line):
                    self._by_word[word].append(line)
        for phrase in removal.phrases():
            if found := next((line for line in self._lines if line.endswith(phrase)), None):
                return found
        for words in removal.subjects():
            for word in sorted(words - self._known_words):
                if 0 < len(self._by_word[word]) <= _MOST_LINES_OF_A_RARE_WORD:
                    return self._by_word[word][0]
            for line in min((self._by_word[word] for word in sorted(words)), key=len):
                if words <= _words(line):
                    return line
        return None


def _words(text: bytes) -> set[bytes]:
    return set(_WORD.findall(_PREFIX.sub(b" ", text).lower())) - _COMMON_WORDS


def _subject(line: bytes, in_makefile: bool) -> set[bytes]:
    """Return the words that a line is about: an assignment's value, or else its name."""
    name, value = line, line
    if in_makefile:
        name = value = line.partition(b"#")[0]
        if found := _ASSIGNMENT.match(value):
            name, value = found[1], b"" if _HOLDS_PROSE.search(found[1]) else value[found.end() :]
    return _words(_REFERENCE.sub(b" ", value)) or _words(name)


def _assigned(lines: Iterable[bytes]) -> set[tuple[bytes, bytes]]:
    found = (line for line in Makefile(b"".join(lines)).lines if line.form is Form.ASSIGNMENT)
    return {(line.name, word) for line in found for word in split_value(line.value)[0]}


def opening_of(lines: list[bytes], at: int) -> tuple[bytes, ...]:
    """Return a line that begins the assignment which continues at a place, if one does."""
    start = at
    while start and lines[start - 1].rstrip().endswith(b"\\"):
        start -= 1
    found = _ASSIGNMENT.match(lines[start]) if start < at else None
    return (found[0] + b" \\\n",) if found else ()
