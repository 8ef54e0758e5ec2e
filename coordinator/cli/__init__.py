"""The command line. This file imports next to nothing, so that even an instant Ctrl-C is quiet."""

import gc
import os
import sys

INTERRUPTED = 130


def dports() -> None:
    _enter("dports", "coordinator.cli.main")


def dports_coord() -> None:
    _enter("dports-coord", "coordinator.cli.coord")


def _enter(name: str, module: str) -> None:
    try:
        gc.set_threshold(200_000)  # a build makes millions of objects and hardly a cycle
        for stream in ("stdout", "stderr"):
            if getattr(sys, stream) is None:  # closed by the caller
                setattr(sys, stream, open(os.devnull, "w"))  # noqa: SIM115
        from importlib import import_module

        from coordinator.cli.program import run

        status = run(import_module(module).program, name)
        gc.freeze()  # or the interpreter would collect every object as it exits
        sys.exit(status)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
