"""Mending overlays: `edit`, `save`, `rebase` and `check --fix`.

All but `targets` and `assumptions` is pure, and works on files in memory. The coordinator loads
them, and has bmake prove what is proposed here. What is imported below is the package's face.

loaded, source_patches   an overlay with its base; the same for a port's `dragonfly/` patches
walk, steps              composing as far as it goes, and mending what is sure; one step of that
hunks, failed_ops        what can be told of a hunk, or an op, that does not apply
evidence, removals       whether upstream has made a change; whether removed lines live on
assumptions              what bmake is to confirm of that
saving/                  a user's edits -> a revision
fixes, moves             findings -> a revision; following MOVED
revision                 what is to become of an overlay's steps
writing, statements      a revision -> the overlay's files
choices                  the ways to write it that spare the other branches
"""

from recipes.migrate.suggest import differing
from recipes.repair.assumptions import Assumptions, assumptions
from recipes.repair.choices import Choice, choices_for, imbalance, without_idle_file
from recipes.repair.evidence import Witness
from recipes.repair.fixes import fixes_for
from recipes.repair.loaded import UNTIDY, Files, LoadedOverlay, home_of
from recipes.repair.moves import Move, earlier_versions, is_plain, why_not_moved
from recipes.repair.removals import Removal, Survivors
from recipes.repair.revision import Mend
from recipes.repair.saving.markers import (
    Marked,
    leftover_markers,
    rejected_path,
    with_edits,
    with_markers,
    with_rejections,
)
from recipes.repair.saving.meaning import mean_the_same
from recipes.repair.saving.reaching import choices_giving
from recipes.repair.saving.tracing import unfinished
from recipes.repair.source_patches import SourcePatches, settled_part
from recipes.repair.steps import statement
from recipes.repair.targets import alike, component_base, judge_framework, port_base
from recipes.repair.walk import FUZZ_DOUBT, Effort, Walk
from recipes.repair.writing import shared
from recipes.stages.spec import PASSED_OVER, SOURCES, OwnPatches, own_patches_in
