"""Writing or checking a branch's pin in the lock file, once a compose has its result."""

from coordinator import api
from coordinator.app.roots import UPSTREAM
from coordinator.app.session import Session
from coordinator.snapshots.git.refs import branch_refs
from coordinator.workspace.lockfile import NAME, Pin, write_pin
from protocol.diagnostics import Code, as_problem, diagnose, show


def settle_pin(session: Session, report: api.Report, may_pin: bool) -> None:
    """Warn if the branch has moved past its pin. If it has none, pin it where that is allowed."""
    branch, setup = report.target, session.setup
    if pin := session.roots.upstream(branch).pin:
        _warn_if_behind(session, report, pin)
    elif may_pin and setup.workspace and setup.lock_policy == "auto" and not setup.upstream_rev:
        if report.upstream.commit is None or report.upstream.dirty:
            return  # no commit has what was composed
        wanted = Pin(report.upstream.commit, report.tree)
        try:
            pin = write_pin(setup.workspace.root, branch, wanted, replace=False)
        except OSError as error:
            message = f"{branch} could not be pinned: {as_problem(error)}"
            remedy = "make the workspace writable, or use --lock-policy off"
            report.add(diagnose(Code.W_LOCK_UNWRITTEN, message, remedy))
            return
        session.progress.messages.append(f"pinned {branch} at {pin.commit[:10]} in {show(NAME)}")
        report.pin = api.Pinned(pin.commit, pin.tree)


def _warn_if_behind(session: Session, report: api.Report, pin: Pin) -> None:
    """Add a warning if the branch has moved past its pin.

    A local branch that has merely diverged from the pin gets none, since `sync` leaves it alone.
    """
    repository, branch = session.roots.repositories[UPSTREAM[:1]], report.target
    refs = branch_refs(repository.branches(), branch)
    remotes = [ref for ref in refs if ref.startswith(b"refs/remotes/")]
    for ref in dict.fromkeys([*remotes, *refs]):
        tip, is_own = repository.commit(ref), bool(remotes) and ref not in remotes
        if tip is None or tip.id.hex() == pin.commit:
            continue
        ahead = repository.commits_ahead(tip.id.hex(), pin.commit)
        if not ahead or (is_own and repository.commits_ahead(pin.commit, tip.id.hex())):
            continue
        far = "" if repository.is_shallow else f" {ahead:,} commit{'s' if ahead > 1 else ''}"
        who, remedy = branch, f"run `dports sync {branch}` to move the pin"
        if is_own:
            who = f"the local branch {branch[1:]}"
            remedy = "push it and `dports sync`, or compose it with --lock-policy off"
        message = f"{who} has moved{far} past its pin, {pin.commit[:10]}, which was composed"
        report.add(diagnose(Code.W_LOCK_BEHIND, message, remedy))
        return
