"""Settings that reach recipes without being recorded as inputs."""

import msgspec

from protocol import limits


class Advice(msgspec.Struct, frozen=True, omit_defaults=True):
    """How recipes should work. It may decide whether there is a result, but never which."""

    evaluation_seconds: float = limits.EVALUATION_SECONDS
    fetch_seconds: float = limits.FETCH_SECONDS
    distdir: bytes | None = None
    mirrors: tuple[str, ...] = ()
    offline: bool = False
