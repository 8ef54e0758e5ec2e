"""`dports demo`, which writes a small example and runs the real program on it."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click

from coordinator.cli.options import DIRECTORY
from coordinator.cli.terminal import paint, print_lines
from protocol.diagnostics import Code, Problem, show

_EDITED = "delta/ports/security/dsniff/overlay.dops"


@click.command(short_help="Write a small example, compose it, and mend what breaks.")
@click.argument("directory", type=DIRECTORY, metavar="[DIR]", default="dports-demo")
def demo(directory: str) -> int:
    """Write a small FreeBSD tree and its overlays to DIR, compose them three times, and then
    repair an overlay that upstream has broken.

    DIR must be new or empty. Default: dports-demo.
    """
    home = Path(directory).absolute()
    if home.exists() and any(home.iterdir()):
        remedy = "name a new directory: `dports demo DIR`"
        raise Problem(Code.E_USAGE, f"{show(directory)} is not empty", remedy)
    if not shutil.which("git"):
        raise Problem(Code.E_TOOL_MISSING, "there is no `git` on PATH", "install git")
    _write_example(home)
    print_lines(
        [f"Wrote an upstream repository, its overlays and a workspace file to {show(directory)}."]
    )
    status = _run(home, "Cold: the store is empty, so every port is composed.", "compose")
    status = status or _run(home, "Warm: nothing has changed, so nothing is done.", "compose")
    if not status:
        with open(home / _EDITED, "a") as overlay:
            overlay.write('mk add CONFIGURE_ARGS "--without-x"\n')
        status = _run(home, f"After one more op in {_EDITED}.", "compose")
    status = status or _break_and_repair(home)
    if not status:
        print_lines(_next_steps(home))
    return status


def _break_and_repair(home: Path) -> int:
    """Show an overlay that fails on another branch, and mend it."""
    port = "security/dsniff --target @main"
    _run(home, "On @main, upstream has taken one of those ops, which so fails.", f"build {port}")
    oracle = "" if shutil.which("bmake") else " --oracle-profile local"
    heading = "The repair keeps that op for the quarter, which still needs it."
    status = _run(home, heading, f"rebase {port} --write{oracle}")
    return status or _run(home, "Now the port composes there too.", f"build {port}")


def _write_example(home: Path) -> None:
    """Write the files of demo.txt below `home`, and commit upstream's.

    That file is a list of `-- path --` sections. Each `-- commit BRANCH --` ends a commit.
    """
    text = Path(__file__).with_suffix(".txt").read_text(encoding="utf-8")
    parts = re.split(r"(?m)^-- (.+) --\n", text)
    upstream = home / "freebsd"
    upstream.mkdir(parents=True)
    _git(upstream, "init", "--quiet")
    for heading, body in zip(parts[1::2], parts[2::2], strict=True):
        verb, _, name = heading.partition(" ")
        if verb == "commit":
            _git(upstream, "checkout", "--quiet", "-B", name)
            _git(upstream, "add", "--all")
            _git(upstream, "commit", "--quiet", "--message", body)
        elif verb == "remove":
            shutil.rmtree(home / name)
        else:
            (home / heading).parent.mkdir(parents=True, exist_ok=True)
            (home / heading).write_text(body, encoding="utf-8")
            (home / heading).chmod(0o755 if body.startswith("#!") else 0o644)


def _git(repository: Path, *arguments: str) -> None:
    """Run git with a fixed date and none of the user's settings, so the example never varies."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("GIT_")}
    environment |= {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    for role in ("AUTHOR", "COMMITTER"):
        identity = {"NAME": "dports demo", "EMAIL": "demo@localhost", "DATE": "2025-05-01T00:00Z"}
        environment |= {f"GIT_{role}_{key}": value for key, value in identity.items()}
    done = subprocess.run(["git", *arguments], cwd=repository, env=environment, capture_output=True)
    if done.returncode:
        message = f"`git {arguments[0]}` failed: {show(done.stderr.strip())}"
        raise Problem(Code.E_GIT, message, "check git")


def _run(home: Path, heading: str, arguments: str) -> int:
    print_lines(["", paint(heading, "cyan", sys.stdout), f"$ dports {arguments}"])
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("DPORTS_")}
    command = [sys.executable, "-P", "-m", "coordinator.cli", *arguments.split()]
    return subprocess.run(command, cwd=home, env=inherited).returncode


def _next_steps(home: Path) -> list[str]:
    program = os.path.abspath(sys.argv[0])
    commands = []
    if os.path.basename(program) == "dports" and shutil.which("dports") != program:
        commands.append(f'export PATH={shlex.quote(os.path.dirname(program))}:"$PATH"')
    commands.append(f"cd {shlex.quote(str(home))}")
    if overriding := sorted(key for key in os.environ if key.startswith("DPORTS_")):
        commands.append(f"unset {' '.join(overriding)}")
    commands += [
        'cat "$(dports build security/dsniff)/Makefile"',
        "dports diff security/dsniff",
        "dports check",
        'echo Welcome >"$(dports edit editors/nib)/pkg-message"',
        "dports save editors/nib",
        "dports explain security/dsniff",
        'cat "$(dports build //local:broken)/broken.txt"',
        "dports diff @2025Q2 @main",
        f"dports dsl plan {_EDITED} --toml",
    ]
    return ["", paint("Try next:", "cyan", sys.stdout), *(f"  {line}" for line in commands)]
