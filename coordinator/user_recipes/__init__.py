"""Users' recipes: any executable, run in a box and answered over a socket of its own.

`run` sees one run through, `box` is its directory, `process` starts and ends it, `requests` answers
it, and `slots` limits how many run at once.
"""
