"""Sharing a store's content and traces through a directory, WebDAV or S3. See docs/store.md."""

from store.remote.places import Place, Unavailable, open_place
from store.remote.transfer import Transfer, pull, push, push_generations

__all__ = ["Place", "Transfer", "Unavailable", "open_place", "pull", "push", "push_generations"]
