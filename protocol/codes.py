"""Every code that the program reports.

This file is in no recipe's id, so that a new lint's code voids no result. It must stay mere names.
"""

from enum import StrEnum, auto


class Code(StrEnum):
    """The registry of codes. docs/diagnostics.md explains each; a test keeps the two in step."""

    @staticmethod
    def _generate_next_value_(name: str, start: int, count: int, last_values: list[str]) -> str:
        return name

    E_PARSE_ENCODING = auto()
    E_PARSE_EXPECTED_NEWLINE = auto()
    E_PARSE_EXPECTED_TOKEN = auto()
    E_PARSE_INVALID_ESCAPE = auto()
    E_PARSE_INVALID_HEREDOC = auto()
    E_PARSE_TOML = auto()
    E_PARSE_UNEXPECTED_TOKEN = auto()
    E_PARSE_UNTERMINATED_HEREDOC = auto()
    E_PARSE_UNTERMINATED_STRING = auto()

    E_SEM_DUPLICATE_DIRECTIVE = auto()
    E_SEM_INVALID_TARGET_SCOPE = auto()
    E_SEM_INVALID_VALUE = auto()
    E_SEM_MISSING_PORT = auto()
    W_SEM_PORT_MISMATCH = auto()
    W_SEM_UNKNOWN_NAME = auto()

    E_APPLY_AMBIGUOUS_MATCH = auto()
    E_APPLY_BUMP_UNSUPPORTED = auto()
    E_APPLY_INVALID_PATH = auto()
    E_APPLY_MISSING_SUBJECT = auto()
    E_APPLY_PARSE_FAILED = auto()
    E_APPLY_PATCH_FAILED = auto()
    W_APPLY_ALREADY_REPLACED = auto()
    W_APPLY_ON_MISSING_WARN = auto()
    W_APPLY_ORACLE_SKIPPED = auto()
    W_APPLY_PATCH_CRLF = auto()
    W_APPLY_PATCH_SKIPPED = auto()
    W_APPLY_PATCH_SUSPECT = auto()

    E_COMPOSE_DPORT_SOURCE_MISSING = auto()
    E_COMPOSE_INVALID_NAME = auto()
    E_COMPOSE_INVALID_OVERLAY_FILE = auto()
    E_COMPOSE_INVALID_TARGET_SCOPE = auto()
    E_COMPOSE_LOCK_SOURCE_MISSING = auto()
    E_COMPOSE_OUTPUT_NOT_EMPTY = auto()
    E_COMPOSE_OUTPUT_OVERLAPS = auto()
    E_COMPOSE_STALE_OVERLAY = auto()
    W_COMPOSE_MISNAMED_FILE = auto()
    W_COMPOSE_NO_FRAMEWORK = auto()
    W_COMPOSE_OUTPUT_EDITED = auto()
    W_COMPOSE_UNUSED_PAYLOAD = auto()

    E_APPLY_ORACLE_FAILED = auto()
    E_EVALUATION_BLOCKED = auto()
    E_EVALUATION_FAILED = auto()
    E_EVALUATION_OVERTIME = auto()
    W_DEPENDENCY_CYCLE = auto()
    W_DEPENDENCY_MISSING = auto()
    W_INDEX_DUPLICATE = auto()
    W_ORACLE_BLOCKED = auto()
    W_ORACLE_BREAKS_SLAVE = auto()
    W_ORACLE_DEPENDENCY_MISSING = auto()
    W_ORACLE_UPSTREAM_FAILS = auto()
    W_ORACLE_VALUE_LOST = auto()

    W_LINT_BACKSLASH = auto()
    W_LINT_BLOCK_DROPS_BRANCHES = auto()
    W_LINT_BLOCK_REPLACES_OWN = auto()
    W_LINT_BURIED_BY_MOVED = auto()
    W_LINT_CONDITIONAL_SET = auto()
    W_LINT_DEAD_OP = auto()
    W_LINT_DROPS_FLAGS = auto()
    W_LINT_IDLE_OVERLAY = auto()
    W_LINT_INVISIBLE_BYTES = auto()
    W_LINT_MASTER_MISSING = auto()
    W_LINT_NO_EFFECT = auto()
    W_LINT_PATCH_FUZZ = auto()
    W_LINT_PATCH_UPSTREAM = auto()
    W_LINT_TOO_LATE = auto()
    W_LINT_UNUSED_FILE = auto()
    W_LINT_UNUSED_SILENCE = auto()

    E_BUILD_DEPENDENCY_MISSING = auto()
    E_BUILD_FAILED = auto()
    E_BUILD_IGNORED = auto()
    E_BUILD_OVERTIME = auto()
    W_BUILD_FILE_LEFT_OUT = auto()
    E_PLIST_MISSING = auto()
    E_PLIST_ORPHANED = auto()

    E_CHECKSUM_MISMATCH = auto()
    E_CHECKSUM_MISSING = auto()
    E_EXTRACT_FAILED = auto()
    E_FETCH_FAILED = auto()
    E_MIGRATE = auto()
    E_EDIT_UNFINISHED = auto()
    W_EDIT_UNDONE = auto()
    E_SAVE = auto()
    E_SAVE_MARKERS = auto()
    E_SAVE_OUTDATED = auto()
    W_EDIT_UNSAVED = auto()
    E_BASELINE_INVALID = auto()
    E_PATCH_ALREADY_APPLIED = auto()
    E_PATCH_REJECTED = auto()
    W_EXTRACT_SKIPPED = auto()
    W_PATCH_APPLIED_TWICE = auto()
    W_PATCH_UNVERIFIED = auto()

    E_INCLUDE_CYCLE = auto()
    E_INCLUDE_DEPTH = auto()
    E_LOCK_INVALID = auto()
    E_LOCK_MISSING = auto()
    E_RECIPE_FAILED = auto()
    E_SYNC = auto()
    E_SYNC_DIRTY = auto()
    E_VERIFY_DIFFERS = auto()
    E_WORKSPACE_INVALID = auto()
    W_HOOK_UNUSED = auto()
    W_LOCK_BEHIND = auto()
    W_LOCK_UNWRITTEN = auto()

    E_INPUT_UNMERGED = auto()
    W_INPUT_IGNORED = auto()
    W_INPUT_LFS_POINTER = auto()
    W_INPUT_SUBMODULE_EMPTY = auto()

    E_CYCLE = auto()
    E_DAEMON = auto()
    E_FORMAT_TOO_NEW = auto()
    E_GIT = auto()
    E_IO = auto()
    E_LABEL_INVALID = auto()
    E_LABEL_UNKNOWN = auto()
    E_LIMIT = auto()
    E_PROTOCOL = auto()
    E_PUBLISH = auto()
    E_RECIPE_CRASHED = auto()
    E_REVISION_MISSING = auto()
    E_ROOT_INVALID = auto()
    E_STORE = auto()
    E_TARGET_INVALID = auto()
    E_TOOL_MISSING = auto()
    E_SANDBOX = auto()
    E_SIGNATURE = auto()
    E_USAGE = auto()
    W_USAGE_REPEATED = auto()
    W_REMOTE_CACHE = auto()
    W_STORE_REPAIRED = auto()


# What `check --fix` fixes, in order: ops that are written anew may leave others with nothing to do.
FIXABLE = (
    Code.W_LINT_UNUSED_FILE,
    Code.W_LINT_PATCH_FUZZ,
    Code.W_LINT_DROPS_FLAGS,
    Code.W_LINT_TOO_LATE,
    Code.W_LINT_NO_EFFECT,
)
