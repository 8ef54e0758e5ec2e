"""Every code that the program reports. A `Diagnostic` carries one, and a `Problem` raises it."""

import os
import re
from bisect import bisect_left
from collections.abc import Iterable
from enum import StrEnum, auto
from typing import Literal

import msgspec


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


def has_level(code: str) -> bool:
    """Return whether `code` is a warning whose level a workspace may set."""
    return code.startswith(("W_LINT_", "W_ORACLE_", "W_PATCH_"))


Severity = Literal["error", "warning"]


class Diagnostic(msgspec.Struct, frozen=True):
    """An error or a warning, with its remedy, and its port and position where they are known."""

    severity: Severity
    code: Code
    message: str
    remedy: str
    origin: str | None = None
    path: str | None = None
    line: int | None = None
    column: int | None = None

    @property
    def is_error(self) -> bool:
        return self.severity == "error"

    def at(
        self, path: str | None, line: int | None = None, column: int | None = None
    ) -> "Diagnostic":
        """Return a copy that has this position."""
        return msgspec.structs.replace(self, path=path, line=line, column=column)

    def __str__(self) -> str:
        place = "".join(f"{part}:" for part in (self.path, self.line, self.column) if part)
        return f"{place} {self.severity}[{self.code}]: {self.message}".lstrip()


def diagnose(code: Code, message: str, remedy: str) -> Diagnostic:
    """Return a diagnostic whose severity is given by the first letter of its code."""
    return Diagnostic("error" if code.startswith("E_") else "warning", code, message, remedy)


class Problem(Exception):
    """An error that the user can fix. It is shown as one message, never as a traceback."""

    def __init__(self, code: Code, message: str, remedy: str) -> None:
        super().__init__(message)
        self.diagnostic = diagnose(code, message, remedy)

    @staticmethod
    def of(found: Diagnostic) -> "Problem":
        """Return a problem that raises an existing diagnostic."""
        problem = Problem(found.code, found.message, found.remedy)
        problem.diagnostic = found
        return problem

    def at(self, path: str | None, line: int | None = None, column: int | None = None) -> "Problem":
        """Return a copy that has this position."""
        return Problem.of(self.diagnostic.at(path, line, column))

    def __reduce__(self) -> tuple[object, ...]:
        return Problem.of, (self.diagnostic,)


USER_ERRORS = (Problem, OSError, RecursionError)  # the user can fix these; they are not our bugs


def as_problem(error: Problem | OSError | RecursionError) -> Problem:
    """Return any error that the user can fix as a `Problem`, with a message and a remedy."""
    if isinstance(error, Problem):
        return error
    if isinstance(error, RecursionError):
        message = "a directory is nested some hundreds of levels deep"
        return Problem(Code.E_IO, message, "remove it from the roots or the output")
    place = error.filename2 or error.filename
    where = f"{show(os.fsencode(place))}: " if isinstance(place, str | bytes | os.PathLike) else ""
    remedy = "check the path, its permissions and the free space, and run again"
    return Problem(Code.E_IO, f"{where}{error.strerror or error}", remedy)


_LONGEST_CHOICE = 200
_CONTROL = re.compile("[\x00-\x08\x0a-\x1f\x7f-\x9f]")


def show(data: bytes | str) -> str:
    """Return any bytes as one line of text that is safe for a terminal and for JSON."""
    if isinstance(data, str):
        data = data.encode(errors="surrogateescape")
    text = data.decode(errors="backslashreplace")
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def quote(data: bytes, limit: int = 100) -> str:
    """Return `show(data)` in backticks, cut short after `limit` characters."""
    text = show(data)
    return f"`{text[:limit]}...`" if len(text) > limit else f"`{text}`"


def nearest(name: bytes, choices: Iterable[bytes], most: int = 1) -> list[bytes]:
    """Return the choices that `name` may be a misspelling of, best first."""
    import difflib  # only errors need it

    name = name.lower()
    folded = {choice.lower(): choice for choice in choices if len(choice) < _LONGEST_CHOICE}
    # difflib takes seconds over a packing list, so it sees only what begins or ends most alike.
    forward = _neighbours(name, sorted(folded))
    backward = _neighbours(name[::-1], sorted(choice[::-1] for choice in folded))
    shortlist = sorted({*forward, *(choice[::-1] for choice in backward)})
    close = difflib.get_close_matches(name[:_LONGEST_CHOICE], shortlist, most, cutoff=0.7)
    return [folded[found] for found in close]


def _neighbours(name: bytes, ordered: list[bytes], reach: int = 12) -> list[bytes]:
    middle = bisect_left(ordered, name)
    return ordered[max(0, middle - reach) : middle + reach]


def suggest(names: list[bytes]) -> str:
    """Return "did you mean ...? Otherwise " to begin a remedy, or nothing if there is no name."""
    return f"did you mean {' or '.join(map(quote, names))}? Otherwise " if names else ""


def did_you_mean(name: bytes, choices: Iterable[bytes]) -> str:
    """Return the start of a remedy that suggests the choice nearest to `name`, if any is near."""
    return suggest(nearest(name, choices))
