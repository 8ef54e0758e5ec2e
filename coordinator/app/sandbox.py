"""What is confined in a request, given its settings and this host."""

from contextlib import suppress
from typing import NamedTuple

from coordinator import api
from protocol.diagnostics import Code, Problem, show
from protocol.objects import digest
from protocol.sandbox.config import KERNEL, SandboxConfig, kernel_lack


class InForce(NamedTuple):
    """What confines bmake, what confines users' recipes, and why that is so."""

    bmake: SandboxConfig | None
    recipes: SandboxConfig | None
    why: str


def in_force(wish: api.Sandbox) -> InForce:
    if wish.mode == "off":
        return InForce(None, None, "nothing is confined, since sandbox is off")
    if not wish.wrapper and (lack := kernel_lack()):
        outcome = "nothing can run" if wish.mode == "required" else "nothing is confined"
        return InForce(None, None, f"{outcome}, since {lack}")
    sandbox = (
        SandboxConfig(wish.wrapper, _digest(wish.wrapper[0])) if wish.wrapper else SandboxConfig()
    )
    how = f"the wrapper {show(wish.wrapper[0])}" if wish.wrapper else KERNEL
    if wish.mode == "required" or wish.confines_recipes:
        return InForce(sandbox, sandbox, f"bmake, recipes and hooks are confined by {how}")
    why = f"bmake is confined by {how}; recipes and hooks are not, without confine_recipes"
    return InForce(sandbox, None, why)


def _digest(path: str) -> str:
    with suppress(PermissionError), open(path, "rb") as file:  # `doas` may only be run
        return digest(b"tool", file.read()).hex()
    return ""


def require(wish: api.Sandbox) -> InForce:
    """Return what is in force, or refuse if confinement is required and there is none."""
    found = in_force(wish)
    if wish.mode == "required" and found.bmake is None:
        message = f"the sandbox is required, but {kernel_lack()}"
        remedy = "name a jail or a chroot in `sandbox_wrapper`, or use `--sandbox auto`"
        raise Problem(Code.E_SANDBOX, message, remedy)
    return found
