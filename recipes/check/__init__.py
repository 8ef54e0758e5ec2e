"""Whether an overlay does what it says: the oracle, which asks bmake, and the lints."""
