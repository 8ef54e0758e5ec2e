"""Snapshots of the roots that a build reads. Nothing here writes to a root.

`snapshot` and `checkout_snapshot` have the kinds of snapshot. `scan` reads directories, `git` reads
repositories, `watching` spares a daemon its scans, and `content` fetches blobs' bytes.
"""
