"""The build engine: it decides which targets are stale, and runs their recipes.

It knows nothing of ports. Start at `resolve`. `tracing` and `strategies` decide which traces are
taken, `inputs` and `record` fingerprint what recipes read, and `runner` and `workers` run them.
"""
