"""Seeing to it that no request reads half of an edit."""

from functools import partial

from coordinator.api import Setup
from coordinator.progress import Progress
from coordinator.sync import edit_journal
from coordinator.sync.editing import recover
from coordinator.tasks import in_thread


async def recover_roots(setup: Setup, progress: Progress) -> None:
    """Wait for an edit of the overlays or the workspace to end, or undo one that was cut short."""
    roots = [setup.delta_root, setup.workspace.root] if setup.workspace else [setup.delta_root]
    for root in filter(edit_journal.is_present, roots):
        await in_thread(progress, partial(recover, root, progress))
