"""Reading an overlay."""
