"""One run of bmake cannot change what another sees, outlive its run, or fail other ports."""

import psutil
import pytest
from daemons import Daemon
from world import eventually, put


@pytest.mark.parametrize(
    "command",
    [
        "echo A=spoilt >>${PORTSDIR}/Mk/bsd.port.mk",
        "echo A=spoilt >${PORTSDIR}/Mk/Uses/extra.mk",
        "echo A=spoilt >>$$MAKESYSPATH/sys.mk",
        "echo A=spoilt >${PORTSDIR}/extra.mk",
        "rm -r ${PORTSDIR}/Mk/Uses",
    ],
)
def test_no_run_changes_what_another_sees(ports, command):
    ports.port("net/ping", f"X!= {command}; echo")
    includes = (f'.sinclude "${{PORTSDIR}}/{path}"' for path in ("extra.mk", "Mk/Uses/extra.mk"))
    ports.port("devel/tool", "USES= ssl", *includes)
    with Daemon(ports, "--jobs", "1"):
        ports.ask("show", "net/ping", "X")
        assert ports.show("devel/tool", "A", "HAS_ssl") == ["", "yes"]


@pytest.mark.parametrize(
    ("command", "words"),
    [("kill 0", "by a signal"), ("yes >&2", "printed more than"), ("yes", "allocate memory")],
)
@pytest.mark.parametrize("sandbox", ["auto", "off"])
def test_a_command_that_runs_wild_fails_only_its_port(ports, command, words, sandbox):
    ports.port("net/ping", f"A!= {command}")
    run = ports.ask("index", "--sandbox", sandbox, status=2)
    assert (run.places, run.report["packages"]) == ([("E_EVALUATION_FAILED", "net/ping", None)], 2)
    assert words in run.stderr


def ended(pid_file):
    try:
        return psutil.Process(int(pid_file.read_text())).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_an_unconfined_command_ends_with_its_run_or_with_its_worker(ports):
    ports.environment["DPORTS_SANDBOX"] = "off"
    pid = ports.home / "pid"
    start = f"sleep 90 >/dev/null & echo $$! >{pid}.new; mv {pid}.new {pid}"
    ports.port("net/ping", f"A!= {start}; echo 1")
    with Daemon(ports):
        assert ports.show("net/ping", "A") == ["1"]
        eventually(ended, pid)
    pid.unlink()
    ports.port("net/ping", f"A!= {start}; wait")
    with ports.start("show", "net/ping@2025Q2") as process:
        eventually(pid.exists)
        process.kill()
    eventually(ended, pid)


def test_old_copies_of_the_framework_are_dropped(ports):
    with Daemon(ports, "--jobs", "1"):
        for number in range(11):
            put(ports.freebsd, {"Mk/Scripts/tool.sh": str(number)})
            ports.ask("show", "net/ping")
        assert 0 < len(list((ports.store / "tmp").rglob("tool.sh"))) <= 8


def test_what_bmake_prints_as_it_ends_is_not_lost_to_a_slow_worker(ports):
    """The worker is held up between finding the pipes silent and asking if bmake has ended."""
    hold_up = """import subprocess, sys, time
if "recipes.worker" in sys.orig_argv:
    poll = subprocess.Popen.poll
    subprocess.Popen.poll = lambda process: time.sleep(0.6) or poll(process)
"""
    put(ports.home, {"startup/sitecustomize.py": hold_up})
    ports.port("net/ping", "SLOW!=\tsleep 0.4; echo done")
    held = {"PYTHONPATH": str(ports.home / "startup"), "DPORTS_SANDBOX": "off"}
    assert ports.show("net/ping", "SLOW", env=held) == ["done"]


def test_exporting_what_a_failed_command_printed_shows_no_environment(ports):
    command = "eval export $$(sh {} 2>&-) && echo v$$RELEASE"
    put(ports.freebsd, {"net/ping/version": "echo RELEASE=2"})
    ports.port("net/ping", f"A!= {command.format('version')}", f"B!= {command.format('gone')}")
    assert ports.show("net/ping", "A", "B") == ["v2", "v"]
