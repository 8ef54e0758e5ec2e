"""Sharing a store's content and traces through a directory, WebDAV or S3.

`transfer` pushes and pulls, and `withheld` says what a push leaves out. `packs` is the format, and
`pushes` reads what a remote holds. `places` reaches the remote, and `pipeline` overlaps the
requests to it. docs/store.md describes it for users.
"""

from store.remote.places import Place, Unavailable, open_place
from store.remote.pushes import Trust
from store.remote.transfer import Transfer, pull, push, push_generations

__all__ = [
    "Place",
    "Transfer",
    "Trust",
    "Unavailable",
    "open_place",
    "pull",
    "push",
    "push_generations",
]
