"""The workflow of docs/ci.md, whose steps are run as they are written."""

import os
import re
import subprocess
import sys
from typing import NamedTuple

import pytest
import yaml
from world import GIT_ENVIRONMENT, PROJECT, commit, git, put

from protocol.sandbox.config import kernel_lack

PAGE = (PROJECT / "docs/ci.md").read_text()
(JOB,) = yaml.safe_load(re.search(r"(?ms)^```yaml\n(.*?)^```", PAGE)[1])["jobs"].values()

pytestmark = pytest.mark.skipif(bool(kernel_lack()), reason=kernel_lack())

UNPARSABLE = {"ports/net/ping/Makefile.DragonFly": ".if 1\n"}
BROKEN_FRAMEWORK = {"special/Mk/replacements/bsd.port.mk": ".if 1\n"}


class Job(NamedTuple):
    passed: bool
    summary: str
    log: str

    @property
    def errors(self):
        """The file and the code of each annotation that is an error."""
        return re.findall(r"(?m)^::error file=([^,]*).*?title=(\w+)", self.log)


class Forge:
    """A repository of overlays with the workflow on it, and the runners that it starts empty."""

    def __init__(self, world):
        self.world = world
        self.published = world.home / "published.git"
        git(world.home, "init", "--quiet", "--bare", self.published)
        self._values = {
            "vars.CACHE_READ_URL": world.home / "cache",
            "secrets.CACHE_URL": world.home / "cache",
            "secrets.DPORTS_URL": self.published.as_uri(),
        }

    def pin(self):
        self.world.run("sync", "@2025Q2", cwd=self.world.delta)

    def push(self, files):
        put(self.world.delta, files)
        commit(self.world.delta)
        return self._run("push")

    def pull_request(self, files):
        """What the runner checks out is a merge into the base, of the work tree and `files`."""
        delta = self.world.delta
        git(delta, "switch", "--quiet", "--create", "proposal")
        put(delta, files)
        commit(delta)
        git(delta, "switch", "--quiet", "--create", "merge", "master")
        git(delta, "merge", "--quiet", "--no-ff", "--no-edit", "proposal")
        return self._run("pull_request")

    def _run(self, event):
        put(self.world.home, {"runner": None, "runner/summary": ""})
        home = self.world.home / "runner"
        environment = GIT_ENVIRONMENT | {
            "PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]),
            "HOME": str(home),
            "GITHUB_WORKSPACE": str(home / "checkout"),
            "GITHUB_STEP_SUMMARY": str(home / "summary"),
        }
        log, passed = "", True
        for step in JOB["steps"]:
            if step.get("uses", "").startswith("actions/checkout@"):
                depth = f"--depth={step['with']['fetch-depth']}"
                git(home, "clone", "--quiet", depth, self.world.delta.as_uri(), "checkout")
            # Installing needs the network, and what it installs is here already.
            elif passed and "run" in step and step.get("name") != "Install" and _due(step, event):
                variables = JOB["env"] | step.get("env", {})
                done = subprocess.run(
                    ["bash", "-ec", self._expand(step["run"])],
                    cwd=home / "checkout",
                    env=environment | {key: self._expand(variables[key]) for key in variables},
                    stdout=subprocess.PIPE,
                    stderr=subprocess.STDOUT,
                    text=True,
                )
                log, passed = log + done.stdout, done.returncode == 0
        assert "Traceback" not in log, log
        return Job(passed, (home / "summary").read_text(), log)

    def _expand(self, text):
        return re.sub(r"\$\{\{ (.*?) \}\}", lambda found: str(self._values[found[1]]), text)


def _due(step, event):
    if "if" not in step:
        return True
    relation, other = re.fullmatch(r"github\.event_name ([=!]=) '(\w+)'", step["if"]).groups()
    return (event == other) == (relation == "==")


@pytest.fixture
def forge(ports):
    ports.use_git()
    del ports.environment["DPORTS_FREEBSD_ROOT"]
    settings = f'freebsd_root = "../clone"\nupstream_url = "{ports.freebsd.as_uri()}"\n'
    put(ports.delta, {"dports.workspace.toml": settings})
    forge = Forge(ports)
    forge.pin()
    commit(ports.delta)
    return forge


def test_a_push_publishes_and_a_sound_pull_request_passes_on_its_cache(forge):
    pushed = forge.push({})
    assert pushed.passed, pushed.log
    assert "gmake ssl" in git(forge.published, "show", "2025Q2:devel/lib/Makefile")
    cache = sorted(os.listdir(forge.world.home / "cache"))
    job = forge.pull_request({"ports/net/ping/overlay.dops": "port net/ping\nmk add USES ssl\n"})
    assert (job.passed, job.errors, "net/ping" in job.summary) == (True, [], True), job.log
    assert "1 port: net/ping" in job.log
    assert sorted(os.listdir(forge.world.home / "cache")) == cache


def test_a_pull_request_that_breaks_an_overlay_fails_with_a_summary_and_an_annotation(forge):
    path = "ports/net/ping/overlay.dops"
    job = forge.pull_request({path: "port net/ping\nmk unset ABSENT\n"})
    assert (job.passed, job.errors) == (False, [(path, "E_APPLY_MISSING_SUBJECT")]), job.log
    assert re.search(r"(?s)Broken.*net/ping", job.summary)


@pytest.mark.parametrize("files", [UNPARSABLE, BROKEN_FRAMEWORK], ids=["port", "framework"])
def test_a_makefile_that_does_not_parse_is_neither_published_nor_passed(forge, files):
    pushed = forge.push(files)
    assert (pushed.passed, "bmake" in pushed.log) == (False, True), pushed.log
    assert git(forge.published, "branch") == ""
    git(forge.world.delta, "reset", "--quiet", "--hard", "HEAD^")
    job = forge.pull_request(files)
    assert (job.passed, bool(job.summary)) == (False, True), job.log


def test_a_pull_request_that_moves_the_pin_has_both_commits_to_compare(forge):
    world = forge.world
    old = git(world.freebsd, "rev-parse", "HEAD").strip()
    for name in ("net/new", "net/newer"):
        world.port(name)
        new = commit(world.freebsd)
    forge.pin()
    job = forge.pull_request({})
    assert job.passed, job.log
    assert git(world.home / "runner/freebsd-ports", "cat-file", "-t", old) == "commit\n"
    assert new in (world.home / "runner/checkout/dports.lock").read_text()
    assert "net/new" in job.summary


def test_the_pull_request_that_brings_the_lock_file_passes(forge):
    lock = (forge.world.delta / "dports.lock").read_text()
    put(forge.world.delta, {"dports.lock": None})
    commit(forge.world.delta)
    job = forge.pull_request({"dports.lock": lock})
    assert job.passed, job.log
