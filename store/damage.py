"""The errors for a damaged store. A build that ignores the store's shortcuts repairs it."""

from protocol.diagnostics import Code, Problem


class Damage(Problem):
    """Something in the store is missing or corrupt."""

    def __init__(self, what: str = "the pages of its database were corrupt") -> None:
        super().__init__(Code.E_STORE, f"the store is damaged: {what}", "run again")
        self.what = what

    def __reduce__(self) -> tuple[object, ...]:
        return Damage, (self.what,)


class MissingContent(Damage):
    """A blob, a tree or a list of notes is missing, or does not match its id."""

    def __init__(self, object_id: bytes) -> None:
        super().__init__(f"object {object_id.hex()[:16]} is missing or altered")
