"""`dports run`."""

import os
import re
import signal
import sys

import click

from coordinator.cli import options
from coordinator.cli.options import with_settings
from coordinator.cli.terminal import print_lines, print_note
from coordinator.workspace.distrust import refuse
from coordinator.workspace.settings import TRUST, Settings
from protocol.diagnostics import Code, Problem, did_you_mean, quote, show

_PASSED_ON = ("freebsd_root", "delta_root", "lock_root", "store", "sandbox", TRUST)


@click.command(short_help="Run one of the workspace's scripts.")
@click.argument("name", required=False)
@click.argument("arguments", metavar="[-- ARGUMENT...]", nargs=-1)
@with_settings(*options.PLACES, *options.SANDBOX)
def run(settings: Settings, name: str | None, arguments: tuple[str, ...]) -> int:
    """Run the script NAME with sh, in the workspace's directory. With no NAME, list the scripts.

    It gets DPORTS_TARGET, DPORTS_PROFILE and DPORTS_OUTPUT, and its exit status is ours.
    """
    file = settings.required_file("scripts belong to a workspace")
    scripts = settings.section("scripts")
    if name is None:
        width = max(map(len, scripts), default=0)
        if not scripts:
            print_note("the workspace has no [scripts]")
        print_lines(f"{show(each):<{width}}  {show(text)}" for each, text in scripts.items())
        return 0
    if name not in scripts:
        close = did_you_mean(os.fsencode(name), map(str.encode, scripts))
        message = f"the workspace has no script {quote(os.fsencode(name))}"
        raise Problem(Code.E_USAGE, message, f"{close}add it to [scripts]; `dports run` lists them")
    if settings.distrusts_workspace:
        refuse(
            "its scripts, which are not confined, cannot run",
            settings.entries[f"scripts.{name}"].source,
        )
    script, branch = scripts[name], settings["default_target"]
    output = settings.output(branch)
    _check_script(name, script, arguments, output)
    values = {
        "TARGET": branch,
        "PROFILE": settings["default_profile"],
        "OUTPUT": output,
        # So that a `dports` inside the script is set up as this one was.
        "WORKSPACE": file.path,
        **{key.upper(): settings[key] for key in _PASSED_ON if settings.is_given(key)},
    }
    for key, value in values.items():
        os.environ[f"DPORTS_{key}"] = "1" if value is True else os.fsdecode(value or "")
    if os.path.basename(sys.argv[0]) == "dports":
        beside = os.path.dirname(os.path.abspath(sys.argv[0]))
        os.environ["PATH"] = os.pathsep.join([beside, *os.get_exec_path()])
    os.chdir(file.root)
    for ignored in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores them, and sh would too
        signal.signal(ignored, signal.SIG_DFL)
    return os.execv("/bin/sh", ["sh", "-c", script, name, *arguments])


def _check_script(name: str, script: str, arguments: tuple[str, ...], output: bytes | None) -> None:
    """Refuse to run a script that would drop its arguments, or use an empty $DPORTS_OUTPUT."""
    expanded = re.sub(r"""("(?:\\.|[^"\\])*")|'[^']*'""", lambda found: found[1] or "", script)
    if arguments and not re.search(r"\$\{?[@*#1-9]", expanded):
        message = f"the script `{show(name)}` takes no arguments"
        raise Problem(Code.E_USAGE, message, 'write "$@" in it, where they are to go')
    if output is None and re.search(r"\$(DPORTS_OUTPUT\b|\{DPORTS_OUTPUT\})", script):
        message = f"the script `{show(name)}` uses $DPORTS_OUTPUT, which would be empty"
        remedy = "give it a target, for which the workspace has an output"
        raise Problem(Code.E_USAGE, message, remedy)
