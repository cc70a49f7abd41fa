"""What a process has at hand for the slots of a cell, so that a slot need not decode or fetch it again.

All of it is either a copy of what the store holds, which is checked before use, or a design that no caller
has been told of. A process that is killed therefore loses nothing that was acknowledged.
"""

import asyncio
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from blindbeam.mac.cluster.overheard import Leaks, Overheard
from blindbeam.mac.mu_mimo.design import Proposal
from blindbeam.mac.mu_mimo.pool import BeamSet, Design, Place
from blindbeam.mac.slot.state import SlotState
from blindbeam.station.state import BEAM_SET, SLOT_STATE, reading
from blindbeam.store import Snapshot, Store

_IDLE_S = 60.0
_IDS_IN_A_WRITE = 2048  # more than the sets that the slots of one call can take in


class Prepared(NamedTuple):
    """A design from the background, the pool's `purpose` at its start, and the plans that may take it."""

    proposal: Proposal
    purpose: int
    plans: range
    joint: bool = False


class Fallback(NamedTuple):
    """A user's beam alone, if it has any; the time of its estimate; and the count of plans then."""

    design: Design | None
    sounded_s: float
    made: int


@dataclass(eq=False)
class CellCache:
    """One cell's, for as long as its geometry stands.

    Attributes:
        designing: The background's work on the cell's own sets, and `coordinating` that on its cluster's.
        fallbacks: By user, for `fallback_purpose`. `covering` is the work on them, which was last looked for
            at the count of plans `fallbacks_seen`.
        since_joint: How many slots this process has planned for the cell since it began a joint design.
        leaks: Of each set in use, by its id and digest, along the links of `overheard`.
        memo: What was last worked out from those, by name, with the objects that it holds for.
    """

    cell_id: str
    generation: str
    used_s: float = 0.0
    sets: dict[int, BeamSet] = field(default_factory=dict)
    designing: asyncio.Task[None] | None = None
    prepared: list[Prepared] = field(default_factory=list)
    fallbacks: dict[str, Fallback] = field(default_factory=dict)
    fallback_purpose: object = None
    fallbacks_seen: int = 0
    covering: asyncio.Task[None] | None = None
    coordinating: asyncio.Task[None] | None = None
    since_joint: int = 2**31
    overheard: Overheard | None = None
    leaks: dict[tuple[int, int], Leaks] = field(default_factory=dict)
    memo: dict[str, tuple[list[object], Any]] = field(default_factory=dict)
    _record: bytes | None = None
    _state: SlotState | None = None

    @property
    def tasks(self) -> list[asyncio.Task[None]]:
        return [task for task in (self.designing, self.covering, self.coordinating) if task]

    def take(self, snapshot: Snapshot) -> SlotState:
        """The state in a snapshot, for the caller alone to change."""
        record = snapshot.state[SLOT_STATE].data
        state, self._state = self._state, None
        if record is None:  # Earlier ids are not used again, as each write brought only so many.
            return SlotState(snapshot.last_version * _IDS_IN_A_WRITE)
        if state is not None and record == self._record:
            return state
        with reading(self.cell_id):
            return SlotState.from_bytes(record)

    def put_back(self, state: SlotState, record: bytes | None) -> None:
        """Hand over a state that is exactly this record."""
        self._state, self._record = state, record

    async def beam_sets(self, store: Store, places: dict[int, Place]) -> dict[int, BeamSet]:
        """The sets with these ids, each given with its place. Any that has just been replaced is left out."""
        if keys := [BEAM_SET.format(at.number) for n, at in places.items() if not at.holds(self.sets.get(n))]:
            held, snapshot = self.sets, await store.read(self.cell_id, (), keys=keys)
            if snapshot.generation == self.generation:
                with reading(self.cell_id):
                    fetched = [BeamSet.from_bytes(data) for _, data in snapshot.state.values() if data]
                self.sets = held | self.sets | {beams.id: beams for beams in fetched}
        return {n: self.sets[n] for n, at in places.items() if at.holds(self.sets.get(n))}

    def keep_sets(self, ids: Iterable[int], new: Iterable[BeamSet]) -> None:
        """Add some sets, and forget all but these."""
        self.sets |= {beams.id: beams for beams in new}
        self.sets = {set_id: self.sets[set_id] for set_id in ids if set_id in self.sets}


class CellCaches:
    """The caches of the cells that have had a slot lately."""

    def __init__(self) -> None:
        self._caches: dict[str, CellCache] = {}

    def of(self, cell_id: str, generation: str) -> CellCache:
        cache, now_s = self._caches.get(cell_id), time.monotonic()
        if cache is None or cache.generation != generation:
            self._caches = {name: old for name, old in self._caches.items() if now_s - old.used_s < _IDLE_S}
            cache = self._caches[cell_id] = CellCache(cell_id, generation)
        cache.used_s = now_s
        return cache

    def close(self) -> None:
        """Stop designing."""
        for cache in self._caches.values():
            for task in cache.tasks:
                task.cancel()
