"""What a coordinator and a worker say to each other.

The worker opens with `Hello`. From then on each frame is a list of messages, each tagged with
its job, so one system call serves many recipes. A job is a `Start`, then requests that each get
one reply, then an `Output` or a `Crash`.
"""

from dataclasses import dataclass
from typing import TypeAlias

import msgspec

from protocol.diagnostics import Diagnostic
from protocol.labels import Label
from protocol.limits import Advice
from protocol.objects import BlobId, Kind, Node, TreeId

VERSION = 1
# A worker's folder in its TMPDIR, by pid. The coordinator removes it when the worker ends.
WORKER_FOLDER = "worker-%d"
# This and a path make a config key, whose value is a digest of that file of the host. A result that
# depends on one is never shared with other hosts.
HOST_FILE = "dports.host:"


class Message(msgspec.Struct, array_like=True, tag=True):
    """The base of all messages. Each is encoded as a list that begins with its tag."""


class Hello(Message, tag="hello"):
    """A worker's first message. The coordinator refuses another version, or other code."""

    version: int
    code: bytes  # the digest of the code that the worker has loaded


class Start(Message, tag="start"):
    """The order to run a target's recipe as a new job."""

    label: Label
    arguments: bytes = b""  # only the recipe decodes these
    advice: Advice = Advice()


class ConfigGet(Message, tag="config-get"):
    """A request for a config value. The recipe depends on it, or on its being unset."""

    key: str


class Value(Message, tag="value"):
    """The reply to `ConfigGet`."""

    value: str | None


class Source(Message, tag="source"):
    """A request for a source path. The recipe depends on all that is there, or on its absence.

    With `prefetch`, a directory comes with its own tree and with the files in it that match. That
    saves a `Read`, and means nothing else.
    """

    path: bytes
    prefetch: tuple[bytes, ...] = ()


class Found(Message, tag="found"):
    """The reply to `Source`, with the prefetched objects by id."""

    node: Node | None
    objects: dict[bytes, bytes]


class Glob(Message, tag="glob"):
    """A request for matches. The recipe depends on their names and kinds, and maybe `content`."""

    pattern: bytes
    content: bool


class Matches(Message, tag="matches"):
    """The reply to `Glob`."""

    nodes: dict[bytes, Node]  # by path; ids are empty unless content was asked for


class Need(Message, tag="need"):
    """A request for other targets, resolved concurrently. The recipe depends on their outcomes."""

    labels: list[Label]
    quiet: bool = False  # whether their notes stay out of the report


class Peek(Message, tag="peek"):
    """A quiet `Need` that depends on nothing but what a later `Used` names."""

    labels: list[Label]


class Used(Message, tag="used"):
    """A notice that the recipe depends on these paths in a target that it peeked at."""

    label: Label
    paths: list[bytes]


class Outcome(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """All that one target can see of another. If it is unchanged, so is the dependent."""

    tree: TreeId | None
    failed: bool = False


class Outcomes(Message, tag="outcomes"):
    """The reply to `Need`, `Peek` and `Call`."""

    outcomes: list[Outcome]


class Read(Message, tag="read"):
    """A request for objects. It adds no dependency, since the ids came from requests that did."""

    nodes: list[Node]


class Objects(Message, tag="objects"):
    """The reply to `Read` and `Keep`."""

    objects: dict[bytes, bytes]  # by id: a blob's bytes, or a tree's encoding


class Keep(Message, tag="keep"):
    """A request to store blobs, so that an output too large for one frame can name them by id."""

    blobs: list[bytes]


class Adopt(Message, tag="adopt"):
    """A request to move a file from the worker's folder into the store, as this blob."""

    path: bytes
    blob: BlobId


class Locate(Message, tag="locate"):
    """A request for the path of a blob's file, so that the recipe can read it in pieces."""

    blob: BlobId


class Located(Message, tag="located"):
    """The reply to `Adopt` and `Locate`. The file is unchecked, and a small blob has none."""

    path: bytes


class Tally(Message, tag="tally"):
    """A notice that counts one piece of costly work, for the report."""

    activity: str


class Waited(Message, tag="waited"):
    """A notice, for a profile, of when a thread waited for a tool or a download."""

    start: float
    end: float


class Log(Message, tag="log"):
    """A notice with text for the user who is waiting. It is not cached."""

    text: str


@dataclass(frozen=True, slots=True)
class NewFile:  # not a Struct, so that it can share a union with Node and need no tag
    """A file or symlink that a recipe has made, and that the store may not have yet."""

    kind: Kind
    data: bytes


Edits: TypeAlias = dict[bytes, Node | NewFile | None]


class Output(Message, tag="output"):
    """A recipe's result: the top-level entries of `layers`, with `edits` made by path.

    Later layers win. With neither layers nor edits there is no tree. A result is cached even if it
    has `failed`, unless it is not `cacheable`. `diagnostics` and `facts` reach the final report,
    but no dependent sees them.
    """

    layers: list[TreeId] = []
    edits: Edits = {}
    failed: bool = False
    diagnostics: list[Diagnostic] = []
    facts: bytes = b""
    cacheable: bool = True


class Call(Message, tag="call"):
    """A request to run a user's recipe on `given`. Its inputs become the caller's."""

    recipe: Label
    given: Output


class Crash(Message, tag="crash"):
    """The end of a job that came to no result. Nothing is cached."""

    reason: str


Request: TypeAlias = ConfigGet | Source | Glob | Need | Peek | Call | Read | Keep | Adopt | Locate
Notice: TypeAlias = Used | Tally | Waited | Log  # these get no reply
Reply: TypeAlias = Value | Found | Matches | Outcomes | Objects | Located
FromRecipe: TypeAlias = Request | Notice | Output | Crash
ToRecipe: TypeAlias = Start | Reply | Crash  # a `Crash` tells the worker to drop the job

FromWorker: TypeAlias = list[tuple[int, Hello | FromRecipe]]
ToWorker: TypeAlias = list[tuple[int, ToRecipe]]


class Note(msgspec.Struct, frozen=True, array_like=True):
    """One target's diagnostics and facts, as they reach the report."""

    label: Label
    failed: bool
    diagnostics: list[Diagnostic]
    facts: bytes
