"""`cache` and `--remote-cache`: when to pull and push.

This runs in the client, and never in the daemon, so that no credential leaves it.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Literal

from coordinator import api
from coordinator.runtime.locks import lease
from coordinator.runtime.progress import Progress
from coordinator.runtime.signatures import AllowedSigners, SigningKey, signer_of
from coordinator.workspace.settings import Settings
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose
from store import Damage, Store, remote

_NAMESPACE = "dports-cache"


class _Trust:
    """The user's own key, and the other signers whom the user allows."""

    def __init__(self, key: bytes | None, allowed: bytes | None) -> None:
        self.key = SigningKey(key) if key else None
        self._allowed = AllowedSigners(allowed) if allowed else None

    def sign(self, name: bytes) -> bytes:
        assert self.key
        return self.key.sign(_NAMESPACE, name)

    def accepts(self, name: bytes, signature: bytes) -> bool:
        signers: list[SigningKey | AllowedSigners | None] = [self.key, self._allowed]
        return any(each and each.has_signed(_NAMESPACE, name, signature) for each in signers)

    def signer(self, name: bytes, signature: bytes) -> bytes:
        return signer_of(_NAMESPACE, name, signature)


class Remote:
    """The transfers between a store and one remote cache. `display` shows each one's progress."""

    def __init__(
        self,
        settings: Settings,
        url: str,
        timeout: float,
        display: Callable[[], AbstractContextManager[Progress]],
    ) -> None:
        self.warnings: list[Diagnostic] = []
        self._store = Path(os.fsdecode(settings["store"]))
        key, allowed = settings["signing_key"], settings["allowed_signers"]
        self._trust = _Trust(key, allowed) if key or allowed else None
        self.can_push = bool(key or not allowed)  # no reader here would take an unsigned push
        self._place = remote.open_place(url, timeout)
        self._display = display
        self._reachable = False
        self._in_step = False  # whether the pull left the store with just what the remote has

    def before(self) -> None:
        """Pull, before a compose."""
        was_empty = not self._store.exists() or not any(self._store.iterdir())
        pulled = self.transfer("pull")
        self._reachable = pulled.reachable
        self._in_step = was_empty and not pulled.error

    @contextmanager
    def around(self, may_push: bool) -> Iterator[None]:
        """Push the generations if the request in the block is refused.

        Such a request has no report, but may have voided results all the same.
        """
        try:
            yield
        except Problem:
            if may_push and self._reachable:
                self.transfer("push", only_generations=True)
            raise

    def after(self, report: api.Report, may_push: bool) -> None:
        """Push after a compose, and add the transfers' warnings to its report.

        A run that failed shares no result, but does share which results it found to be wrong.
        """
        if may_push and self._reachable:
            if report.work.recipes_run or report.work.shallow_hits or not self._in_step:
                self.transfer("push", only_generations=not report.ok)
        elif report.verified and report.verified.different:
            message = f"the remote cache {self._place.name} was not told what --verify caught"
            remedy = "run `dports cache push` on this store, with the right to write"
            self._warn(diagnose(Code.W_REMOTE_CACHE, message, remedy))
        for warning in self.warnings:
            report.add(warning)

    def transfer(
        self, verb: Literal["pull", "push"], only_generations: bool = False
    ) -> remote.Transfer:
        """Pull or push. Whatever goes wrong with the remote is only a warning."""
        send = remote.push_generations if only_generations else remote.push
        work = remote.pull if verb == "pull" else send
        with self._display() as progress, Store(self._store) as store, lease(store, progress):
            self.warnings += (from_store := store.take_warnings())
            progress.messages.extend(from_store)
            progress.begin(f"{verb}ing packs")
            try:
                done = work(store, self._place, progress.advance, self._trust)
            except Damage as damage:
                done = remote.Transfer(error=f"the store here was damaged: {damage.what}")
        if done.error:
            message = f"could not {verb} the remote cache {self._place.name}: {done.error}"
            remedy = "results are right without it, but slower to get"
            self._warn(diagnose(Code.W_REMOTE_CACHE, message, remedy))
        if done.untrusted:
            more = f" and {len(done.untrusted) - 1} more" if done.untrusted[1:] else ""
            message = (
                f"the remote cache {self._place.name} has pushes with no allowed signature, "
                f"which are passed over: {done.untrusted[0][:20]}{more}"
            )
            remedy = f"delete them, or allow their signer, for the namespace {_NAMESPACE} too"
            self._warn(diagnose(Code.W_REMOTE_CACHE, message, remedy))
        return done

    def _warn(self, warning: Diagnostic) -> None:
        self.warnings.append(warning)
        with self._display() as progress:
            progress.messages.append(warning)
