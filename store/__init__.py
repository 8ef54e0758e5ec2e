"""Content, traces and caches on disk. This package knows nothing of ports, git or recipes.

Whatever fails to parse or verify counts as absent, so damage costs a rebuild and never a wrong
answer.

home                     the store's directory, and `Store`, which opens all its parts
database, turns, locks   the LMDB file, and how processes share it
blobs, trees, recent     file contents and directories, and a cache in memory
traces, generations      what past builds read and made, and how to invalidate that
usage, survey, upkeep    what was used last, and the walk and the compaction behind `gc` and `fsck`
damage, salvage          the errors for a damaged store, and copying its rows after a crash
remote                   pushing to and pulling from a shared cache
"""

from store.blobs import Blobs
from store.damage import Damage, MissingContent
from store.database import Database, Table
from store.home import Store
from store.traces import Traces
from store.trees import Trees

__all__ = ["Blobs", "Damage", "Database", "MissingContent", "Store", "Table", "Traces", "Trees"]
