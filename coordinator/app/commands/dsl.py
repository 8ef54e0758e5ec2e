"""The oracle of `dports dsl apply`: the port's directory must lie in a tree with a framework.

That tree stands in for upstream, and a copy of the overlay for the overlay root, in a build with a
store of its own. So the verdict is the one that `dports check` would give.
"""

import os
import tempfile
from pathlib import Path

from msgspec.structs import replace

from coordinator import api
from coordinator.app.local import run_locally
from coordinator.app.service import validate
from coordinator.runtime.progress import Progress
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, show
from recipes.standalone import Parsed, copy_overlay

_VERDICTS = ("E_APPLY_ORACLE_", "W_APPLY_ORACLE_", "W_ORACLE_", "E_EVALUATION_")


def judge(
    file: str, parsed: Parsed, port: str, branch: str, profile: api.OracleProfile
) -> list[Diagnostic]:
    """What bmake makes of the port with these ops. Nothing in the tree is written."""
    home, overlay = Path(port).resolve(), parsed.overlay
    tree = home.parent.parent
    if not (tree / "Mk/bsd.port.mk").is_file():
        return _skipped(profile, "the port lies in no tree that has a framework for bmake to use")
    if overlay.type != "port":
        return _skipped(profile, f"a {overlay.type} does not start from the port that is there")
    origin = home.relative_to(tree)
    with tempfile.TemporaryDirectory(prefix="dports-") as scratch:
        copy_overlay(Path(file), overlay, Path(scratch, "delta/ports", origin))
        setup = api.Setup(
            bytes(tree),
            os.fsencode(f"{scratch}/delta"),
            oracle_profile=profile,
            git_settings={k: v for k, v in os.environb.items() if api.is_git_setting(k)},
        )
        request = api.Compose(setup, branch, origins=[bytes(origin)])
        store = os.fsencode(f"{scratch}/store")
        answers: list[api.Report] = []
        try:
            run_locally(validate(request, store), store, 1, Progress(), answers.append)
        except Problem as problem:
            return _skipped(profile, problem.diagnostic.message)
    verdicts = (found for found in answers[-1].diagnostics if found.code.startswith(_VERDICTS))
    return [replace(found, origin=None, path=found.path and show(file)) for found in verdicts]


def _skipped(profile: api.OracleProfile, why: str) -> list[Diagnostic]:
    remedy = "use --oracle-profile off here, and `dports check` on the overlay"
    if profile == "ci":
        raise Problem(Code.E_USAGE, f"{why}, and the profile `ci` may not skip the oracle", remedy)
    return [diagnose(Code.W_APPLY_ORACLE_SKIPPED, f"the oracle was skipped: {why}", remedy)]
