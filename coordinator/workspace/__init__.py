"""A user's workspace: its file, the flags and variables above it, its pins, and its clone.

`settings` merges all the sources of a value. `file`, `keys`, `recipe_tables` and `toml` read
`dports.workspace.toml`, and `earlier` reads it at an old commit. The daemon reads neither that file
nor the flags and variables. `lockfile` holds the pins, and `clone` fetches upstream for `dports
sync`.
"""
