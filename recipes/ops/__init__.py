"""Applying an overlay's steps to a port's files, in memory.

apply, folder              running a list of steps, and the files that they edit
variables, blocks, rules   the `mk` ops, each a function from a Makefile to new bytes
editor, lines              the edits that ops are made of, which keep a file's line ends
text                       the `text` ops
patch, rejections          `patch apply`, and why a patch failed
matching                   the errors of an op that finds no match, or several
fetching                   loading files from the coordinator first; the rest does no I/O
"""

from recipes.ops.apply import Remark, apply_steps, paths_read
from recipes.ops.folder import Folder

__all__ = ["Folder", "Remark", "apply_steps", "paths_read"]
