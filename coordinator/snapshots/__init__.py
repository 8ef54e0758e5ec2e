"""Snapshots of the roots that a build reads. Nothing here writes to them."""
