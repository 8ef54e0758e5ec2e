"""Sparing a long-running process its scans. A watcher only says where to look."""

from coordinator.snapshots.watching.watch import Watch, Watches

__all__ = ["Watch", "Watches"]
