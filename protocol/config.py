"""Config keys that users do not simply choose."""

RESERVED = "dports."  # those that begin so are the program's to set
MAKE_PREFIX = "make."  # and a name: a variable of every evaluation
