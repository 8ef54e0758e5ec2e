"""`dports.workspace.toml`, and the flags and variables above it. The daemon reads none of them."""
