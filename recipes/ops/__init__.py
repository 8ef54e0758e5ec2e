"""Applying ops: pure functions from bytes to bytes."""

from recipes.ops.apply import Remark, apply_steps, paths_read
from recipes.ops.folder import Folder

__all__ = ["Folder", "Remark", "apply_steps", "paths_read"]
