"""The `dports-recipe` program. A recipe may run it thousands of times, so it loads no click."""

import signal
import sys

from protocol.recipe import RecipeError, ask

_USAGE = """\
usage: dports-recipe [-0] REQUEST

Ask the coordinator for an input, from inside a recipe. Prints one value or path a line.

  config-get KEY   the key's value
  source PATH...   a copy of a file or directory in upstream/, overlay/, lock/ or workspace/
  glob PATTERN     a copy of each match; * and ? stay within one name
  need LABEL...    a copy of each target's output
  log TEXT...      show a line to the user

  -0               end each value with NUL, not a newline

The exit status is 1 if something asked for is absent, and 2 for an error.
"""


def main() -> int:
    """Make the request that the command line gives, print its values, and return the status."""
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    words = sys.argv[1:]
    if words[:1] in ([], ["-h"], ["--help"]):
        print(_USAGE, end="", file=sys.stdout if words else sys.stderr)
        return 0 if words else 2
    end = b"\0" if "-0" in words else b"\n"
    verb, *arguments = words if words[0] == "log" else [w for w in words if w != "-0"] or [""]
    try:
        values = ask(verb, *arguments)
        if verb == "glob" and any(end in (value or b"") for value in values):
            ask("fail", "a match has a newline in its name: add -0")
    except RecipeError as error:
        print(f"dports-recipe: {error}", file=sys.stderr)
        return 2
    if values != [None]:  # of several, an absent one keeps its line
        sys.stdout.buffer.write(b"".join((value or b"") + end for value in values))
    return int(None in values)


if __name__ == "__main__":
    sys.exit(main())
