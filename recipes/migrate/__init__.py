"""Writing overlays: from legacy ones, from an edited port, and for a new quarter.

What is imported here is the package's face to the coordinator and to `recipes/targets.py`. Besides
the recipe of `:convert` and its result, it has the editors that the `migrate` commands call
directly, and the names from the layers below that those commands need and may not import.
"""

from recipes.migrate.conversion import PROPOSED, RESULT, Conversion, to_config
from recipes.migrate.convert import convert_overlay
from recipes.migrate.quarters import Quarter, with_removed_in
from recipes.migrate.suggest import Files, Suggestion, differing, overlay_of
from recipes.ops.lines import line_end
from recipes.overlay.ir import ANY
from recipes.overlay.spelling import DOPS, STATUS, TOML
