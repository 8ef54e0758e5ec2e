"""The recipes that compose the tree: plans, ports, categories, the framework and the logs.

What is imported here is the package's face to the coordinator and to `recipes/targets.py`. Besides
the recipes, it has their arguments, the names of paths, readers of plans and of
MOVED, and a few names from the layers below, which the coordinator may not import itself.
"""

from recipes.compose.arguments import Arguments, Hooks, encode_arguments
from recipes.compose.blocked import merge_blocked
from recipes.compose.composed_tree import origin_of, ports_among
from recipes.compose.facts import Component
from recipes.compose.framework import components, compose_component
from recipes.compose.history import (
    MOVED,
    UPDATING,
    compose_log,
    moved_entries,
    moved_entry,
    successor,
)
from recipes.compose.plan import PLAN, decode_plan, is_plain, plan_origin
from recipes.compose.port import MAKEFILE, compose_port
from recipes.compose.sweeps import sweep
from recipes.compose.tree import (
    OVERLAYS,
    UPSTREAM,
    compose_category,
    compose_span,
    compose_tree,
    subdir_list,
    top_files,
)
from recipes.overlay.ir import overlay_files
from recipes.overlay.spelling import BACKUP_SUFFIXES, NEWPORT
from recipes.patch.write import file_diff
