"""What confines a run."""

import sys
from functools import cache
from typing import NamedTuple

import msgspec

KERNEL = "Landlock and seccomp"
WRAPPER_DUTY = "a wrapper must run its last arguments, with {box} writable at the same path"
BOX = b"{box}"  # in a wrapper's arguments, it stands for the path of the run's box


class SandboxConfig(NamedTuple):
    """The kernel confines a run, unless there is a `wrapper`: a command that is put before it."""

    wrapper: tuple[str, ...] = ()
    program: str = ""  # a digest of the wrapper's program, so that a change to it voids its results

    def encode(self) -> str:
        return msgspec.json.encode(self).decode()

    @classmethod
    def decode(cls, text: str | None) -> "SandboxConfig | None":
        return msgspec.json.decode(text, type=cls) if text else None

    def prefix(self, box: bytes) -> list[bytes]:
        """Return the wrapper's words for a run in this box."""
        return [word.encode().replace(BOX, box) for word in self.wrapper]


@cache
def kernel_lack() -> str:
    """Return why this host's kernel cannot confine a run, or "" if it can."""
    if sys.platform != "linux":
        return "this system has no confinement that needs no privilege"
    from protocol.sandbox import landlock, seccomp

    if landlock.version() < landlock.OLDEST:
        return "this kernel has no Landlock, or one from before Linux 6.2"
    return "" if seccomp.library() else f"there is no {seccomp.LIBRARY} of version 2.5 or later"
