"""Reading a git repository, and finding how its checkout differs from a commit."""
