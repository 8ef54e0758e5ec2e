"""A narrow look at a checkout that does not load git's index, which grows with the whole tree.

Where the names on disk are just the commit's, nothing is untracked, ignored or deleted, and only
contents are left to compare. Anything else is a question for `git status`, as is a file that git
may convert.
"""

import os
import stat
from itertools import filterfalse

from coordinator.snapshots.editors import has_editor_name, is_editor_file
from coordinator.snapshots.git.attributes import Attributes, has_convertible_text
from protocol.objects import Kind, Node, blob_id
from store import Trees

_MOST_ENTRIES = 256


def edited_files(
    trees: Trees, root: bytes, attributes: Attributes, path: bytes, committed: Node | None
) -> list[bytes] | None:
    """Return the files at or below `path` whose contents differ from `committed`.

    Return None if more than contents may differ, so that git must be asked.
    """
    parent = os.path.dirname(os.path.join(root, path))
    if not path or os.path.realpath(parent) != parent:
        return None
    if committed is None:
        is_there = os.path.lexists(os.path.join(root, path)) and not has_editor_name(path)
        return None if is_there else []
    if not attributes.trusts_modes:
        return None
    entries, edited = [(path, committed)], []
    try:
        for inner, node in entries:  # each directory adds its own entries to the list
            where = root + b"/" + inner
            mode = os.lstat(where).st_mode
            if node.is_tree:
                tree = trees.entries(node)
                entries += [(inner + b"/" + name, entry) for name, entry in tree.items()]
                if len(entries) > _MOST_ENTRIES or not stat.S_ISDIR(mode):
                    return None
                if tree.keys() != set(filterfalse(is_editor_file, os.listdir(where))):
                    return None
                continue
            kind = Kind.EXECUTABLE if mode & stat.S_IXUSR else Kind.FILE
            if not stat.S_ISREG(mode) or node.kind is not kind:
                return None
            with open(where, "rb", 0) as file:
                data = file.readall()
            differs = blob_id(data) != node.id
            # It may have been checked out under settings that have since been removed.
            if attributes.may_convert(inner, data) or (differs and has_convertible_text(data)):
                return None
            if differs:
                edited.append(inner)
    except OSError:
        return None
    return edited
