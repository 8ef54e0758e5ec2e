"""A real daemon on a world's store."""

import ctypes
import json
import os
import sys
from unittest import mock

from world import eventually, finish

from coordinator import api
from coordinator.daemon import client
from coordinator.runtime.progress import Progress

COORD = [sys.executable, "-P", "-c", "from coordinator.cli import dports_coord; dports_coord()"]
HAS_INOTIFY = hasattr(ctypes.CDLL(None), "inotify_init1")


class Daemon:
    def __init__(self, world, *flags, **options):
        self._world = world
        self._log = world.home / "daemon.log"
        with open(self._log, "ab") as log:
            self.process = world.start("serve", *flags, program=COORD, stderr=log, **options)
        eventually(lambda: self.process.poll() is not None or self.status())
        assert self.process.poll() is None, self.log

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        finish(self.process, None)
        assert "Traceback" not in self.log, self.log

    @property
    def log(self):
        return self._log.read_text()

    def status(self):
        return client.status(os.fsencode(self._world.store))

    def coord(self, *arguments, **options):
        return self._world.run(*arguments, program=COORD, **options)

    def roots(self):
        """By role, as a user's script would see them."""
        roots = json.loads(self.coord("status", "--json").stdout)["roots"]
        return {root["role"]: (root["watched"], root["why"]) for root in roots}

    def settle(self):
        """Until every watch that can be set up is, and has been used once."""
        self.compose()
        eventually(lambda: not any("set up" in root.why for root in self.status().roots))
        return self.compose()

    def compose(self, target="@2025Q2", **fields):
        """As `dports compose` does it, but without the wait for Python to start."""
        world, answers = self._world, []
        settings = {os.fsencode(key): os.fsencode(text) for key, text in world.environment.items()}
        settings = {key: text for key, text in settings.items() if api.is_git_setting(key)}
        setup = api.Setup(bytes(world.freebsd), bytes(world.delta), git_settings=settings)
        request = api.Compose(setup, target, **{"output": bytes(world.out), **fields})
        with mock.patch.dict(os.environ, PATH=world.environment["PATH"]):
            assert client.ask(bytes(world.store), request, Progress(), answers.append), self.log
        return answers[0]
