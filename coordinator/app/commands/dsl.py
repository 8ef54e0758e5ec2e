"""The oracle of `dports dsl apply`: the port's directory must lie in a tree with a framework.

That tree stands in for upstream, and a copy of the overlay for the overlay root, in a build with a
store of its own. So the verdict is the one that `dports check` would give.
"""

import os
import shutil
import tempfile
from pathlib import Path

from msgspec.structs import replace

from coordinator import api
from coordinator.app.local import run_locally
from coordinator.runtime.progress import Progress
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, show
from recipes.overlay import ir
from recipes.overlay.ir import overlay_files

_VERDICTS = ("E_APPLY_ORACLE_", "W_APPLY_ORACLE_", "W_ORACLE_", "E_EVALUATION_")


def judge(
    file: str, overlay: ir.Overlay, port: str, branch: str, profile: api.OracleProfile
) -> list[Diagnostic]:
    """What bmake makes of the port with these ops. Nothing in the tree is written."""
    home = Path(port).resolve()
    tree = home.parent.parent
    if not (tree / "Mk/bsd.port.mk").is_file():
        return _skipped(profile, "the port lies in no tree that has a framework for bmake to use")
    if overlay.type != "port":
        return _skipped(profile, f"a {overlay.type} does not start from the port that is there")
    origin = home.relative_to(tree)
    with tempfile.TemporaryDirectory(prefix="dports-") as scratch:
        _copy_overlay(Path(file), overlay, Path(scratch, "delta/ports", origin))
        setup = api.Setup(
            bytes(tree),
            os.fsencode(f"{scratch}/delta"),
            oracle_profile=profile,
            git_settings={k: v for k, v in os.environb.items() if api.is_git_setting(k)},
        )
        request = api.Compose(setup, branch, origins=[bytes(origin)])
        answers: list[api.Answer] = []
        try:
            run_locally(request, os.fsencode(f"{scratch}/store"), 1, Progress(), answers.append)
        except Problem as problem:
            return _skipped(profile, problem.diagnostic.message)
    verdicts = (found for found in answers[-1].diagnostics if found.code.startswith(_VERDICTS))
    return [replace(found, origin=None, path=found.path and show(file)) for found in verdicts]


def _copy_overlay(file: Path, overlay: ir.Overlay, folder: Path) -> None:
    """Only the files that ops read, since `dsl apply` installs no payload."""
    copies = {name: file.parent / name for name in map(os.fsdecode, overlay_files(overlay.ops))}
    copies["overlay.toml" if file.suffix == ".toml" else "overlay.dops"] = file.resolve()
    for name, original in copies.items():
        if original.is_file() or original.is_symlink():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(original, folder / name, follow_symlinks=False)


def _skipped(profile: api.OracleProfile, why: str) -> list[Diagnostic]:
    remedy = "use --oracle-profile off here, and `dports check` on the overlay"
    if profile == "ci":
        raise Problem(Code.E_USAGE, f"{why}, and the profile `ci` may not skip the oracle", remedy)
    return [diagnose(Code.W_APPLY_ORACLE_SKIPPED, f"the oracle was skipped: {why}", remedy)]
