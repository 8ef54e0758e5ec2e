"""The baseline file of `check`: the findings that a team knows of, one to a line, as JSON."""

import os
from collections.abc import Iterable

import msgspec

from coordinator import api
from protocol.diagnostics import Code, Problem, show
from protocol.typed_files import without_marks

FORMAT = 1


class _File(msgspec.Struct, forbid_unknown_fields=True):
    format: int
    findings: list[api.Known]


def read_baseline(path: str) -> list[api.Known]:
    remedy = f"finish any merge of it, or run `dports check --write-baseline {show(path)}`"
    try:
        with open(path, "rb") as file:
            table = msgspec.json.decode(without_marks(file.read()))
        if (
            isinstance(table, dict)
            and isinstance(table.get("format"), int)
            and table["format"] > FORMAT
        ):
            message = f"{show(path)} was written by a later dports"
            raise Problem(Code.E_FORMAT_TOO_NEW, message, "upgrade dports")
        return msgspec.convert(table, _File).findings
    except FileNotFoundError:
        remedy = f"record one with `dports check --write-baseline {show(path)}`"
        raise Problem(
            Code.E_BASELINE_INVALID, f"there is no baseline {show(path)}", remedy
        ) from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        message = f"{show(path)} is not a baseline: {error}"
        raise Problem(Code.E_BASELINE_INVALID, message, remedy) from None


def refuse_other_file(path: str) -> None:
    """Refuse to write over a file that never was a baseline. One with a merge's markers was."""
    if os.path.isfile(path):
        with open(path, "rb") as file:
            data = without_marks(file.read())
        if data.strip() and b'"findings"' not in data:
            message = f"{show(path)} exists, and is not a baseline"
            raise Problem(Code.E_BASELINE_INVALID, message, "name another file, or delete it")


def write_baseline(path: str, findings: Iterable[api.Known]) -> None:
    from coordinator.output.user_files import replace_file

    rows = b",\n".join(
        msgspec.json.format(msgspec.json.encode(each), indent=0) for each in sorted(findings)
    )
    replace_file(os.fsencode(path), b'{"format": %d, "findings": [\n%b\n]}\n' % (FORMAT, rows))
