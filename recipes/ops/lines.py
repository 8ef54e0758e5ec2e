"""Line ends: an edit keeps a file's CRLF, and keeps its lack of a final newline."""

from collections.abc import Iterable


def line_end(data: bytes) -> bytes:
    """Return the line end that most of the file's lines have."""
    return b"\r\n" if b"\r" in data and 2 * data.count(b"\r\n") > data.count(b"\n") else b"\n"


class Text:
    """A file being edited. Its last line is given an end while the edit lasts."""

    def __init__(self, data: bytes) -> None:
        self.eol = line_end(data)
        self._unfinished = bool(data) and not data.endswith(b"\n")
        self._ends_in_cr = data.endswith(b"\r")
        self.data = data + self.eol if self._unfinished else data

    def native(self, text: bytes) -> bytes:
        """Return `text` with CRLF line ends if the file has them, and otherwise as it is."""
        return text if self.eol == b"\n" else text.replace(b"\r\n", b"\n").replace(b"\n", self.eol)

    def render(self, lines: Iterable[bytes]) -> bytes:
        """Return `lines` as text, each with the file's line end."""
        return self.native(b"".join(line + b"\n" for line in lines))

    def finish(self, data: bytes) -> bytes:
        """Return the edited `data`, without a final line end if the file had none."""
        if not self._unfinished:
            return data
        cut = data.removesuffix(self.eol) if self._ends_in_cr else data[:-1].removesuffix(b"\r")
        return data if cut[-1:] in b"\n" else cut  # a blank last line cannot do without its end
