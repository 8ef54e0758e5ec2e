"""The language of `overlay.dops`: text in, IR and every error out."""

from recipes.overlay.dsl.parser import Parsed, parse

__all__ = ["Parsed", "parse"]
