"""One cell's part in a call for slots: from a snapshot to a state that can be planned on, and back."""

import functools
import zlib
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import orjson

from blindbeam.errors import NotFound
from blindbeam.mac.mu_mimo.design import DesignRequest, Goal, Proposal
from blindbeam.mac.mu_mimo.pool import BeamSet
from blindbeam.mac.options import Options
from blindbeam.mac.slot.buffers import STALE
from blindbeam.mac.slot.history import PastPlan
from blindbeam.mac.slot.schedule import CellSlot, SlotRequest
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.tables import KEPT_PLANS
from blindbeam.numerics.types import Integers, Reals
from blindbeam.station import beams, fallbacks
from blindbeam.station.cache import CellCache, Prepared
from blindbeam.station.core import Station
from blindbeam.station.flows import Buffers, configure, queued
from blindbeam.station.state import BEAM_SET, SLOT_PLAN, SLOT_STATE, enrol, fetch
from blindbeam.station.stopwatch import Stopwatch
from blindbeam.store import Snapshot
from blindbeam.store.rules import unknown_user

T = TypeVar("T")

_PLAN_KEYS = [SLOT_PLAN.format(place) for place in range(KEPT_PLANS)]
_HIGHEST_ID = 2**48  # that a caller may claim to hold; MATLAB writes 15 digits


class SlotCall(NamedTuple):
    """What is asked of one cell.

    Attributes:
        buffers: The bytes that wait for each user; None is all full.
        strict: Whether bytes for an unknown user are an error.
        repeatable: Whether to answer only once the designs that this call begins are done.
    """

    cell_id: str
    request: SlotRequest
    buffers: Buffers | None
    beams_after: int
    epoch: int | None = None
    strict: bool = True
    repeatable: bool = False
    weights: Mapping[str, float] | None = None


class Planned:
    """One cell's part in a call, from reading its state to the answer.

    Attributes:
        replayed: The plans that its slots had already, by number; `new` are those of the others.
        kept: The ids of the sets that a plan may still name; `sets` are those that are new to the caller.
        ignored_acks: How many of the call's matched no grant.
    """

    def __init__(self, station: Station, call: SlotCall, snapshot: Snapshot, watch: Stopwatch) -> None:
        self._station, self.call, self.snapshot, self._watch = station, call, snapshot, watch
        self.cache = station.caches.of(call.cell_id, snapshot.generation)
        self.state = self.cache.take(snapshot)
        self.replayed: dict[int, PastPlan] = {}
        self.new: dict[int, PastPlan] = {}
        self.unknown_users: list[str] = []
        self.ignored_acks, self._changed = 0, False
        self._acks_digest = zlib.crc32(orjson.dumps(call.request.acks)).to_bytes(4)
        self.kept: list[int] = []
        self.sets: list[BeamSet] = []
        self.epoch, self.is_done = self.state.epoch, False
        self.last: CellSlot | None = None
        self._values: dict[str, bytes] = {}
        self._prepared: list[Prepared] = []
        self.coordinated = False

    async def begin(self, numbers: range) -> bool:
        """Find the slots that have a plan. False if another call has just changed the state."""
        state, call, store = self.state, self.call, self._station.store
        # A caller who holds an id that was never given out has sets from a state that is lost.
        ahead, same_epoch = call.beams_after >= state.pool.next_id, call.epoch == state.epoch
        foreign = ahead or call.beams_after == state.pool.skipped_id
        self._after = -1 if foreign or not (same_epoch or call.epoch is None) else call.beams_after
        for number in set(numbers).intersection(state.slots):
            plan = await fetch(
                store, call.cell_id, _PLAN_KEYS[state.slots.index(number)], PastPlan.from_bytes
            )
            if not plan or plan.slot != number:
                return False
            self.replayed[number] = plan
        request, self._prepared = call.request, []
        # A bound method would make a cycle, and the collector's pauses are many slots long.
        design = functools.partial(_design, self._station, self.cache, state, request.options, self._watch)
        if len(self.replayed) == len(numbers):
            self._acknowledge_again(design)
            return True
        if ahead and call.beams_after < _HIGHEST_ID:  # Should this answer be lost, no id may pass for those.
            state.pool.skipped_id, state.pool.next_id = call.beams_after, call.beams_after + 1
        if ahead and same_epoch:
            state.new_epoch()
        if prepared := self.cache.prepared[:]:
            request, self._prepared = (
                request._replace(prepared=beams.prepared_for(self.cache, state)),
                prepared,
            )
        buffers, weights = self._demands(await self._bring_in_line())
        self.last = CellSlot(state, request, buffers, self.snapshot.cell, design, weights)
        return True

    def _acknowledge_again(self, design: Callable[[DesignRequest], Awaitable[Proposal]]) -> None:
        """A call with no new slot may still bring new acks. One that is only repeated gets its old count."""
        request, plans = self.call.request, self.replayed.values()
        if same := [plan.ignored_acks for plan in plans if plan.acks_digest == self._acks_digest]:
            self.ignored_acks = sum(same)
        elif request.acks:
            buffers = np.zeros(len(self.state.flows), np.int64)
            slot = CellSlot(self.state, request, buffers, self.snapshot.cell, design)
            slot.acknowledge()
            self.ignored_acks, self._changed = slot.ignored_acks, True

    def note(self, slot: CellSlot) -> None:
        """Keep the plan of a slot that has just been scheduled."""
        state, dropped = self.state, b"[]"
        if state.dropped:
            dropped, state.dropped = orjson.dumps(state.dropped), []
        times_s = self.snapshot.now_s, self._watch.total_s
        self.new[slot.number] = plan = PastPlan(
            slot.number, slot.ignored_acks, *times_s, slot.allocations, dropped, self._acks_digest
        )
        self.ignored_acks, self._changed = self.ignored_acks + slot.ignored_acks, True
        self._values[_PLAN_KEYS[(state.plans - 1) % KEPT_PLANS]] = plan.to_bytes()

    async def commit(self) -> None:
        """Store the new plans, and make the answer ready, unless another call came first."""
        state, cache, station = self.state, self.cache, self._station
        record = self.snapshot.state[SLOT_STATE].data
        if last := self.last:
            prepares, options = not last.request.afresh, last.request.options
            pace = None if self.call.repeatable else station
            refresh = prepares and beams.claim_design(cache, last, len(self.new), self.coordinated, pace)
            for place, beam_set in last.new_sets.items():
                self._values[BEAM_SET.format(place)] = beam_set.to_bytes()
        if self._changed:
            self._values[SLOT_STATE] = record = state.to_bytes()
            # Flows that were set meanwhile count from the next call, and so hold up none.
            read = {SLOT_STATE: self.snapshot.state[SLOT_STATE].version}
            if not await station.store.swap_state(cache.cell_id, cache.generation, read, self._values):
                return
        self.kept, self.epoch = state.pool.sets["id"].tolist(), state.epoch
        if last:
            if last.new_sets or len(cache.sets) > len(self.kept):
                cache.keep_sets(self.kept, last.new_sets.values())
            if self._prepared:
                cache.prepared = [
                    one for one in cache.prepared if all(one is not old for old in self._prepared)
                ]
            if refresh and not cache.designing:
                beams.design_later(station, cache, state, last.candidates, options)
            if prepares:
                fallbacks.renew_later(station, cache, state, options)
        places = state.pool.places(after=self._after) if self.kept and self.kept[-1] > self._after else {}
        cache.put_back(state, record)
        if places:
            self.sets = list((await cache.beam_sets(station.store, places)).values())
        self.is_done = True

    async def _bring_in_line(self) -> list[str]:
        """Give the state the cell's users, flows and slices. Returns the users with stale estimates."""
        state, snapshot, cell_id = self.state, self.snapshot, self.call.cell_id
        limit_s, ages_s, roster = snapshot.cell.max_age_s, {}, (snapshot.user_count, snapshot.last_deletion)
        if limit_s is not None or roster != state.roster:
            ages_s = await enrol(self._station.store, cell_id, state, snapshot)
        await configure(self._station.store, cell_id, state, snapshot)
        return [] if limit_s is None else [user for user, age_s in ages_s.items() if age_s > limit_s]

    def _of_known_users(self, given: Mapping[str, T], field: str) -> Mapping[str, T]:
        rows = self.state.rows
        if given.keys() <= rows.keys():
            return given
        for user in given:
            if user not in rows:
                if self.call.strict and (field == "weights" or _has_bytes(given[user])):
                    raise NotFound(f"{field}: {unknown_user(self.call.cell_id, user[:80])}")
                self.unknown_users.append(user)
        self.unknown_users = list(dict.fromkeys(self.unknown_users))
        return {user: value for user, value in given.items() if user in rows}

    def _demands(self, stale: list[str]) -> tuple[Integers, Reals | None]:
        """The bytes in each flow, and each user's weight."""
        state, call, weights = self.state, self.call, None
        buffers = queued(state, call.buffers and self._of_known_users(call.buffers, "buffers"), call.cell_id)
        for plan in self.replayed.values():  # The buffers have drained over those slots too.
            for user, flow, size in plan.new_bytes():
                if user in state.rows and (row := state.flow_rows(user).get(flow)) is not None:
                    buffers[row] = max(buffers[row] - size, 0)
        if stale:
            buffers[[row for user in stale for row in state.flow_rows(user).values()]] = STALE
        if call.weights is not None:
            given, weights = self._of_known_users(call.weights, "weights"), np.ones(len(state.ids))
            weights[state.rows_of(given)] = list(given.values())
        return buffers, weights


def _has_bytes(given: Any) -> bool:
    if isinstance(given, int):
        return given > 0
    return any(size if isinstance(size, int) else size["bytes"] for size in given.values())


async def _design(
    station: Station,
    cache: CellCache,
    state: SlotState,
    options: Options,
    watch: Stopwatch,
    request: DesignRequest,
) -> Proposal:
    watch.lap("plan")
    arguments, recalls = (station, cache, state, options, request), request.goal is Goal.RECALL
    proposal = await (fallbacks.recall(*arguments) if recalls else beams.design(*arguments, urgent=True))
    watch.lap("check" if recalls or request.goal is Goal.CHECK else "design")
    return proposal
