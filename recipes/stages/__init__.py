"""A port's sources: fetching, extracting and patching them, as the framework would.

What is imported here is the package's face to `recipes/targets.py`: the recipes of `:sources`, of
the three stages, and of `:checksums`, `:excerpt`, `:patches` and `:unpatched`. The coordinator
imports nothing from it, and only builds those targets.
"""

from recipes.stages.sources import describe_sources
from recipes.stages.targets import checksums, extract, fetch, patch
from recipes.stages.trial import excerpt, try_patches
from recipes.stages.unpatched import unpatched
