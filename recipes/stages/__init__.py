"""A port's sources: fetching, extracting and patching them, as the framework would."""
