"""Record what a release writes, as a sample that `test_upgrade.py` opens with today's program.

    python tests/samples/record.py RELEASE/bin/dports /srv/sample tests/samples/VERSION.tar.gz

A store holds the paths of its roots, so the new directory in the middle must have a name that says
nothing of you or your machine. Never record a sample again: add one for each release.
"""

import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "support"))

from world import GIT_ENVIRONMENT, Executable, Symlink, commit, git, makefile, put

UPSTREAM = {
    "Mk/bsd.port.mk": "OPSYS?= FreeBSD\nPKGNAME= ${PORTNAME}-1\n",
    "MOVED": "net/old|net/ping|2024-01-02|Renamed\n",
    "UIDs": "nobody:*:65534:65534::0:0:No privileges:/nonexistent:/usr/sbin/nologin\n",
    "GIDs": "nogroup:*:65533:\n",
    "devel/lib/Makefile": makefile("lib", "USES=\tgmake"),
    "devel/lib/files/run.sh": Executable("#!/bin/sh\n"),
    "devel/lib/files/link": Symlink("run.sh"),
    **{f"net/{name}/Makefile": makefile(name) for name in ("ping", "masked")},
    **{f"misc/p{number}/Makefile": makefile(f"p{number}", "# OSVERSION") for number in range(10)},
}

WORKSPACE = """\
format = 1
include = ["included.toml"]
default_target = "@2025Q2"
default_profile = "usual"
freebsd_root = "freebsd"
delta_root = "delta"
lock_root = "locked"
store = "store"
upstream_url = "freebsd"
lock_policy = "auto"
oracle_profile = "off"
evaluation_timeout = 90
distdir = "distfiles"
mirrors = ["http://127.0.0.1/distfiles/"]
offline = true
fetch_timeout = 5
strict = false
prune_stale_overlays = false
max_size = "1G"
remote_cache_read_only = false

[output]
"@2025Q2" = "out"

[config]
greeting = "hello"
make.DFLYVERSION = 600400

[lint]
W_LINT_NO_EFFECT = "off"

[lint.net]
all = "error"

[profile.usual]
jobs = 1

[profile.ci]
strict = true
lock_policy = "strict"
remote_cache = "remote"

[scripts]
where = 'echo "$DPORTS_TARGET $DPORTS_PROFILE"'

[policy]
users = ["herald:*:60200:60200::0:0:Herald:/nonexistent:/usr/sbin/nologin"]
groups = ["herald:*:60200:"]
dropped = []
interpreter = []

[[policy.rewrite]]
find = '\\bOSVERSION\\b'
replace = "HERALD_VERSION"
needle = "OSVERSION"

[meta]
owner = "anyone"
"""

INCLUDED = """\
[recipe."//local:stamp"]
run = ["recipes/stamp.sh"]
timeout = 60

[recipe."//local:large"]
run = ["recipes/large.py"]

[recipe."//local:unsteady"]
run = ["sh", "-c", 'echo $$ >"$DPORTS_BUILD_OUT/pid"']

[recipe."//local:converse"]
run = ["recipes/converse.py"]
no_cache = true

[[hook]]
recipe = "//local:stamp"
after = ["net/p*"]
"""

STAMP = """\
#!/bin/sh
set -eu
echo "$(dports-recipe config-get greeting), $DPORTS_BUILD_TARGET" >"$DPORTS_BUILD_OUT/STAMP"
"""

# Its output is too large for the database, and so is kept as a file.
LARGE = """\
#!/usr/bin/env python3
import os
from pathlib import Path
from protocol import recipe

(port,) = recipe.need("//devel/lib")
Path(os.environ["DPORTS_BUILD_OUT"], "large").write_bytes((port / "Makefile").read_bytes() * 6000)
"""

# It notes the bytes that the release's own client sends, and those that come back.
CONVERSE = """\
#!/usr/bin/env python3
import json, os, socket
from pathlib import Path
from protocol import recipe

class Tapped(socket.socket):
    def sendall(self, data):
        exchanges.append({"sent": data.hex(), "received": ""})
        super().sendall(data)

    def recv(self, size):
        exchanges[-1]["received"] += (data := super().recv(size)).hex()
        return data

exchanges, socket.socket = [], Tapped
recipe.config_get("greeting")
recipe.config_get("absent")
recipe.ask("source", "upstream/MOVED", "upstream/absent", "workspace/included.toml")
recipe.glob("upstream/net/*/Makefile")
recipe.need("//devel/lib", "//net/masked")
recipe.log("a line")
Path(os.environ["DPORTS_BUILD_OUT"], "exchanges.json").write_text(json.dumps(exchanges, indent=1))
"""

DIFF = "--- Makefile.orig\n+++ Makefile\n@@ -1 +1,2 @@\n PORTNAME=\t{}\n+PORTREVISION=\t1\n"

FILES = {
    "dports.workspace.toml": WORKSPACE,
    "included.toml": INCLUDED,
    "recipes/stamp.sh": Executable(STAMP),
    "recipes/large.py": Executable(LARGE),
    "recipes/converse.py": Executable(CONVERSE),
    "locked/README": "No port is locked.\n",
    "delta/ports/net/masked/STATUS": "MASK\n",
    "delta/ports/devel/lib/overlay.dops": "port devel/lib\nmk add USES ssl\n",
    "delta/ports/misc/p0/diffs/Makefile.diff": DIFF.format("p0"),
    **{
        f"delta/ports/misc/p{number}/overlay.dops": f"port misc/p{number}\nmk add USES ssl\n"
        for number in range(1, 10)
    },
}

BROKEN = {
    "delta/ports/devel/lib/overlay.dops": "port devel/lib\nmk unset ABSENT\n",
    "delta/ports/misc/p0/diffs/Makefile.diff": DIFF.format("other"),
}


def record(program, home):
    """Use the release until its store has rows of every kind, and keep its view of the result."""
    environment = {"PATH": os.environ["PATH"], **GIT_ENVIRONMENT}

    def dports(*arguments, status=0):
        done = subprocess.run([program, *arguments], cwd=home, env=environment, capture_output=True)
        assert done.returncode == status, done.stderr.decode()
        return done.stdout.decode()

    put(home / "freebsd", UPSTREAM)
    git(home / "freebsd", "init", "--quiet", "--template=", "--initial-branch", "2025Q2")
    git(home / "freebsd", "config", "core.logAllRefUpdates", "false")
    commit(home / "freebsd")
    git(home, "init", "--quiet", "--bare", "published")

    put(home, FILES | BROKEN)
    dports("compose", "--lock-policy", "off", status=2)
    dports("cache", "push", "remote")
    put(home, FILES)
    dports("compose")
    dports("check")
    dports("show", "net/ping")
    dports("build", "//local:large", "//local:unsteady")
    dports("build", "//local:unsteady", "--force", "//local:unsteady")
    dports("publish", "--git", "published")
    shutil.copy(Path(dports("build", "//local:converse").strip(), "exchanges.json"), home)
    dports("cache", "push", "remote")

    put(home, {"settings.json": dports("config", "--json")})
    put(home, {"stats.json": dports("store", "stats", "--json")})
    # The lock file's form depends on how LMDB was built, and its first user writes it anew.
    put(home, {"published": None, "store/store.mdb-lock": None})


def anonymous(member):
    member.uid, member.gid, member.uname, member.gname, member.mtime = 0, 0, "", "", 0
    return member


def main(record, program, home, archive):
    home.mkdir()
    try:
        record(program, home)
        with tarfile.open(archive, "x:gz") as sample:
            for path in sorted(home.iterdir()):
                sample.add(path, path.name, filter=anonymous)
    finally:
        shutil.rmtree(home)


if __name__ == "__main__":
    main(record, *(Path(argument).absolute() for argument in sys.argv[1:]))
