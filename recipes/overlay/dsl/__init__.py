"""The language of `overlay.dops`.

`lexer` and `parser` turn text into the IR, with every error, and `printer` turns ops back into
text. `grammar` lists the statements for both.
"""

from recipes.overlay.dsl.parser import Parsed, parse

__all__ = ["Parsed", "parse"]
