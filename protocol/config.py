"""The prefixes of config keys that have a special meaning."""

RESERVED = "dports."  # only the program may set these keys
MAKE_PREFIX = "make."  # `make.NAME` sets the variable NAME in every evaluation
