"""What a process has at hand for the slots of a cell, so that a slot need not decode or fetch it again.

All of it is either a copy of what the store holds, which is checked before use, or a design that no caller
has been told of. A process that is killed therefore loses nothing that was acknowledged.
"""

import asyncio
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from blindbeam.mac.slot.beams import BeamSet
from blindbeam.mac.slot.design import Proposal
from blindbeam.mac.slot.pool import MAX_NEW_SETS
from blindbeam.mac.slot.state import SlotState
from blindbeam.station.state import BEAM_SET, SLOT_STATE, reading
from blindbeam.store import Snapshot, Store

_IDLE_S = 60.0


class Prepared(NamedTuple):
    """A proposal from the background, with the state's `purpose` and count of plans when it was begun."""

    proposal: Proposal
    purpose: int
    plans: int


@dataclass(eq=False)
class Desk:
    """One cell's, for as long as its geometry stands."""

    cell_id: str
    generation: str
    used_s: float = 0.0
    sets: dict[int, BeamSet] = field(default_factory=dict)
    designing: asyncio.Task[None] | None = None
    prepared: Prepared | None = None
    _record: bytes | None = None
    _state: SlotState | None = None

    def take(self, snapshot: Snapshot) -> SlotState:
        """The state in a snapshot, for the caller alone to change."""
        record = snapshot.state[SLOT_STATE].data
        state, self._state = self._state, None
        if record is None:  # Earlier ids are not used again, as each write brought only so many.
            return SlotState.new(snapshot.last_version * MAX_NEW_SETS)
        if state is not None and record == self._record:
            return state
        with reading(self.cell_id):
            return SlotState.from_bytes(record)

    def put_back(self, state: SlotState, record: bytes | None) -> None:
        """Hand over a state that is exactly this record."""
        self._state, self._record = state, record

    async def beam_sets(self, store: Store, places: dict[int, int]) -> dict[int, BeamSet]:
        """The sets with these ids, each given with its place. Any that has just been replaced is left out."""
        found = {set_id: self.sets[set_id] for set_id in places if set_id in self.sets}
        if len(found) == len(places):
            return found
        keys = [BEAM_SET.format(place) for set_id, place in places.items() if set_id not in found]
        snapshot = await store.read(self.cell_id, (), keys=keys)
        if snapshot.generation == self.generation:
            with reading(self.cell_id):
                fetched = [BeamSet.from_bytes(data) for _, data in snapshot.state.values() if data]
            self.sets |= {beams.id: beams for beams in fetched}
            found |= {beams.id: beams for beams in fetched}
        return {set_id: found[set_id] for set_id in places if set_id in found}

    def keep_sets(self, ids: Iterable[int], new: Iterable[BeamSet]) -> None:
        """Add some sets, and forget all but these."""
        self.sets |= {beams.id: beams for beams in new}
        self.sets = {set_id: self.sets[set_id] for set_id in ids if set_id in self.sets}


class Desks:
    """The desks of the cells that have had a slot lately."""

    def __init__(self) -> None:
        self._desks: dict[str, Desk] = {}

    def of(self, cell_id: str, generation: str) -> Desk:
        desk, now_s = self._desks.get(cell_id), time.monotonic()
        if desk is None or desk.generation != generation:
            self._desks = {name: old for name, old in self._desks.items() if now_s - old.used_s < _IDLE_S}
            desk = self._desks[cell_id] = Desk(cell_id, generation)
        desk.used_s = now_s
        return desk

    def close(self) -> None:
        """Stop designing."""
        for desk in self._desks.values():
            if desk.designing:
                desk.designing.cancel()
