"""What a user's recipe imports. docs/recipes.md describes it, and recipes rely on it.

Whatever a recipe learns through these functions is recorded as one of its inputs.
"""

import os
import socket
from pathlib import Path

from protocol.framing import Deframer, frame

__all__ = ["RecipeError", "config_get", "glob", "log", "need", "source"]

VERSION = 1
SOCKET_VARIABLE = "DPORTS_BUILD_SOCK"
NAME_MARK = b"/./"  # in a path that is handed out, what follows it is the input's own name


class RecipeError(Exception):
    """The coordinator refused a request, or cannot be reached. The run has failed."""


def config_get(key: str) -> str | None:
    """Return a config key's value, or None if it is unset."""
    (value,) = ask("config-get", key)
    return None if value is None else value.decode()


def source(path: str) -> Path | None:
    """Return a copy of that file or directory, or None if there is none."""
    return _path(*ask("source", path))


def glob(pattern: str) -> dict[str, Path]:
    """Return a copy of each match, by its name."""
    return {
        os.fsdecode(path.rpartition(NAME_MARK)[2]): Path(os.fsdecode(path))
        for path in filter(None, ask("glob", pattern))
    }


def need(*labels: str) -> list[Path | None]:
    """Return a copy of each target's output, or None where it has none, as for a masked port."""
    return list(map(_path, ask("need", *labels)))


def log(text: str) -> None:
    """Show a line to the user."""
    ask("log", text)


def _path(value: bytes | None) -> Path | None:
    return None if value is None else Path(os.fsdecode(value))


def ask(verb: str, *arguments: str) -> list[bytes | None]:
    """Make one request of docs/protocol.md, on a connection of its own, and return its values."""
    if not (address := os.environ.get(SOCKET_VARIABLE)):
        raise RecipeError(f"{SOCKET_VARIABLE} is not set: run the recipe with `dports build LABEL`")
    frames: Deframer[list[str | bytes | int | None]] = Deframer(list)
    replies: list[list[str | bytes | int | None]] = []
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(address)
            request = [verb, *map(os.fsencode, arguments)]
            connection.sendall(frame(["hello", VERSION]) + frame(request))
            while len(replies) < 2 and (data := connection.recv(1 << 20)):
                replies += frames.feed(data)
    except OSError as error:
        raise RecipeError(f"cannot reach the coordinator: {error.strerror}") from None
    for status, *values in replies:
        if status == "error":
            raise RecipeError(values[0])
    if len(replies) < 2:
        raise RecipeError("the coordinator hung up")
    return [value if isinstance(value, bytes) else None for value in replies[1][1:]]
