"""Facts: the notes that recipes leave for the report. No other recipe sees them."""

from collections.abc import Sequence

import msgspec

from recipes.ops import Remark
from recipes.overlay.directory import PlanFacts
from recipes.overlay.dsl.silences import Silence


class PortFacts(msgspec.Struct, array_like=True):
    """What became of a port's steps. A step that simply applied has no remark."""

    ran: bool = True  # false if there was no base to run the steps on
    remarks: list[Remark] = []
    silences: list[Silence] = []


class Component(msgspec.Struct):
    """What became of one folder of `special/`. The report has it as it is, in `dportsv3`'s form."""

    component: str
    selected_patches: int = 0
    patched: int = 0
    failed_patches: list[str] = []
    removed_legacy_files: list[str] = []
    # These stay false: they are about folders that only `dportsv3` writes into the overlays.
    missing_target_dir: bool = False
    auto_created_from_main: bool = False


encode = msgspec.msgpack.Encoder().encode
decode_plan = msgspec.msgpack.Decoder(PlanFacts).decode
decode_port = msgspec.msgpack.Decoder(PortFacts).decode
decode_component = msgspec.msgpack.Decoder(Component).decode


def of_remarks(remarks: list[Remark], silences: Sequence[Silence] = ()) -> bytes:
    """Encode remarks on a port's steps as facts. With nothing to tell there are no facts."""
    return encode(PortFacts(True, remarks, list(silences))) if remarks or silences else b""
