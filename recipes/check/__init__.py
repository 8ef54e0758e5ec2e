"""Whether an overlay does what it says: the oracle, which asks bmake, and the lints.

What is imported here is the package's face to `recipes/targets.py`: the recipes of `:oracle`,
`:slave`, `:check` and `:idle`. The coordinator imports nothing from it, and only builds those.
"""

from recipes.check.idle import idle_port
from recipes.check.oracle import judge_port
from recipes.check.slaves import judge_slave
from recipes.check.special import check_special
from recipes.check.targets import check_port, check_ports
