"""What a client and the daemon say to each other: one `DaemonCall`, then replies until `Done`.

`DaemonCall`, `Declined` and `Status` keep their shape in every release, so that any client can
look at, and stop, any daemon. All else passes only between programs of the same `Identity`.
"""

import os
from typing import TypeAlias

import msgspec

import protocol
from coordinator.runtime.progress import Span
from protocol.diagnostics import Diagnostic
from protocol.identity import source_digest

CALL_LIMIT = 4 << 20  # more than a command line can hold


class Identity(msgspec.Struct, frozen=True):
    """What a result depends on, apart from the request."""

    code: bytes
    tools: dict[str, bytes]

    def difference(self, other: "Identity") -> str:
        """Say how this daemon's identity differs from a client's, or return "" if it does not."""
        if self.code != other.code:
            return "it runs other code than this dports"
        names = [name for name in self.tools if self.tools[name] != other.tools.get(name)]
        return f"it uses another `{names[0]}` than the one on this PATH" if names else ""


def identity() -> Identity:
    """Return the identity of this process: our code, and the git and bmake on its PATH."""
    home = os.path.dirname(os.path.dirname(protocol.__file__))
    packages = ("protocol", "store", "recipes", "coordinator")
    code = source_digest(os.path.join(home, name) for name in packages)
    return Identity(code, {name: _tool(name) for name in ("git", "bmake")})


def _tool(name: str) -> bytes:
    for folder in os.get_exec_path():
        if os.access(path := os.path.join(folder, name), os.X_OK) and os.path.isfile(path):
            status = os.stat(path)
            return b"%d %d %d" % (status.st_ino, status.st_size, status.st_mtime_ns)
    return b""


class DaemonCall(msgspec.Struct):
    """The one message that a client sends."""

    identity: Identity
    verb: str  # "status", "stop", or "serve" with a request
    request: bytes = b""  # decoded only if the identities are equal


class Root(msgspec.Struct):
    """A root that the daemon knows, and whether it is watched or scanned."""

    role: str
    path: str
    watched: bool
    why: str

    def __str__(self) -> str:
        how = "watched" if self.watched else "scanned"
        return f"{self.role:<10}{self.path}: {how} ({self.why})"


class Status(msgspec.Struct, tag="status"):
    """The reply to "status" and "stop"."""

    pid: int
    version: str
    store: str
    uptime: int
    requests: int
    active: int
    workers: list[int]
    roots: list[Root]
    unusable: str  # why this client's requests would be declined
    sandbox: str = ""  # what it can confine a run with


class Declined(msgspec.Struct, tag="declined"):
    """A reply that leaves the client to do the work itself."""

    reason: str


class Tick(msgspec.Struct, tag="tick"):
    """A request's progress, and its new messages. It also shows that the daemon is alive."""

    phase: str
    done: int
    total: int | None
    messages: list[str | Diagnostic]


class Answered(msgspec.Struct, tag="answer"):
    """An answer to the request. A watch sends one for each round that it reports."""

    answer: msgspec.Raw  # its type is the request's `answer_type`


class Profiled(msgspec.Struct, tag="profile"):
    """The profile of a request that asked for one, or some more of it."""

    spans: list[Span]


class Done(msgspec.Struct, tag="done"):
    """The last reply to a request. It has a `problem` if the request was refused."""

    problem: Diagnostic | None = None


Reply: TypeAlias = Tick | Answered | Profiled | Done | Declined | Status
