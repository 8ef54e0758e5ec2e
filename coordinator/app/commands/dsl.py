"""`dsl`: loading one overlay file, and applying it to one port's directory.

The store and the engine are slow to load, so they are imported only where they are needed.
"""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from msgspec.structs import replace

from coordinator import api
from coordinator.output import edit_journal
from coordinator.runtime.progress import Progress
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, show
from protocol.labels import parse_branch
from protocol.objects import join
from recipes.standalone import Parsed, Trial, copy_overlay, edit_root, home_of, load

_VERDICTS = ("E_APPLY_ORACLE_", "W_APPLY_ORACLE_", "W_ORACLE_", "E_EVALUATION_")

ShowProgress = Callable[[], AbstractContextManager[Progress]]


def load_overlay(file: str, display: ShowProgress) -> Parsed:
    """Parse an overlay file, once any edit of its overlay root has ended or been undone."""
    if home := home_of(file):
        _recover(home.root, display)
    return load(file)


def _recover(root: bytes, display: ShowProgress) -> None:
    if edit_journal.is_present(root):
        from coordinator.output.user_files import recover

        with display() as progress:
            recover(root, progress)


def apply_ops(
    file: str,
    port: str,
    branch: str,
    profile: api.OracleProfile,
    strict: bool,
    dry_run: bool,
    display: ShowProgress,
) -> Trial:
    """Try an overlay file on a port's directory, and write the changes unless something failed."""
    from coordinator.output.user_files import make_edits

    parsed = load_overlay(file, display)
    root, inside = edit_root(os.fsencode(port))
    _recover(root, display)
    trial = Trial(file, parsed, port, branch := parse_branch(branch), strict)
    if trial.ok and profile != "off":
        trial.diagnostics += _run_oracle(file, parsed, port, branch, profile)
    if trial.ok and trial.edits and not dry_run:
        edits = [api.Edit(join(inside, path), old, new) for path, old, new in trial.changes()]
        with display() as progress:
            make_edits(root, edits, progress)
    return trial


def _run_oracle(
    file: str, parsed: Parsed, port: str, branch: str, profile: api.OracleProfile
) -> list[Diagnostic]:
    """Return the oracle's diagnostics for the port with these ops. The tree is not written.

    The port's directory must lie in a tree with a framework. That tree stands in for upstream, and
    a copy of the overlay for the overlay root, in a build with a store of its own. So the verdict
    is the one that `dports check` would give.
    """
    import tempfile

    from coordinator.app.local import run_locally
    from coordinator.app.service import validate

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
