"""The store of a single process. No method awaits anything, so each is atomic on the event loop."""

import itertools
import math
import time
from collections import OrderedDict
from collections.abc import Callable, Coroutine, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from blindbeam.errors import Conflict
from blindbeam.phy import Cell, PathEstimate
from blindbeam.store import rules
from blindbeam.store.protocol import (
    ABSENT,
    CellChange,
    Census,
    Overheard,
    Roster,
    Skipped,
    Snapshot,
    StoredEstimate,
    T,
    UserStatus,
    Versioned,
)

DEFAULT_MAX_MIB = 2048

_WARNINGS_SHARE = 1 / 64


class _Write(NamedTuple):
    """The last write of a user's estimate."""

    stamp: str
    arrival_s: float
    served_by: str | None = None


_NEVER = _Write("", -math.inf)


@dataclass(slots=True)
class _Users:
    """Those that a cell serves, or those that it overhears."""

    estimates: OrderedDict[str, StoredEstimate] = field(default_factory=OrderedDict)  # oldest first
    warnings: dict[str, tuple[str, ...]] = field(default_factory=dict)


@dataclass(slots=True)
class _Entry:
    cell: Cell
    generation: str = field(default_factory=rules.new_generation)
    served: _Users = field(default_factory=_Users)
    overheard: _Users = field(default_factory=_Users)
    state: dict[str, Versioned] = field(default_factory=dict)
    last_version: int = 0
    writes: dict[str, _Write] = field(default_factory=dict)
    deletions: OrderedDict[str, float] = field(default_factory=OrderedDict)  # oldest first
    size: int = 0  # of the estimates and the state, in bytes

    def users(self, overheard: bool) -> _Users:
        return self.overheard if overheard else self.served

    def size_of(self, user_id: str) -> int:
        stored = self.served.estimates.get(user_id) or self.overheard.estimates.get(user_id)
        return rules.footprint(stored.estimate) if stored else 0

    def why_skip(
        self, user_id: str, arrival_s: float, stamps: Mapping[str, str] | None, overheard: bool
    ) -> Skipped | None:
        last = self.writes.get(user_id, _NEVER)
        if self.deletions.get(user_id, -math.inf) > arrival_s and last.served_by is None:
            return Skipped.DELETED
        if stamps is None or user_id in self.users(not overheard).estimates:
            return Skipped.OVERTAKEN if last.arrival_s > arrival_s else None
        return Skipped.CHANGED if last.stamp != stamps.get(user_id, "") else None

    def note_deletion(self, user_id: str) -> None:
        self.deletions[user_id] = time.perf_counter()
        self.deletions.move_to_end(user_id)
        if len(self.deletions) > rules.KEPT_DELETIONS:
            self.deletions.popitem(last=False)


def _footprint(warnings: Sequence[str]) -> int:
    return sum(map(len, warnings)) + 100 * len(warnings)


class MemoryStore:
    """A `Store` in dictionaries. Estimates are kept as objects, so a read copies nothing.

    Args:
        clock: Gives the estimates their ages.
        max_mib: The most that the estimates and state of all cells may take. Warnings may take a 64th of
            that besides, so that they never cost a sounding its place.
    """

    def __init__(self, clock: Callable[[], float] = time.time, max_mib: float = DEFAULT_MAX_MIB) -> None:
        self._clock = clock
        self._max_mib = max_mib
        self._size = 0
        self._warnings_room = max_mib * 2**20 * _WARNINGS_SHARE
        self._stamps = map(str, itertools.count())
        self._entries: dict[str, _Entry] = {}

    def _entry(self, cell_id: str) -> _Entry:
        entry = self._entries.get(cell_id)
        if entry is None:
            raise rules.unknown_cell(cell_id)
        return entry

    def _grow(self, entry: _Entry, size: int) -> None:
        """Account for a change in bytes, or refuse it."""
        if size > 0 and self._size + size > self._max_mib * 2**20:
            raise Conflict(
                f"the memory store is full at {self._max_mib:g} MiB, so nothing was stored; delete users, "
                "cells or schedules, lower max_paths, or raise the setting store_max_mib"
            )
        self._size += size
        entry.size += size

    def _release(self, entry: _Entry) -> None:
        self._size -= entry.size
        for users in entry.served, entry.overheard:
            self._warnings_room += sum(map(_footprint, users.warnings.values()))

    def _remove(self, users: _Users, user_id: str) -> None:
        del users.estimates[user_id]
        self._warn(users, user_id, ())

    def _warn(self, users: _Users, user_id: str, warnings: Sequence[str]) -> None:
        """Replace a user's warnings. New ones that do not fit are left out."""
        if old := users.warnings.pop(user_id, None):
            self._warnings_room += _footprint(old)
        if warnings and (size := _footprint(kept := rules.bounded(warnings))) <= self._warnings_room:
            self._warnings_room -= size
            users.warnings[user_id] = kept

    async def put_cell(
        self,
        cell_id: str,
        cell: Cell,
        *,
        replace: bool = True,
        drop_users: bool = True,
        over: Cell | None = None,
    ) -> CellChange | None:
        old = self._entries.get(cell_id)
        if over is not None and self._entry(cell_id).cell != over:
            return None
        if old is None:
            if len(self._entries) >= rules.MAX_CELLS:
                raise rules.too_many_cells()
            self._entries[cell_id] = _Entry(cell)
            return CellChange(created=True, dropped_users=0)
        if replace and (changed := rules.changed_geometry(old.cell, cell)):
            if old.writes and not drop_users:
                raise rules.would_drop_users(cell_id, changed)
            self._release(old)
            self._entries[cell_id] = _Entry(cell, last_version=old.last_version)
            return CellChange(created=False, dropped_users=len(old.served.estimates))
        if replace:
            old.cell = cell
        return CellChange(created=False, dropped_users=0)

    async def cells(self) -> dict[str, Cell]:
        return {cell_id: self._entries[cell_id].cell for cell_id in sorted(self._entries)}

    async def delete_cell(self, cell_id: str) -> None:
        self._release(self._entry(cell_id))
        del self._entries[cell_id]

    async def put_estimates(
        self,
        cell_id: str,
        generation: str,
        estimates: Mapping[str, PathEstimate],
        arrival_s: float,
        stamps: Mapping[str, str] | None = None,
        warnings: Mapping[str, Sequence[str]] | None = None,
        served_by: str | None = None,
    ) -> dict[str, Skipped]:
        entry = self._entry(cell_id)
        if entry.generation != generation:
            raise rules.changed_cell(cell_id)
        overheard = served_by is not None
        own, other = entry.users(overheard), entry.users(not overheard)
        skipped = {
            user: why for user in estimates if (why := entry.why_skip(user, arrival_s, stamps, overheard))
        }
        users, held = sorted(estimates.keys() - skipped), own.estimates  # Redis orders equal times by id
        if len(held) + sum(user not in held for user in users) > rules.MAX_USERS:
            raise rules.too_many_users(cell_id)
        self._grow(entry, sum(rules.footprint(estimates[user]) - entry.size_of(user) for user in users))
        now_s, stamp = self._clock(), next(self._stamps)
        for user in users:
            if user in other.estimates:
                self._remove(other, user)
                if overheard:
                    entry.note_deletion(user)
            held[user] = StoredEstimate(estimates[user], now_s)
            held.move_to_end(user)
            last = entry.writes.get(user, _NEVER)
            latest = last[1:] if last.arrival_s > arrival_s else (arrival_s, served_by)
            entry.writes[user] = _Write(stamp, *latest)
        if warnings or own.warnings:
            for user, texts in {**dict.fromkeys(users, ()), **(warnings or {})}.items():
                if user in held and user not in skipped and entry.writes[user].arrival_s <= arrival_s:
                    self._warn(own, user, texts)
        return skipped

    async def read(
        self,
        cell_id: str,
        users: Sequence[str] | None = None,
        *,
        limit: int | None = None,
        keys: Sequence[str] = (),
        overheard: bool = False,
    ) -> Snapshot:
        entry = self._entry(cell_id)
        held = entry.users(overheard).estimates
        if users is None:
            users = sorted(itertools.islice(reversed(held), limit))
        return Snapshot(
            cell=entry.cell,
            generation=entry.generation,
            estimates={user_id: held[user_id] for user_id in users if user_id in held},
            user_count=len(held),
            state={key: entry.state.get(key, ABSENT) for key in keys},
            now_s=self._clock(),
            instant_s=time.perf_counter(),
            last_deletion=next(reversed(entry.deletions.values()), 0.0),
            last_version=entry.last_version,
        )

    async def users(self, cell_id: str) -> dict[str, float]:
        held, now_s = self._entry(cell_id).served.estimates, self._clock()
        return {user_id: max(0.0, now_s - held[user_id].time_s) for user_id in sorted(held)}

    async def deleted(self, cell_id: str, after: float) -> list[str]:
        return [user for user, instant_s in self._entry(cell_id).deletions.items() if instant_s > after]

    async def overheard(self, cell_id: str) -> dict[str, Overheard]:
        entry, now_s = self._entry(cell_id), self._clock()
        return {
            user: Overheard(str(entry.writes[user].served_by), max(0.0, now_s - stored.time_s))
            for user, stored in sorted(entry.overheard.estimates.items())
        }

    async def roster(self, cell_id: str) -> Roster:
        served = self._entry(cell_id).served
        return Roster(list(dict.keys(served.estimates)), list(served.warnings))

    async def census(
        self, cell_id: str, users: Sequence[str], *, estimates: bool = False, overheard: bool = False
    ) -> Census:
        entry, found = self._entry(cell_id), {}
        held = entry.users(overheard)
        for user in filter(held.estimates.__contains__, users):
            (estimate, time_s), warnings = held.estimates[user], held.warnings.get(user, ())
            found[user] = UserStatus(
                time_s, *entry.writes[user][:2], warnings, estimate if estimates else None
            )
        return Census(found, len(held.estimates), len(held.warnings), self._clock())

    async def user_counts(self) -> dict[str, int]:
        return {cell_id: len(self._entries[cell_id].served.estimates) for cell_id in sorted(self._entries)}

    async def delete_user(self, cell_id: str, user_id: str) -> None:
        entry = self._entry(cell_id)
        entry.note_deletion(user_id)
        if user_id not in entry.writes:
            raise rules.unknown_user(cell_id, user_id)
        self._grow(entry, -entry.size_of(user_id))
        self._remove(entry.users(entry.writes.pop(user_id).served_by is not None), user_id)

    async def swap_state(
        self, cell_id: str, generation: str, expected: Mapping[str, int], values: Mapping[str, bytes | None]
    ) -> bool:
        entry = self._entry(cell_id)
        if entry.generation != generation:
            return False
        held, growth = entry.state.get, 0
        for key, version in expected.items():
            if held(key, ABSENT).version != version:
                return False
        for key, data in values.items():
            growth += len(data or b"") - len(held(key, ABSENT).data or b"")
        self._grow(entry, growth)
        entry.last_version += 1
        for key, data in values.items():
            if data is None:
                entry.state.pop(key, None)
            else:
                entry.state[key] = Versioned(entry.last_version, data)
        return True

    async def write_back(self, cell_id: str, basis: Snapshot, values: Mapping[str, bytes]) -> Snapshot | None:
        return basis if await self.swap_state(cell_id, basis.generation, basis.versions, values) else None

    async def each(self, calls: Sequence[Coroutine[Any, Any, T]]) -> list[T]:
        try:
            return [await call for call in calls]
        finally:
            for call in calls:
                call.close()

    async def ping(self) -> None:
        return None

    async def close(self) -> None:
        return None
