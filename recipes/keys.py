"""The config keys and products that the program and the built-in recipes agree on."""

RESERVED = "dports."  # keys that begin so are the program's to set
MAKE = "dports.make"  # the digest of bmake, if there is one
MAKE_CONF = "dports.make-conf"  # the users' `make.NAME` values, as a JSON object
ORACLE_ON = "dports.oracle"
VARIABLES = "dports.variables"  # the names that `:values` evaluates, as a JSON list
MAKE_PREFIX = "make."

EVAL, VALUES, ORACLE, CHECK, DESCRIBE = "eval", "values", "oracle", "check", "describe"

EVALUATED = "evaluated"  # the deed that is tallied for each run of bmake
