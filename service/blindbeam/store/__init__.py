"""Where cells, estimates and the scheduler's state live: one protocol, in memory or on Redis."""

from blindbeam.store.memory import MemoryStore
from blindbeam.store.protocol import CellChange, Snapshot, Store, StoredCell, StoredEstimate, Versioned
from blindbeam.store.rules import MAX_CELLS, MAX_USERS

__all__ = [
    "MAX_CELLS",
    "MAX_USERS",
    "CellChange",
    "MemoryStore",
    "Snapshot",
    "Store",
    "StoredCell",
    "StoredEstimate",
    "Versioned",
    "open_store",
]


def open_store(url: str) -> Store:
    """The store that a URL names. Nothing connects until the first call."""
    if url == "memory://":
        return MemoryStore()
    raise ValueError("the store URL must be memory://")
