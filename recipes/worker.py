"""A worker process: `python -m recipes.worker FD THREADS`, where FD is its socket."""

import gc
import os
import socket
import sys
from contextlib import suppress

from protocol.identity import digest_of
from protocol.serving import serve
from recipes.families import read_code
from recipes.targets import run


def main() -> None:
    gc.set_threshold(100_000)  # jobs make many objects and hardly a cycle
    with socket.socket(fileno=int(sys.argv[1])) as connection, suppress(ConnectionError):
        serve(connection, run, digest_of(read_code()), threads=int(sys.argv[2]))
    os._exit(0)  # a normal exit would wait for the work that is queued for its threads


if __name__ == "__main__":
    main()
