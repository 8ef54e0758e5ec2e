"""Archives of sources, and net/ping as a port that has them."""

import hashlib
import io
import tarfile
from pathlib import Path

from world import Symlink, put


class HardLink(str):
    pass


def tar(files, mode="w:gz"):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode=mode) as archive:
        for name, content in files.items():
            info = tarfile.TarInfo(name)
            if isinstance(content, Symlink | HardLink):
                info.type = tarfile.SYMTYPE if isinstance(content, Symlink) else tarfile.LNKTYPE
                info.linkname = content
            elif name.endswith("/"):
                info.type, info.mode = tarfile.DIRTYPE, 0o755
            else:
                info.size, info.mode = len(content), 0o755 if content[:2] == "#!" else 0o644
            archive.addfile(info, io.BytesIO(content.encode()))
    return buffer.getvalue()


def distinfo(files):
    return "".join(
        f"SHA256 ({name}) = {hashlib.sha256(data).hexdigest()}\nSIZE ({name}) = {len(data)}\n"
        for name, data in files.items()
    )


def release(world, files, *lines, in_distdir=True):
    world.port("net/ping", *lines)
    put(world.freebsd, {"net/ping/distinfo": distinfo(files)})
    put(world.home / "distdir", files if in_distdir else {})
    world.environment |= {"no_proxy": "*"}


def change(path, old, new):
    return f"--- {path}.orig\n+++ {path}\n@@ -1 +1 @@\n-{old}\n+{new}\n"


def build(world, stage, *flags, **options):
    flags = flags or ("--offline", "--distdir", "distdir")
    return world.ask("build", f"net/ping:{stage}", *flags, **options)


def built(run):
    return Path(run.report["output_path"])
