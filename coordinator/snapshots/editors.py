"""The files that an editor keeps beside one that is open. They are never inputs."""

import re

# Emacs's lock and auto-save, the swap files of Vim, nano and Kate, and LibreOffice's lock.
_NAME = re.compile(rb"\.#.+|#.+#|(\..+)?\.sw[a-p]|\..+\.kate-swp|\.~lock\..+#", re.DOTALL)


def is_editor_file(name: bytes) -> bool:
    return name[:1] in b".#" and _NAME.fullmatch(name) is not None


def has_editor_name(path: bytes) -> bool:
    """Return whether any step of `path` has the name of such a file."""
    return any(map(is_editor_file, path.split(b"/")))
