"""What recipes are told of how to work. It may decide whether there is a result, never which."""

import msgspec

from protocol import limits


class Advice(msgspec.Struct, frozen=True, omit_defaults=True):
    evaluation_seconds: float = limits.EVALUATION_SECONDS
    fetch_seconds: float = limits.FETCH_SECONDS
    distdir: bytes | None = None
    mirrors: tuple[str, ...] = ()
    offline: bool = False
