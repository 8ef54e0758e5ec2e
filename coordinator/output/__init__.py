"""Writing trees and files out of the store.

`directory` and `tree_cache` put trees on disk by writing only their differences. `branch` and
`archive` publish them as commits and as tar files. `user_files` edits the user's own files.
"""
