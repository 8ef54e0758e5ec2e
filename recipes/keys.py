"""The names that the coordinator and the built-in recipes agree on."""

BRANCH, DATE = "target", "date"  # the date is that of upstream's commit
MAKE = "dports.make"  # the digest of bmake, if there is one
SANDBOX = "dports.sandbox"  # the encoded `SandboxConfig` that confines bmake, if any does
HOST_KIND = "dports.system"  # such as `linux`, whose tools run the steps before patching
MAKE_CONF = "dports.make-conf"  # the users' `make.NAME` values, as a JSON object
ORACLE_ON = "dports.oracle"
VARIABLES = "dports.variables"  # the names that `:values` evaluates, as a JSON list
PATCHES_ON = "dports.patches"
SHARD = "dports.shard"  # such as `2/4`, if sweeps are to do only a share of the ports
SLAVES = "dports.slaves."  # plus an origin: the ports that include its files, one a line
MEANT = "dports.meant."  # plus an origin: the tree, in hex, that `:alike` compares the port with
ASSUMED = "dports.assumed."  # plus an origin: what `:assumptions` is to confirm, as JSON

# Products: what follows the colon in a label. `recipes/targets.py` describes each.
PLAN, EVAL, VALUES, DESCRIBE = "plan", "eval", "values", "describe"
SOURCES, EXCERPT, PATCHES, CHECKSUMS = "sources", "excerpt", "patches", "checksums"
FETCH, EXTRACT, PATCH = SOURCE_STAGES = "fetch", "extract", "patch"
CONFIGURE, BUILD, STAGE = BUILD_STAGES = "configure", "build", "stage"
PREPARED = "prepared"
ORACLE, SLAVE, CHECK, IDLE, CONVERT = "oracle", "slave", "check", "idle", "convert"
BASE, ALIKE, UNPATCHED, UNPATCHED_EXCERPT = "base", "alike", "unpatched", "unpatched-excerpt"
ASSUMPTIONS = "assumptions"

# What recipes count for the report: runs of bmake, downloads, archives read, and builds.
EVALUATED, FETCHED, EXTRACTED, BUILT = "evaluated", "fetched", "extracted", "built"

DEPENDENCY_KINDS = ("pkg", "fetch", "extract", "patch", "build", "lib", "run", "test")
