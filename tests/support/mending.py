"""What the tests of `edit`, `save`, `rebase` and `check --fix` share."""

import difflib
import re

from world import commit, git, put, texts

HEAD = ["COMMENT=\tSends packets", "MAINTAINER=\tports@localhost", "LICENSE=\tMIT", ""]
BODY = ["USES=\t\tgmake", "LDFLAGS+=\t-lthr", "MAKE_ARGS=\tQUIET=1", ""]
TAIL = ["PLIST_FILES=\tbin/ping", "PORTDOCS=\tREADME", "NO_ARCH=\tyes", ""]
LINES = [*HEAD, *BODY, *TAIL]
_CONFLICT = re.compile(r"(?ms)^<{7} [^\n]*\n(.*?)(?:^\|{7} .*?)?^={7}\n(.*?)^>{7} [^\n]*\n")


def diff(path, old, new):
    sides = old.splitlines(True), new.splitlines(True)
    return "".join(difflib.unified_diff(*sides, f"{path}.orig", path))


def patch_of(world, origin, old, new, path="Makefile"):
    """A diff that replaces some text of upstream's file as it is now."""
    text = (world.freebsd / origin / path).read_text()
    assert old in text
    return diff(path, text, text.replace(old, new))


def with_diff(world, old, new, *more):
    """Gives net/ping a long Makefile, and an overlay whose diff replaces some of it."""
    world.port("net/ping", *LINES)
    text = "Why this is needed.\n\n" + patch_of(world, "net/ping", old, new)
    put(world.delta, {"ports/net/ping/diffs/Makefile.diff": text})
    world.overlay("net/ping", "# about the diff", "patch apply diffs/Makefile.diff", *more)


def replace_in(path, old, new):
    text = path.read_text()
    assert old in text, text
    path.write_text(text.replace(old, new))


def drift(world, old, new, path="net/ping/Makefile"):
    replace_in(world.freebsd / path, old, new)


def two_quarters(world, change):
    """Pins @2025Q1 to upstream as it is, and @2025Q2 to what `change` makes of it."""
    world.use_git()
    git(world.freebsd, "branch", "2025Q1")
    change()
    commit(world.freebsd)
    world.workspace()
    for branch in ("@2025Q1", "@2025Q2"):
        world.run("compose", "--target", branch, status=None)


def settle(path, side):
    """Keeps upstream's side of each conflict in a file, or the overlay's."""
    group = {"upstream": 1, "overlay": 2}[side]
    text, count = _CONFLICT.subn(lambda found: found[group], path.read_text())
    assert count
    path.write_text(text)


def overlay_of(world, origin="net/ping"):
    return texts(world.delta / "ports" / origin)


def kinds(run):
    return [each["kind"] for each in run.report["repairs"]]
