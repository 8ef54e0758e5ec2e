"""What each command does. The module of the same name in `cli/commands` parses and prints.

A module is loaded when `commands.NAME` is first used, so that no command waits for the others.
"""

from typing import TYPE_CHECKING

from coordinator import api
from coordinator.app import commands
from protocol.lazy import submodules_on_demand

if TYPE_CHECKING:
    from . import build, check, compose, deps, diff, explain, graph, index  # isort: skip
    from . import check_fix, edit, makesum, migrate, publish, rebase, save, show, sync
else:
    __getattr__ = submodules_on_demand(__name__)

# Each handler is behind a lambda, so that its module is loaded only when it is wanted.
HANDLERS = dict(
    [
        api.Compose.answered_by(lambda: commands.compose.compose),
        api.Build.answered_by(lambda: commands.build.build),
        api.Publish.answered_by(lambda: commands.publish.publish),
        api.Explain.answered_by(lambda: commands.explain.explain),
        api.Graph.answered_by(lambda: commands.graph.graph),
        api.Compare.answered_by(lambda: commands.sync.compare),
        api.Check.answered_by(lambda: commands.check.check),
        api.Show.answered_by(lambda: commands.show.values),
        api.Deps.answered_by(lambda: commands.deps.dependencies),
        api.Index.answered_by(lambda: commands.index.index),
        api.Diff.answered_by(lambda: commands.diff.diff),
        api.Convert.answered_by(lambda: commands.migrate.convert.convert),
        api.Suggest.answered_by(lambda: commands.migrate.suggest.suggest),
        api.Copy.answered_by(lambda: commands.migrate.copy.copy),
        api.Prune.answered_by(lambda: commands.migrate.quarters.prune),
        api.NewQuarter.answered_by(lambda: commands.migrate.quarters.branch),
        api.Makesum.answered_by(lambda: commands.makesum.makesum),
        api.Fix.answered_by(lambda: commands.check_fix.fix),
        api.Rebase.answered_by(lambda: commands.rebase.rebase),
        api.OpenWork.answered_by(lambda: commands.edit.edit),
        api.SaveWork.answered_by(lambda: commands.save.save),
    ]
)
