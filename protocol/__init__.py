"""The vocabulary that the coordinator and the recipes share. It imports nothing else of ours.

objects, labels, globs   ids of content, names of targets, and patterns over paths
diagnostics, limits      every error and warning, and the bounds on size and time
messages, framing        what a coordinator and a worker exchange, and how it is sent
client, serving          a built-in recipe's interface, and the worker's loop that runs it
recipe, recipe_tool      a user's recipe's interface, as a module and as `dports-recipe`
typed_files              reading the text and TOML files that users write
identity, lazy           digests of our own code, and loading it on demand
"""
