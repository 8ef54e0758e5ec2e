"""The tables of a workspace that decide what is composed: [recipe], [[hook]] and [policy]."""

import os
import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

import msgspec

from coordinator import api
from coordinator.workspace.keys import TEXT, absolute
from coordinator.workspace.toml import TomlTable
from protocol.diagnostics import did_you_mean, quote, show
from protocol.labels import Label, parse_label

if TYPE_CHECKING:
    from recipes.policy import Rewrite

_WORD = Annotated[str, msgspec.Meta(pattern=r"^[^\x00]*$")]
_STAGE = Literal["compose", "fetch", "extract", "patch", "configure", "build", "stage"]
_SECONDS = Annotated[float, msgspec.Meta(gt=0, le=10**7)]
# A recipe's label has no slash, so it cannot clash with a product that a later release gives ports.
_LABEL = re.compile(r"(?://)?[A-Za-z0-9_][\w.+-]*:[\w-]+", re.ASCII)


def _label(table: TomlTable, key: str, text: str) -> Label:
    if not _LABEL.fullmatch(text):
        remedy = 'write "//GROUP:NAME", such as "//local:broken". To change a port, add a [[hook]]'
        raise table.error(key, f"{quote(text.encode())} cannot name a recipe", remedy)
    return parse_label(text)


def command(recipes: TomlTable, key: str) -> tuple[str, api.Command]:
    """Parse one [recipe."LABEL"] table, and return its label as text with its command."""
    label = _label(recipes, key, key)
    table = recipes.table(key, f'it as a table: [recipe."{label}"]')
    table.only(("run", "no_cache", "timeout", "reads", "network"))
    words = Annotated[list[_WORD], msgspec.Meta(min_length=1)]
    first, *rest = table.get("run", words, '["recipes/script.sh", "argument"]', required=True)
    program = first.encode()
    is_own = b"/" in program and not program.startswith(b"/")
    reads = table.get("reads", list[TEXT], 'a list of paths: ["/opt/tool"]') or ()
    return str(label), api.Command(
        label,
        os.path.normpath(os.path.join(table.folder, program)) if is_own else program,
        is_own,
        [word.encode() for word in rest],
        no_cache=table.get("no_cache", bool, "true or false") or False,
        timeout=table.get("timeout", _SECONDS, "a number of seconds") or api.RECIPE_TIMEOUT,
        file=show(table.path),
        line=table.line(),
        reads=tuple(absolute(path, table.folder) for path in reads),
        network=table.get("network", bool, "true or false") or False,
    )


def hook(table: TomlTable) -> api.Hook:
    """Parse one [[hook]] table."""
    table.only(("recipe", "stage", *api.HOOK_TIMES))
    stage = table.get("stage", _STAGE, " or ".join(f'"{name}"' for name in get_args(_STAGE)))
    stage = "" if stage in (None, "compose") else stage
    label = _label(table, "recipe", table.get("recipe", str, '"//local:NAME"', required=True))
    times = [when for when in api.HOOK_TIMES if when in table.data]
    if len(times) != 1:
        message = "a hook needs exactly one of `before`, `after` and `instead_of`"
        raise table.error(None, message, 'write after = "devel/py-*", or the like')
    (when,) = times
    several = Annotated[list[TEXT], msgspec.Meta(min_length=1)]
    is_single = when == "instead_of" and not stage
    given = table.get(when, TEXT if is_single else TEXT | several, '"category/port"')
    origins = [text.removeprefix("//") for text in ([given] if isinstance(given, str) else given)]
    for origin in origins:
        if not re.fullmatch(r"[^/:@]+/[^/:@]+", origin) or "**" in origin or "..." in origin:
            remedy = 'write "category/port"; "devel/*" is a category, and "*/*" every port'
            raise table.error(when, f"{quote(origin.encode())} is no pattern of origins", remedy)
        if is_single and {"*", "?"} & set(origin):
            raise table.error(when, "`instead_of` takes one origin, not a pattern", "name the port")
    return api.Hook(
        label, when, tuple(map(str.encode, origins)), show(table.path), table.line(when), stage
    )


def check_hooks(hooks: list[tuple[api.Hook, TomlTable]], defined: Collection[Label]) -> None:
    """Refuse a hook whose recipe is not defined, and two `instead_of` hooks for one origin."""
    replaced: dict[object, api.Hook] = {}
    for each, table in hooks:
        if each.recipe not in defined:
            close = did_you_mean(str(each.recipe).encode(), (str(x).encode() for x in defined))
            remedy = f'{close}add [recipe."{each.recipe}"]'
            raise table.error("recipe", f"the workspace has no recipe {each.recipe}", remedy)
        place = each.stage, each.origins
        if each.when == "instead_of" and (first := replaced.setdefault(place, each)) is not each:
            message = f"{first.file}:{first.line} already has a hook in place of this origin"
            raise table.error(each.when, message, "keep one, or make this one `after`")


def override(table: TomlTable, key: str) -> tuple[str, Any]:
    """Check one key of [policy], and return it with its value as written."""
    from recipes.policy import Interpreter, Policy, Rewrite, layout, policy

    table.only(Policy.__struct_fields__)
    rules = {"rewrite": Rewrite, "interpreter": Interpreter}
    for rule in table.tables(key) if key in rules else ():
        rule.only(rules[key].__struct_fields__)
    try:
        changed = policy(msgspec.json.encode({key: table.data[key]}))
    except (ValueError, msgspec.ValidationError) as error:
        message = f"`{key}` has the wrong form: {str(error).replace('`bytes`', '`str`')}"
        remedy = f"`dports config policy.{key}`, outside the workspace, shows DragonFly's"
        raise table.error(key, message, remedy) from None
    if key == "rewrite":
        for rule, rewrite in zip(table.tables(key), changed.rewrite, strict=True):
            _check_rewrite(rule, rewrite)
    if key == "dropped":
        folders = tuple(name + b"/" for name in layout().framework)
        for path in (path for path in changed.dropped if not path.startswith(folders)):
            message = f"{quote(path)} is in no framework folder"
            raise table.error(key, message, 'write its whole path, such as "Mk/bsd.gcc.mk"')
    for line in getattr(changed, key) if key in ("users", "groups") else ():
        if b":" not in line or b"\n" in line:
            remedy = "write the whole line, with its colons, as UIDs and GIDs have them"
            raise table.error(key, f"{quote(line)} is not an account", remedy)
    return key, table.data[key]


def _check_rewrite(table: TomlTable, rule: "Rewrite") -> None:
    try:
        if b"\b" in rule.find + (rule.lines or b""):
            raise re.error("between double quotes, TOML reads \\b as a backspace")
        re.compile(rule.lines or b"")
        re.sub(rule.find, rule.replace, b"")
    except (re.error, IndexError, OverflowError) as error:
        remedy = "write Python's regular expressions, in 'single quotes'"
        raise table.error(None, f"the rule cannot be used: {show(str(error))}", remedy) from None
