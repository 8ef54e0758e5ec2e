"""Whether an overlay does what it says: the oracle, which asks bmake, and the lints."""

from recipes.check.idle import idle_port
from recipes.check.oracle import judge_port
from recipes.check.special import check_special
from recipes.check.targets import check_port, check_ports
