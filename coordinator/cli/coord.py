"""The `dports-coord` program."""

from collections.abc import Iterator

import click

from coordinator import VERSION
from coordinator.cli.options import JOBS, JSON, MAX_SIZE, STORE, with_settings
from coordinator.cli.program import SETTINGS
from coordinator.cli.terminal import count, print_json, print_lines
from coordinator.daemon import client, wire
from coordinator.workspace.settings import Settings
from protocol.diagnostics import show

_DEFAULT_BOUND = 4 * 10**9


@click.group(context_settings=SETTINGS)
@click.version_option(VERSION, message="dports-coord %(version)s")
def program() -> None:
    """Keep a coordinator running, so that dports answers at once.

    A store has one daemon, which serves any number of roots, branches and clients.
    """


@program.command()
@click.option("--no-watch", is_flag=True, help="Scan for changes, even where there is inotify.")
@with_settings(STORE, JOBS, MAX_SIZE)
def serve(settings: Settings, no_watch: bool) -> None:
    """Serve in the foreground, and log to stderr. The store is kept to 4 GB, or --max-size."""
    import logging

    from coordinator.daemon.server import Options, run_daemon

    logging.basicConfig(level="INFO", format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    chosen = Options(settings["jobs"], not no_watch, settings["max_size"] or _DEFAULT_BOUND)
    run_daemon(settings["store"], chosen)


@program.command()
@with_settings(STORE, JSON)
def status(settings: Settings, as_json: bool) -> int:
    """Describe the daemon. The exit status is 0 if one runs."""
    found = client.status(path := settings["store"])
    if as_json:
        details = {key: getattr(found, key) for key in found.__struct_fields__} if found else {}
        print_json({"running": found is not None, "store": show(path)} | details)
    else:
        print_lines(_describe(found) if found else [f"no daemon runs for {show(path)}"])
    return 0 if found else 1


@program.command()
@with_settings(STORE)
def stop(settings: Settings) -> int:
    """End the daemon, and wait until it has gone."""
    found = client.status(path := settings["store"], stop=True)
    print_lines([f"stopped process {found.pid}" if found else f"no daemon runs for {show(path)}"])
    return 0


def _describe(found: wire.Status) -> Iterator[str]:
    minutes, seconds = divmod(found.uptime, 60)
    yield f"running: dports-coord {found.version}, process {found.pid}, for {found.store}"
    yield f"  up        {minutes // 60}:{minutes % 60:02}:{seconds:02}"
    yield f"  served    {count(found.requests, 'request')}, {found.active} in progress"
    yield f"  workers   {', '.join(map(str, found.workers)) or 'none'}"
    if found.sandbox:
        yield f"  sandbox   {found.sandbox}; each request's settings say what is confined"
    if found.unusable:
        yield f"  not used  {found.unusable}"
    yield from (f"  {root}" for root in found.roots)
