"""Users' recipes: any executable, run in a sandbox and answered over a socket of its own."""
