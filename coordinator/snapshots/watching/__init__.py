"""Watching roots with inotify, to spare a daemon its scans. A watch only says where to look."""

from coordinator.snapshots.watching.watch import Watch, Watches

__all__ = ["Watch", "Watches"]
