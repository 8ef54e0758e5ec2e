"""Answering the requests of a user's recipe, which docs/protocol.md describes."""

import os
import posixpath
import socket
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress
from typing import Any, TypeAlias

import anyio
import anyio.to_thread

from coordinator.engine.record import Needs, Record
from coordinator.runtime.channel import receive_all, send_all
from coordinator.runtime.tasks import task_group
from coordinator.user_recipes.box import RecipeBox
from protocol.diagnostics import Code, Problem, did_you_mean, quote, show
from protocol.framing import Deframer, frame
from protocol.labels import parse_label
from protocol.messages import HOST_FILE
from protocol.objects import Kind, Node, is_inside
from protocol.recipe import VERSION

Values: TypeAlias = list[bytes | None]

REQUEST_LIMIT = 4 << 20  # more than a command line can hold
_LABEL_ERRORS = (
    Code.E_LABEL_INVALID,
    Code.E_TARGET_INVALID,
    Code.E_REVISION_MISSING,
    Code.E_LOCK_MISSING,
)


class _Refusal(Exception):
    """A request was refused. The recipe is sent the message, and its run fails."""


class RequestServer:
    """Answers the requests of one run, on any number of connections.

    They are answered one at a time, under `lock`, since a trace has its needs in order.
    """

    def __init__(
        self, box: RecipeBox, record: Record, need: Needs, log: Callable[[str], None]
    ) -> None:
        self.refusal = ""  # the first one fails the run, since a script may not have noticed it
        self.lock = anyio.Lock()
        self._box = box
        self._record = record
        self._need = need
        self._log = log
        self._verbs: dict[bytes, Callable[[list[bytes]], Awaitable[Values]]] = {
            b"config-get": self._config_get,
            b"source": self._source,
            b"glob": self._glob,
            b"need": self._need_targets,
            b"log": self._log_line,
            b"fail": self._fail,
        }

    async def serve(self, listener: socket.socket) -> None:
        """Accept and serve connections until cancelled."""
        async with task_group() as group:
            while True:
                await anyio.wait_readable(listener)
                with suppress(BlockingIOError, ConnectionError):
                    connection, _ = listener.accept()
                    connection.setblocking(False)
                    group.start_soon(self._serve_connection, connection)

    async def _serve_connection(self, connection: socket.socket) -> None:
        requests = receive_all(connection, Deframer[list[Any]](list, REQUEST_LIMIT))
        with connection, suppress(ConnectionError):
            async with aclosing(requests):
                answer = self._greet
                try:
                    while (request := await _next_request(requests)) is not None:
                        await send_all(connection, frame(await answer(request)))
                        answer = self._answer
                except _Refusal as refusal:
                    self.refusal = self.refusal or str(refusal)
                    await send_all(connection, frame(["error", str(refusal)]))

    async def _greet(self, request: list[Any]) -> list[Any]:
        if request not in (["hello", VERSION], [b"hello", VERSION]):
            raise _Refusal(f'a connection must begin with ["hello", {VERSION}]')
        return ["hello", VERSION]

    async def _answer(self, request: list[Any]) -> list[Any]:
        if not request or not all(isinstance(word, str | bytes) for word in request):
            raise _Refusal("a request is an array of strings")
        verb, *arguments = (word.encode() if isinstance(word, str) else word for word in request)
        if verb not in self._verbs:
            remedy = f"{did_you_mean(verb, self._verbs)}use {', '.join(map(show, self._verbs))}"
            raise _Refusal(f"{quote(verb)} is no request: {remedy}")
        async with self.lock:
            return ["ok", *await self._verbs[verb](arguments)]

    async def _config_get(self, arguments: list[bytes]) -> Values:
        key = show(_one(arguments, "config-get takes one key"))
        # Such a key's value is the digest of a host's file, which the sandbox may be hiding.
        value = None if key.startswith(HOST_FILE) else self._record.config(key)
        return [None if value is None else value.encode()]

    async def _source(self, arguments: list[bytes]) -> Values:
        if not arguments:
            raise _Refusal("source takes a path")
        paths = list(map(self._checked, arguments))
        return await anyio.to_thread.run_sync(
            lambda: [self._copy(path, self._record.source(path)) for path in paths]
        )

    async def _glob(self, arguments: list[bytes]) -> Values:
        pattern = self._checked(_one(arguments, "glob takes one pattern, so put it in quotes"))
        if b"**" in pattern:
            raise _Refusal("`**` is no pattern: use `source` for all that is below a directory")

        def copy_matches() -> Values:
            matches = self._record.glob(pattern, content=True)
            return list(self._box.copy_in(dict(sorted(matches.items()))))

        return await anyio.to_thread.run_sync(copy_matches)

    async def _need_targets(self, arguments: list[bytes]) -> Values:
        try:
            labels = [parse_label(os.fsdecode(text)) for text in arguments]
            results = list(zip(labels, await self._need(labels), strict=True))
        except Problem as problem:
            if problem.diagnostic.code not in _LABEL_ERRORS:
                raise
            raise _Refusal(f"{problem}: {problem.diagnostic.remedy}") from None
        if failed := [str(label) for label, outcome in results if outcome.failed]:
            raise _Refusal(f"it needs {', '.join(failed)}, which failed")
        trees = [
            (label.path or b"tree", Node(Kind.TREE, outcome.tree) if outcome.tree else None)
            for label, outcome in results
        ]
        return await anyio.to_thread.run_sync(lambda: [self._copy(*tree) for tree in trees])

    async def _log_line(self, arguments: list[bytes]) -> Values:
        self._log(show(b" ".join(arguments)))
        return []

    async def _fail(self, arguments: list[bytes]) -> Values:
        raise _Refusal(show(b" ".join(arguments)) or "it gave up")

    def _copy(self, name: bytes, node: Node | None) -> bytes | None:
        return self._box.copy_in({name: node})[0] if node else None

    def _checked(self, path: bytes) -> bytes:
        """Return `path` normalized, or refuse it if it is not inside a root."""
        cleaned, roots = posixpath.normpath(path), self._record.inputs.roots
        if cleaned.partition(b"/")[0] not in roots or not is_inside(cleaned):
            names = ", ".join(f"{show(root)}/" for root in roots)
            raise _Refusal(f"{quote(path)} is not a path inside one of {names}")
        return cleaned


async def _next_request(requests: AsyncGenerator[list[Any], None]) -> list[Any] | None:
    try:
        return await anext(requests, None)
    except Problem as problem:
        raise _Refusal(str(problem)) from None


def _one(arguments: list[bytes], usage: str) -> bytes:
    if len(arguments) != 1:
        raise _Refusal(usage)
    return arguments[0]
