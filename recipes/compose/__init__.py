"""The recipes that compose the tree."""
