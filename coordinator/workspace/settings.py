"""A command's settings: flags, then the environment, the profile, the workspace, the defaults."""

import os
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

from coordinator import api
from coordinator.workspace import distrust, work_directories
from coordinator.workspace.keys import KEYS, Entry, Layer, absolute, section
from protocol.diagnostics import Code, Problem, did_you_mean, quote, show
from protocol.limits import Advice
from protocol.sandbox.config import kernel_lack

if TYPE_CHECKING:
    from coordinator.workspace.file import WorkspaceFile

NAME = b"dports.workspace.toml"
LOCKED = Entry("strict", "--locked")  # the lock policy that this flag stands for
TRUST = "trust_workspace"  # it is no key, since a workspace cannot vouch for itself
_RECALLED = (
    *("freebsd_root", "delta_root", "lock_root", "store", "edit_root", "distdir", "offline"),
    *("mirrors", "default_profile", "lock_policy", "sandbox"),
)


def upward(folder: bytes) -> Iterator[bytes]:
    """Yield each path where a workspace file for `folder` may be, the nearest first."""
    return (os.path.join(above, NAME) for above in work_directories.ancestors(folder))


def _find_workspace() -> bytes | None:
    """Return the nearest workspace file at or above the working directory, if there is one."""
    try:
        here = os.getcwdb()
    except FileNotFoundError:
        message = "the working directory has been removed"
        raise Problem(Code.E_IO, message, "change to another one, and run again") from None
    if (path := next(filter(os.path.lexists, upward(here)), None)) is None:
        return None
    # A workspace file can run programs, and anybody can leave one in /tmp.
    if os.lstat(path).st_uid not in (0, os.geteuid(), os.stat(here).st_uid):
        message = f"{show(path)} belongs to another user"
        remedy = "if you trust it, name it with --workspace"
        raise Problem(Code.E_WORKSPACE_INVALID, message, remedy)
    return path


class Settings:
    """One command's settings. The workspace file is read only if a value in it is wanted.

    `given` has the values of flags and variables, and `named` the path of `--workspace`.
    """

    def __init__(self, given: Layer, named: str | None) -> None:
        self._given = given
        self._named = named
        self.locked = given.get("lock_policy") == LOCKED

    def __getitem__(self, name: str) -> Any:
        return (self._given.get(name) or self.entries[name]).value

    def is_flag(self, name: str) -> bool:
        """Tell whether a flag gave this value."""
        return self.entries[name].source.startswith("--")

    def is_given(self, name: str) -> bool:
        """Tell whether a flag or the environment gave this value."""
        return name in self._given

    @cached_property
    def file(self) -> "WorkspaceFile | None":
        """The workspace file that was named, or else the nearest, or None."""
        if (path := absolute(self._named) if self._named else _find_workspace()) is None:
            return None
        from coordinator.workspace.file import WorkspaceFile

        if not os.path.isfile(path := os.path.join(path, NAME) if os.path.isdir(path) else path):
            remedy = "check --workspace and DPORTS_WORKSPACE, or write one with `dports init`"
            message = f"there is no workspace file {show(path)}"
            raise Problem(Code.E_WORKSPACE_INVALID, message, remedy)
        return WorkspaceFile(path)

    def to_recall(self) -> dict[str, Any]:
        """Return the values with which a command sees the same overlays from elsewhere."""
        names = [name for name in self._given if name in _RECALLED or name.startswith("config.")]
        return {name: self[name] for name in (*names, *([] if self.file else ["delta_root"]))}

    def with_workspace(self, path: bytes) -> "Settings":
        """Return settings with the same flags and environment, over another workspace file."""
        return Settings(self._given, os.fsdecode(path))

    def required_file(self, why: str) -> "WorkspaceFile":
        """Return the workspace file, or raise a problem whose message begins with `why`."""
        if self.file is None:
            message = f"{why}, and there is no {show(NAME)} here or above"
            remedy = "write one with `dports init`, or give --workspace"
            raise Problem(Code.E_USAGE, message, remedy)
        return self.file

    @cached_property
    def entries(self) -> Layer:
        """Every setting by name, each from the strongest layer that has it."""
        defaults = {name: key.default for name, key in KEYS.items()} | {
            "delta_root": self.file.root if self.file else _enclosing_overlays(),
            "store": _default_store(),
            "edit_root": work_directories.default_root(),
            "output": None,
            # One core is the coordinator's, and it cannot keep more than a few workers busy.
            "jobs": max(1, min(4, (os.cpu_count() or 1) - 1)),
        }
        merged = {name: Entry(value, "default") for name, value in defaults.items()}
        for layer in reversed(self._layers):
            if "output" in layer:  # it overrides weaker layers' outputs for single branches
                merged = {name: e for name, e in merged.items() if not name.startswith("output.")}
            merged |= layer
        return merged

    def section(self, heading: str) -> dict[str, Any]:
        return section(self.entries, heading)

    def output(self, branch: str | None) -> bytes | None:
        """Return a branch's output directory, or None if the settings do not determine one."""
        pattern = (self.entries.get(f"output.{branch}") or self.entries["output"]).value
        if pattern is None or (branch is None and b"{target}" in pattern):
            return None
        path: bytes = pattern.replace(b"{target}", (branch or "")[1:].encode())
        return os.path.realpath(path)

    @property
    def distrusts_workspace(self) -> bool:
        """Whether a flag or the environment requires the sandbox, with no --trust-workspace."""
        is_required = self.is_given("sandbox") and self["sandbox"] == "required"
        return is_required and not self.is_given(TRUST)

    def sandbox(self) -> api.Sandbox:
        wrapper, source = self.entries["sandbox_wrapper"]
        if self.distrusts_workspace and not self.is_given("sandbox_wrapper"):
            if wrapper and kernel_lack():
                distrust.refuse("it cannot name the wrapper", source)
            wrapper = ()
        if wrapper and self["sandbox"] != "off" and not os.path.isabs(wrapper[0]):
            message = f"{source} names the wrapper `{show(wrapper[0])}`, which is no program"
            raise Problem(Code.E_SANDBOX, message, "check its path, and `chmod +x` it")
        return api.Sandbox(self["sandbox"], self["confine_recipes"], wrapper)

    def workspace(self) -> api.Workspace | None:
        """Return the part of the workspace file that a request carries."""
        workspace = self.file.for_requests() if self.file else None
        if workspace and self.distrusts_workspace:
            distrust.check_roots(self.entries, workspace.root)
            return distrust.without_grants(workspace)
        return workspace

    def setup(self, revision: str | None) -> api.Setup:
        """Return what a request needs of the settings. `revision` is that of `--upstream-rev`."""
        if not self["freebsd_root"]:
            remedy = (
                "add --freebsd-root, write a workspace with `dports init`, or try `dports demo`"
            )
            raise Problem(Code.E_USAGE, "no FreeBSD ports tree was given", remedy)
        if revision and self.locked:
            raise Problem(Code.E_USAGE, "--locked and --upstream-rev were both given", "choose one")
        git_settings = {key: text for key, text in os.environb.items() if api.is_git_setting(key)}
        advice = ("evaluation_timeout", "fetch_timeout", "distdir", "mirrors", "offline")
        return api.Setup(
            freebsd_root=self["freebsd_root"],
            delta_root=self["delta_root"],
            lock_root=self["lock_root"],
            upstream_rev=os.fsencode(revision) if revision else None,
            config=self.section("config"),
            oracle_profile=self["oracle_profile"],
            git_settings=git_settings,
            lock_policy=self["lock_policy"],
            workspace=self.workspace(),
            sandbox=self.sandbox(),
            advice=Advice(*(self[name] for name in (*advice, "build_timeout"))),
        )

    @cached_property
    def _layers(self) -> list[Layer]:
        """The flags and variables, the chosen profile and the workspace, the strongest first."""
        base = self.file.values if self.file else {}
        chosen = self._given.get("default_profile") or base.get("default_profile")
        if chosen is None or not chosen.value:
            return [self._given, base]
        profiles = self.required_file(f"{chosen.source} names a profile").profiles
        if chosen.value not in profiles:
            name = os.fsencode(chosen.value)
            close = did_you_mean(name, map(str.encode, profiles))
            message = f"{chosen.source} names the profile {quote(name)}, which the workspace lacks"
            choice = f"use {', '.join(profiles)}, or " if profiles else ""
            raise Problem(Code.E_USAGE, message, f"{close}{choice}add [profile.{show(name)}]")
        return [self._given, profiles[chosen.value], base]


def _enclosing_overlays() -> bytes:
    """Return the overlay root whose ports/ or special/ we are in, or else the working directory."""
    here = absolute(".")
    if not any(os.path.isdir(os.path.join(here, name)) for name in (b"ports", b"special")):
        for folder in work_directories.ancestors(here):
            is_upstream = os.path.isdir(os.path.join(folder, b"Mk/Uses"))  # such as /usr/ports
            if os.path.basename(folder) in (b"ports", b"special") and not is_upstream:
                return os.path.dirname(folder)
    return here


def _default_store() -> bytes:
    cache = os.environ.get("XDG_CACHE_HOME", "")
    return absolute(os.path.join(cache if os.path.isabs(cache) else "~/.cache", "dports"))
