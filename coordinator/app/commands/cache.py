"""`cache` and `--remote-cache`: when to pull and push.

This runs in the client, and never in the daemon, so that no credential leaves it.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Literal

from coordinator import api
from coordinator.runtime.locks import lease
from coordinator.runtime.progress import Progress
from coordinator.runtime.signatures import AllowedSigners, SigningKey, signer_of
from coordinator.workspace.settings import Settings
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, first_few
from recipes import keys
from store import Damage, Store, remote

_NAMESPACE = "dports-cache"
# These push whatever the remote lacks. The rest of those that push do so only after new work.
_OF_THE_TREE = (api.Compose, api.Publish, api.Check, api.Index)
# The others only pull, since their results are of drafts, or are not kept.
_PUSHING = (*_OF_THE_TREE, api.Build, api.Show, api.Deps, api.Diff)


def is_asked(settings: Settings, request: api.Request[Any]) -> bool:
    """Tell whether the command line itself calls for the remote cache."""
    return settings.is_flag("remote_cache") or keys.SHARD in request.setup.config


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
        self._settings = settings

    @contextmanager
    def around(self, request: api.Request[Any], answers: Sequence[api.Answer]) -> Iterator[None]:
        """Pull, then let the block add a request's answer to `answers`, and then push.

        A request that is refused has no answer, but may have voided results all the same.
        """
        was_empty = not self._store.exists() or not any(self._store.iterdir())
        pulled = self.transfer("pull")
        may_push = pulled.reachable and self.can_push and self._is_to_push(request)
        if keys.SHARD in request.setup.config and not self.can_push:
            message = "this shard's results are not pushed, since signers are named and no key is"
            self._warn(diagnose(Code.W_REMOTE_CACHE, message, "add --sign KEY"))
        try:
            yield
        except Problem:
            if may_push:
                self.transfer("push", only_generations=True)
            raise
        answer = answers[-1]
        result = answer.result if isinstance(answer, api.WithText) else answer
        if not isinstance(result, api.Report | api.Result):
            return
        is_behind = isinstance(request, _OF_THE_TREE) and not (was_empty and not pulled.error)
        if may_push and (result.work.recipes_run or result.work.shallow_hits or is_behind):
            # A tree that failed shares no result, but does share which ones it found to be wrong.
            is_a_tree = isinstance(request, api.Compose | api.Build | api.Publish)
            self.transfer("push", only_generations=is_a_tree and not result.ok)
        self._report(result, has_pushed=may_push)

    def _is_to_push(self, request: api.Request[Any]) -> bool:
        """Tell whether a request is to push.

        Scripts rely on the setting alone making only `compose` push, so the others must be asked.
        """
        if self._settings["remote_cache_read_only"]:
            return False
        if isinstance(request, api.Compose):
            return not request.dry_run
        return is_asked(self._settings, request) and isinstance(request, _PUSHING)

    def _report(self, result: api.Report | api.Result, has_pushed: bool) -> None:
        """Add the transfers' warnings to a result."""
        if isinstance(result, api.Result):
            result.diagnostics += self.warnings
            return
        if result.verified and result.verified.different and not has_pushed:
            message = f"the remote cache {self._place.name} was not told what --verify caught"
            remedy = "run `dports cache push` on this store, with the right to write"
            self._warn(diagnose(Code.W_REMOTE_CACHE, message, remedy))
        for warning in self.warnings:
            result.add(warning)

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
            pushes = first_few((name[:20] for name in done.untrusted), 1)
            message = (
                f"the remote cache {self._place.name} has pushes with no allowed signature, "
                f"which are passed over: {pushes}"
            )
            remedy = f"delete them, or allow their signer, for the namespace {_NAMESPACE} too"
            self._warn(diagnose(Code.W_REMOTE_CACHE, message, remedy))
        return done

    def _warn(self, warning: Diagnostic) -> None:
        self.warnings.append(warning)
        with self._display() as progress:
            progress.messages.append(warning)
