"""What `edit`, `save`, `rebase` and `check --fix` share: loading overlays, and proving changes."""
