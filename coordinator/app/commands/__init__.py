"""What each command does. The module of the same name in `cli/commands` parses and prints."""
