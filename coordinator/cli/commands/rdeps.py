"""`dports rdeps`."""

from coordinator.cli.commands.deps import deps_command

rdeps = deps_command(
    "rdeps",
    True,
    "List the ports that need a port.",
    "List the ports that need ORIGIN, in build order. The first use evaluates every port.",
)
