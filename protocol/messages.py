"""What a coordinator and a worker say to each other.

The worker opens with `Hello`. From then on each frame is a list of messages, each tagged with
its job, so one system call serves many recipes. A job is a `Start`, then requests that each get
one reply, then an `Output` or a `Crash`.
"""

from dataclasses import dataclass
from typing import TypeAlias

import msgspec

from protocol.advice import Advice
from protocol.diagnostics import Diagnostic
from protocol.labels import Label
from protocol.objects import Kind, Node, TreeId

VERSION = 1
WORKER_FOLDER = (
    "worker-%d"  # by pid, in its TMPDIR. The coordinator removes it when the worker ends
)


class Message(msgspec.Struct, array_like=True, tag=True):
    pass


class Hello(Message, tag="hello"):
    version: int
    code: bytes  # the digest of the code that the worker has loaded


class Start(Message, tag="start"):
    label: Label
    arguments: bytes = b""  # the recipe's to decode
    advice: Advice = Advice()


class ConfigGet(Message, tag="config-get"):
    """Depends on the key's value, or on its being unset."""

    key: str


class Value(Message, tag="value"):
    value: str | None


class Source(Message, tag="source"):
    """Depends on all that is at `path`, or on its absence.

    With `prefetch`, a directory comes with its own tree and with the files in it that match.
    That spares a `Read`, and means nothing else.
    """

    path: bytes
    prefetch: tuple[bytes, ...] = ()


class Found(Message, tag="found"):
    node: Node | None
    objects: dict[bytes, bytes]


class Glob(Message, tag="glob"):
    """Depends on the matches: on their names and kinds alone, or on their content too."""

    pattern: bytes
    content: bool


class Matches(Message, tag="matches"):
    nodes: dict[bytes, Node]  # by path; ids are empty unless content was asked for


class Need(Message, tag="need"):
    """Depends on the outcomes of other targets, which are resolved concurrently."""

    labels: list[Label]
    quiet: bool = False  # what they have to say stays out of the report


class Peek(Message, tag="peek"):
    """A quiet `Need` that depends on nothing but what a later `Used` names."""

    labels: list[Label]


class Used(Message, tag="used"):
    """Depends on all that is at these paths in a target that was peeked at. Gets no reply."""

    label: Label
    paths: list[bytes]


class Outcome(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """All that one target can see of another. If it is unchanged, so is the dependent."""

    tree: TreeId | None
    failed: bool = False


class Outcomes(Message, tag="outcomes"):
    outcomes: list[Outcome]


class Read(Message, tag="read"):
    """Adds no dependency: the ids came from requests that did."""

    nodes: list[Node]


class Objects(Message, tag="objects"):
    objects: dict[bytes, bytes]  # by id: a blob's bytes, or a tree's encoding


class Keep(Message, tag="keep"):
    """Stores blobs, so that an output too large for one frame can name them by id."""

    blobs: list[bytes]


class Tally(Message, tag="tally"):
    """Counts one piece of costly work, for the report. Gets no reply."""

    deed: str


class Log(Message, tag="log"):
    """Text for whoever is waiting. It is not cached, and gets no reply."""

    text: str


@dataclass(frozen=True, slots=True)
class NewFile:  # not a Struct, so that it can share a union with Node and need no tag
    kind: Kind
    data: bytes


Edits: TypeAlias = dict[bytes, Node | NewFile | None]


class Output(Message, tag="output"):
    """The top-level entries of `layers`, later ones winning, with `edits` made by path.

    With neither there is no tree. `failed` is a result like any other, and is cached,
    unless it is not `lasting`.
    `diagnostics` and `facts` reach the final report, but no dependent sees them.
    """

    layers: list[TreeId] = []
    edits: Edits = {}
    failed: bool = False
    diagnostics: list[Diagnostic] = []
    facts: bytes = b""
    lasting: bool = True


class Call(Message, tag="call"):
    """Runs a user's recipe on `given`, as part of this one: its inputs become the caller's."""

    recipe: Label
    given: Output


class Crash(Message, tag="crash"):
    """The recipe came to no result. Nothing is cached."""

    reason: str


Request: TypeAlias = ConfigGet | Source | Glob | Need | Peek | Call | Read | Keep
Notice: TypeAlias = Used | Tally | Log
Reply: TypeAlias = Value | Found | Matches | Outcomes | Objects
FromRecipe: TypeAlias = Request | Notice | Output | Crash
ToRecipe: TypeAlias = Start | Reply | Crash  # a `Crash` tells the worker to drop the job

FromWorker: TypeAlias = list[tuple[int, Hello | FromRecipe]]
ToWorker: TypeAlias = list[tuple[int, ToRecipe]]


class Note(msgspec.Struct, frozen=True, array_like=True):
    """What one target had to say, as it reaches the report."""

    label: Label
    failed: bool
    diagnostics: list[Diagnostic]
    facts: bytes
