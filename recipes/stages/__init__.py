"""A port's stages, from fetching its sources to staging what it installs.

What is imported here is the package's face to `recipes/targets.py`. The coordinator imports nothing
from it, and only builds those targets.

sources, spec                what each stage is to do, from the port's evaluation
targets                      `:fetch`, `:extract`, `:patch` and `:checksums`
download, archives, bsdtar   getting a distfile, and reading it
preparing, patching          the framework's steps before patching, and our own `patch`
trial, unpatched             trying and mending a port's own patches
building                     `:configure`, `:build` and `:stage`
dependencies, packing_list   what a build needs of the host, and what it must install
"""

from recipes.stages.building import build
from recipes.stages.preparing import prepared
from recipes.stages.sources import describe_sources
from recipes.stages.targets import checksums, extract, fetch, patch
from recipes.stages.trial import excerpt, try_patches
from recipes.stages.unpatched import unpatched
