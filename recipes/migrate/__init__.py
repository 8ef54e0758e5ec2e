"""Writing overlays: from legacy ones, from an edited port, and for a new quarter."""
