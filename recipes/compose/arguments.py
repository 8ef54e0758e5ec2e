"""The arguments that a workspace gives a built-in recipe. They are part of that recipe's id."""

from functools import lru_cache

import msgspec

from protocol.client import Client
from protocol.labels import Label
from recipes.policy import Policy, policy


class Hooks(msgspec.Struct, frozen=True):
    """The hooks of one stage of one port, in order."""

    before: tuple[Label, ...] = ()
    instead_of: tuple[Label, ...] = ()
    after: tuple[Label, ...] = ()


class Arguments(msgspec.Struct, frozen=True, omit_defaults=True):
    """The workspace's changes to the policy, and the hooks of one target, in order."""

    overrides: bytes = b""  # a JSON object of the policy's fields to replace
    before: tuple[Label, ...] = ()
    instead_of: tuple[Label, ...] = ()
    after: tuple[Label, ...] = ()
    hooked: tuple[bytes, ...] = ()  # for a target that checks others, the patterns that have hooks
    stages: dict[str, Hooks] = {}  # for a target that spans several stages, those that have hooks

    @property
    def policy(self) -> Policy:
        return policy(self.overrides)


_NONE = Arguments()


def encode_arguments(arguments: Arguments) -> bytes:
    """Serialize arguments for a worker. The default ones become the empty string."""
    return b"" if arguments == _NONE else msgspec.msgpack.encode(arguments)


def arguments_of(client: Client) -> Arguments:
    """Return the arguments of the running recipe."""
    return _decode(client.arguments) if client.arguments else _NONE


@lru_cache(maxsize=256)
def _decode(data: bytes) -> Arguments:
    return msgspec.msgpack.decode(data, type=Arguments)
