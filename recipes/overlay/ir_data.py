"""The IR as the plain data that JSON and TOML hold.

Text is a string where it is UTF-8, and `{base64 = "..."}` where it is not.
"""

import base64
from typing import Any, get_args

import msgspec

from protocol.typed_files import text_from_data
from recipes.overlay import ir

_KEYWORDS = ("id", "target", "kind", "on_missing")  # strings, where every other text is bytes
_STEPS = {step.__struct_config__.tag: step for step in get_args(ir.Step)}


def text_to_data(text: bytes) -> str | dict[str, str]:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(text).decode()}


def step_to_data(step: ir.Step) -> dict[str, Any]:
    data: dict[str, Any] = {key: getattr(step, key) for key in _KEYWORDS}
    for field, key in zip(step.__struct_fields__, step.__struct_encode_fields__, strict=True):
        value = getattr(step, field)
        if isinstance(value, bytes):
            data[key] = text_to_data(value)
        elif isinstance(value, tuple):
            data[key] = list(map(text_to_data, value))
        elif value is not None:
            data[key] = value
    if isinstance(step, ir.MkOp) and step.file == b"Makefile":
        del data["file"]
    return data


def step_from_data(data: dict[str, Any], shape: Any = None) -> Any:
    """Return the step that `data` describes, which must be of type `shape` if that is given.

    Raise ValueError or msgspec.ValidationError, which say which field is wrong.
    """
    fields = {
        key: value if key in _KEYWORDS else text_from_data(value) for key, value in data.items()
    }
    return msgspec.convert(fields, shape or _STEPS[data["kind"]], builtin_types=(bytes,))


def overlay_to_data(overlay: ir.Overlay) -> dict[str, Any]:
    return {
        "port": text_to_data(overlay.port),
        "type": overlay.type,
        "reason": text_to_data(overlay.reason),
        "maintainer": text_to_data(overlay.maintainer),
        "ops": list(map(step_to_data, overlay.ops)),
    }
