"""Evaluating composed ports with bmake, and working with the results.

What is imported here is the package's face to the coordinator and to `recipes/targets.py`: the
recipes of `:eval`, `:values` and `:describe`, the types of their outputs, the graph of packages,
and the scanners that tell from a makefile's text alone which other ports it reads.
"""

from recipes.bmake.index import Index, make_index
from recipes.bmake.masters import is_makefile, relatives
from recipes.bmake.mentions import Reference, included_names, linked, references
from recipes.bmake.packages import (
    TO_BUILD,
    Packages,
    build_order,
    cycle_warning,
    missing_warning,
    named_by,
    reach,
)
from recipes.bmake.results import (
    DESCRIPTIONS,
    RESULT,
    USUAL,
    Description,
    Package,
    Port,
    Variables,
    decode_descriptions,
    decode_packages,
    decode_variables,
    describe,
)
from recipes.bmake.targets import chosen_variables, describe_ports, usual_variables
