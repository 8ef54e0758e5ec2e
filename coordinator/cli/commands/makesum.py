"""`dports makesum`."""

import click

from coordinator import api
from coordinator.cli import options
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.completion import complete_label
from coordinator.cli.proposals import propose
from coordinator.cli.submit import status_of


@click.command(short_help="Write the distinfo of a dport.")
@click.argument("origin", required=False, shell_complete=complete_label)
@click.option("--dry-run", is_flag=True, help="Only show the diff.")
@options.fetches
@builds
def makesum(shared: BuildOptions, origin: str | None, dry_run: bool) -> int:
    """Fetch ORIGIN's distfiles, and write their sizes and checksums to newport/distinfo."""
    port = shared.port(origin)
    request = api.Makesum(shared.setup, port.branch, port.path)
    return status_of(propose(shared, request, not dry_run, "summed"))
