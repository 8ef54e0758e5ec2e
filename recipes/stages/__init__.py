"""A port's sources: fetching, extracting and patching them, as the framework would."""

from recipes.stages.sources import describe_sources
from recipes.stages.targets import checksums, extract, fetch, patch
from recipes.stages.trial import excerpt, try_patches
