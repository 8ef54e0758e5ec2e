"""One module for each command, named after it. It parses the arguments and prints the result."""
