"""Users' recipes: any executable, run in a sandbox and answered over a socket of its own.

`run` starts the process, `sandbox` is its directory, `requests` answers it, and `slots` limits how
many run at once.
"""
