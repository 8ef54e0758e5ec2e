"""Record a baseline, a work directory, an edit journal and a signed push, as a release writes them.

    python tests/samples/record_repairs.py CHECKOUT /srv/sample tests/samples/repairs/COMMIT.tar.gz

CHECKOUT has the release's source. The rest is as for `record.py`.
"""

import os
import signal
import subprocess
import sys
from pathlib import Path

from record import GIT_ENVIRONMENT, main, makefile, put

FILES = {
    "dports.workspace.toml": (
        'default_target = "@2025Q2"\nfreebsd_root = "freebsd"\ndelta_root = "delta"\n'
        'store = "store"\nedit_root = "edits"\noracle_profile = "off"\n'
    ),
    "freebsd/Mk/bsd.port.mk": "PKGNAME= ${PORTNAME}-1\n",
    **{f"freebsd/net/{name}/Makefile": makefile(name, "USES=\tssl") for name in ("a", "b", "ping")},
    **{
        f"delta/ports/net/{name}/overlay.dops": f'port net/{name}\nmk add USES ssl\nmk set A "1"\n'
        for name in ("a", "b")
    },
}

# The program, killed when it has replaced the first of two overlays.
KILLED = """\
import os, runpy
replace = os.replace
def replace_and_die(source, target):
    replace(source, target)
    if os.fsdecode(target).endswith("overlay.dops"):
        os.kill(os.getpid(), 9)
os.replace = replace_and_die
runpy.run_module("coordinator.cli", run_name="__main__")
"""


def record(checkout, home):
    environment = {"PATH": os.environ["PATH"], "PYTHONPATH": str(checkout), **GIT_ENVIRONMENT}

    def dports(*arguments, program=("-m", "coordinator.cli"), status=0):
        command = [sys.executable, "-P", *program, *arguments]
        done = subprocess.run(command, cwd=home, env=environment, capture_output=True)
        assert done.returncode == status, done.stderr.decode()
        return done.stdout.decode()

    put(home, FILES)
    keygen = ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "sample", "-f", "key"]
    subprocess.run(keygen, cwd=home, check=True)
    put(home, {"signers": "sample " + (home / "key.pub").read_text()})
    dports("check", "--write-baseline", "known.json")
    dports("cache", "push", "remote", "--sign", "key")
    work = Path(dports("edit", "net/ping").strip())
    put(work, {"pkg-message": "An edit that is not saved.\n"})
    dports("rebase", "--write", program=("-c", KILLED), status=-signal.SIGKILL)
    put(home, dict.fromkeys(["key", "key.pub", "store"]))


if __name__ == "__main__":
    main(record, *(Path(argument).absolute() for argument in sys.argv[1:]))
