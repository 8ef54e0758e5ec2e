"""Running a click program with our exit statuses, and no traceback for a user's mistake."""

from collections.abc import Sequence

import click

from coordinator.cli.terminal import exit_status, print_diagnostics
from protocol.diagnostics import USER_ERRORS, as_problem

SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 100}


def run(group: click.Group, name: str, arguments: Sequence[str] | None = None) -> int:
    """Run a program and return its status. Bad usage gives 1, since 2 means that a port failed."""
    try:
        return group.main(arguments, name, standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return 1
    except click.Abort:
        raise KeyboardInterrupt from None
    except USER_ERRORS as error:
        problem = as_problem(error)
        print_diagnostics([problem.diagnostic])
        return exit_status(problem)
