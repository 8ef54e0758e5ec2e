"""The commands. Each has a module of its name, which parses its arguments and prints its result."""
