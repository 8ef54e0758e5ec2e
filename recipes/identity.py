"""The workers' part of the built-in recipes' id. When it changes, none of their traces holds."""

import os

import protocol
from protocol.identity import source_digest


def code_digest() -> bytes:
    """Return a digest of `protocol/` and `recipes/`, which are all that a worker loads."""
    return source_digest(map(os.path.dirname, (protocol.__file__, __file__)))
