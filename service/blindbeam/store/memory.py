"""The store of a single process. No method awaits anything, so each is atomic on the event loop."""

from __future__ import annotations

import itertools
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from blindbeam.store import rules
from blindbeam.store.protocol import ABSENT, CellChange, Snapshot, StoredCell, StoredEstimate, Versioned

if TYPE_CHECKING:
    from blindbeam.phy.cell import Cell
    from blindbeam.phy.paths import PathEstimate


@dataclass(slots=True)
class _Entry:
    cell: Cell
    generation: str = field(default_factory=rules.new_generation)
    estimates: OrderedDict[str, StoredEstimate] = field(default_factory=OrderedDict)  # oldest first
    state: dict[str, Versioned] = field(default_factory=dict)
    last_version: int = 0


class MemoryStore:
    """A `Store` in dictionaries. Estimates are kept as objects, so a read copies nothing."""

    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self._clock = clock
        self._entries: dict[str, _Entry] = {}

    def _entry(self, cell_id: str) -> _Entry:
        entry = self._entries.get(cell_id)
        if entry is None:
            raise rules.unknown_cell(cell_id)
        return entry

    async def put_cell(self, cell_id: str, cell: Cell, *, replace: bool = True) -> CellChange:
        old = self._entries.get(cell_id)
        if old is None:
            if len(self._entries) >= rules.MAX_CELLS:
                raise rules.too_many_cells()
            self._entries[cell_id] = _Entry(cell)
            return CellChange(created=True, dropped_users=0)
        if replace and rules.geometry(old.cell) not in rules.compatible_geometries(cell):
            self._entries[cell_id] = _Entry(cell)
            return CellChange(created=False, dropped_users=len(old.estimates))
        if replace:
            old.cell = cell
        return CellChange(created=False, dropped_users=0)

    async def get_cell(self, cell_id: str) -> StoredCell:
        entry = self._entry(cell_id)
        return StoredCell(entry.cell, entry.generation)

    async def cells(self) -> dict[str, Cell]:
        return {cell_id: self._entries[cell_id].cell for cell_id in sorted(self._entries)}

    async def delete_cell(self, cell_id: str) -> None:
        if self._entries.pop(cell_id, None) is None:
            raise rules.unknown_cell(cell_id)

    async def put_estimates(
        self, cell_id: str, generation: str, estimates: Mapping[str, PathEstimate]
    ) -> bool:
        entry = self._entry(cell_id)
        if entry.generation != generation:
            return False
        held = entry.estimates
        if len(held) + sum(user_id not in held for user_id in estimates) > rules.MAX_USERS:
            raise rules.too_many_users(cell_id)
        now_s = self._clock()
        for user_id in sorted(estimates):  # Redis orders equal times by id
            held[user_id] = StoredEstimate(estimates[user_id], now_s)
            held.move_to_end(user_id)
        return True

    async def read(
        self,
        cell_id: str,
        users: Sequence[str] | None = None,
        *,
        limit: int | None = None,
        keys: Sequence[str] = (),
    ) -> Snapshot:
        entry = self._entry(cell_id)
        held = entry.estimates
        if users is None:
            users = sorted(itertools.islice(reversed(held), limit))
        return Snapshot(
            cell=entry.cell,
            generation=entry.generation,
            estimates={user_id: held[user_id] for user_id in users if user_id in held},
            user_count=len(held),
            state={key: entry.state.get(key, ABSENT) for key in keys},
            now_s=self._clock(),
        )

    async def users(self, cell_id: str) -> dict[str, float]:
        held, now_s = self._entry(cell_id).estimates, self._clock()
        return {user_id: max(0.0, now_s - held[user_id].time_s) for user_id in sorted(held)}

    async def user_counts(self) -> dict[str, int]:
        return {cell_id: len(self._entries[cell_id].estimates) for cell_id in sorted(self._entries)}

    async def delete_user(self, cell_id: str, user_id: str) -> None:
        if self._entry(cell_id).estimates.pop(user_id, None) is None:
            raise rules.unknown_user(cell_id, user_id)

    async def swap_state(
        self, cell_id: str, generation: str, expected: Mapping[str, int], values: Mapping[str, bytes | None]
    ) -> bool:
        entry = self._entry(cell_id)
        if entry.generation != generation:
            return False
        if any(entry.state.get(key, ABSENT).version != version for key, version in expected.items()):
            return False
        entry.last_version += 1
        for key, data in values.items():
            if data is None:
                entry.state.pop(key, None)
            else:
                entry.state[key] = Versioned(entry.last_version, data)
        return True

    async def ping(self) -> None:
        return None

    async def close(self) -> None:
        return None
