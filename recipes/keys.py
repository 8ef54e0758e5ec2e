"""The config keys and products that the program and the built-in recipes agree on."""

MAKE = "dports.make"  # the digest of bmake, if there is one
MAKE_CONF = "dports.make-conf"  # the users' `make.NAME` values, as a JSON object
ORACLE_ON = "dports.oracle"
VARIABLES = "dports.variables"  # the names that `:values` evaluates, as a JSON list
PATCHES_ON = "dports.patches"
SLAVES = "dports.slaves."  # and an origin: those that include its files, a line each

EVAL, VALUES, ORACLE, CHECK, DESCRIBE = "eval", "values", "oracle", "check", "describe"
SOURCES, EXCERPT, PATCHES, CHECKSUMS = "sources", "excerpt", "patches", "checksums"
FETCH, EXTRACT, PATCH = STAGES = "fetch", "extract", "patch"
CONVERT, IDLE = "convert", "idle"

# The deeds that are tallied: a run of bmake, a download, and the reading of an archive.
EVALUATED, FETCHED, EXTRACTED = "evaluated", "fetched", "extracted"
