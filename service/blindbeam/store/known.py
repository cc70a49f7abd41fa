"""The estimates that a replica has already fetched, so that Redis need send only those that changed.

A read names the stamp of each copy it has, and Redis decides in the same step whether that stamp still
stands. A copy is therefore never used without Redis's word, and nothing here needs invalidating.
"""

from collections import OrderedDict
from collections.abc import Iterable
from typing import NamedTuple

from blindbeam.store.base import StoredEstimate
from blindbeam.store.rules import footprint

MAX_BYTES = 64 << 20


class Copy(NamedTuple):
    """An estimate, and the time of its sounding as Redis spells it. No two of a user's share a stamp."""

    stamp: str
    stored: StoredEstimate


class KnownEstimates:
    """Copies by cell and user. Past `max_bytes`, those fetched longest ago go."""

    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self._copies: OrderedDict[tuple[str, str], Copy] = OrderedDict()
        self._free_bytes = max_bytes

    def of(self, cell_id: str, users: Iterable[str]) -> dict[str, Copy]:
        """The copies held of these users. They stay valid for the caller even if dropped here meanwhile."""
        return {user: copy for user in users if (copy := self._copies.get((cell_id, user))) is not None}

    def keep(self, cell_id: str, user_id: str, copy: Copy) -> None:
        if (old := self._copies.pop((cell_id, user_id), None)) is not None:
            self._free_bytes += footprint(old.stored.estimate)
        self._copies[cell_id, user_id] = copy
        self._free_bytes -= footprint(copy.stored.estimate)
        while self._free_bytes < 0:
            self._free_bytes += footprint(self._copies.popitem(last=False)[1].stored.estimate)
