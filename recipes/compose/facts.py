"""What recipes tell the report, beside their output. No other recipe sees any of it."""

import msgspec

from recipes.ops import Remark
from recipes.overlay.directory import PlanFacts


class PortFacts(msgspec.Struct, array_like=True):
    ran: bool = True  # false if there was no base to run the steps on
    remarks: list[Remark] = []


class Component(msgspec.Struct):
    """What became of one folder of `special/`. The report has it as it is, in `dportsv3`'s form."""

    component: str
    selected_patches: int = 0
    patched: int = 0
    failed_patches: list[str] = []
    removed_legacy_files: list[str] = []
    # These tell of folders that `dportsv3` writes into the overlays, and we never do.
    missing_target_dir: bool = False
    auto_created_from_main: bool = False


encode = msgspec.msgpack.Encoder().encode
decode_plan = msgspec.msgpack.Decoder(PlanFacts).decode
decode_port = msgspec.msgpack.Decoder(PortFacts).decode
decode_component = msgspec.msgpack.Decoder(Component).decode
