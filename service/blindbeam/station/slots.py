"""One call a slot: acknowledgements and buffers in, grants on prepared beams out.

A slot reads the cell's state, works on a copy, and writes it back only over the version that it read. So it
is applied whole or not at all, and any replica can take the next.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import orjson

from blindbeam.errors import NotFound
from blindbeam.mac.mu_mimo.design import DesignRequest, Proposal
from blindbeam.mac.mu_mimo.pool import BeamSet
from blindbeam.mac.slot.candidates import FULL, STALE
from blindbeam.mac.slot.history import PastPlan
from blindbeam.mac.slot.schedule import SlotRequest, schedule_slot
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.tables import KEPT_PLANS
from blindbeam.numerics.types import Integers
from blindbeam.station import beams
from blindbeam.station.cache import CellCache
from blindbeam.station.core import Station
from blindbeam.station.races import back_off
from blindbeam.station.state import BEAM_SET, SLOT_PLAN, SLOT_STATE, enrol, fetch, swap
from blindbeam.station.stopwatch import Stopwatch
from blindbeam.store import Snapshot, Store
from blindbeam.store.rules import unknown_user


class SlotCall(NamedTuple):
    """A request for one slot. `buffers` are the bytes that wait for each user; None is all full."""

    cell_id: str
    request: SlotRequest
    buffers: Mapping[str, int] | None
    beams_after: int
    epoch: int | None = None


class Planned(NamedTuple):
    """A slot's plan, the ids of the sets that a plan may still name, and those that are new to the caller."""

    plan: PastPlan
    kept: list[int]
    sets: list[BeamSet]
    epoch: int
    replayed: bool


async def plan_slot(station: Station, call: SlotCall, watch: Stopwatch) -> Planned:
    """Plan a slot, or return the plan that it already has."""
    station.executor.expect_slots()
    attempt = 0
    while True:
        attempt = await back_off(attempt, f"the schedule of cell '{call.cell_id}'")
        snapshot = await station.store.read(call.cell_id, (), keys=[SLOT_STATE])
        cache = station.caches.of(call.cell_id, snapshot.generation)
        state, record = cache.take(snapshot), snapshot.state[SLOT_STATE].data
        watch.lap("store")
        # A caller who holds an id that was never given out has sets from a state that is lost.
        ahead, same_epoch = call.beams_after >= state.pool.next_id, call.epoch == state.epoch
        after = -1 if ahead or not (same_epoch or call.epoch is None) else call.beams_after
        if (place := state.place_of(call.request.slot)) is None:
            if ahead and same_epoch:
                state.new_epoch()
            plan, record = await _plan(station, cache, state, snapshot, call, watch)
        else:
            plan = await fetch(station.store, call.cell_id, SLOT_PLAN.format(place), PastPlan.from_bytes)
        if plan and plan.slot == call.request.slot:  # Otherwise another call has just changed the state.
            kept = state.pool.sets["id"].tolist()
            places = state.pool.places(after=after) if kept and kept[-1] > after else {}
            cache.put_back(state, record)
            sets = await cache.beam_sets(station.store, places) if places else {}
            watch.lap("store")
            return Planned(plan, kept, list(sets.values()), state.epoch, place is not None)


async def _plan(
    station: Station, cache: CellCache, state: SlotState, snapshot: Snapshot, call: SlotCall, watch: Stopwatch
) -> tuple[PastPlan | None, bytes]:
    """The plan, unless it could not be stored, and the state's new record."""

    async def design(request: DesignRequest) -> Proposal:
        watch.lap("plan")
        proposal = await beams.design(station, cache, state, call.request.options, request, urgent=True)
        watch.lap("design")
        return proposal

    buffers, prepared = await _buffers(station.store, state, snapshot, call), cache.prepared
    request = call.request._replace(prepared=beams.prepared_for(cache, state)) if prepared else call.request
    allocations, ignored, new, candidates = await schedule_slot(
        state, request, buffers, snapshot.cell, design
    )
    refresh = not request.afresh and beams.claim_design(cache, state, candidates)
    plan = PastPlan(
        request.slot, ignored, snapshot.now_s, watch.total_s, allocations, orjson.dumps(state.dropped)
    )
    state.dropped.clear()
    record = state.to_bytes()
    values = {SLOT_STATE: record, SLOT_PLAN.format((state.plans - 1) % KEPT_PLANS): plan.to_bytes()}
    values |= {BEAM_SET.format(place): beam_set.to_bytes() for place, beam_set in new.items()}
    watch.lap("plan")

    if not await swap(station.store, call.cell_id, snapshot, values):
        return None, record
    if new or len(cache.sets) > len(state.pool.sets):
        cache.keep_sets(state.pool.sets["id"].tolist(), new.values())
    if cache.prepared is prepared:
        cache.prepared = None
    if refresh and not cache.designing:
        beams.design_later(station, cache, state, candidates, call.request.options)
    return plan, record


async def _buffers(store: Store, state: SlotState, snapshot: Snapshot, call: SlotCall) -> Integers:
    """Bring the contexts in line with the cell's users, and return the bytes that wait for each."""
    limit_s, ages_s, roster = snapshot.cell.max_age_s, {}, (snapshot.user_count, snapshot.last_deletion)
    if limit_s is not None or roster != state.roster:
        ages_s = await enrol(store, call.cell_id, state, snapshot)
    buffers = np.zeros(len(state.ids), np.int64)
    buffers.fill(FULL * (call.buffers is None))
    if call.buffers:
        try:
            rows = np.fromiter(map(state.rows.__getitem__, call.buffers), np.int64, len(call.buffers))
        except KeyError as error:
            raise NotFound(f"buffers: {unknown_user(call.cell_id, error.args[0][:80])}") from None
        buffers[rows] = np.fromiter(call.buffers.values(), np.int64, len(rows)).clip(max=FULL)
    if limit_s is not None:
        buffers[[state.rows[user] for user, age_s in ages_s.items() if age_s > limit_s]] = STALE
    return buffers


async def beam_set(station: Station, cell_id: str, set_id: int) -> BeamSet:
    """One of the sets that a plan may still name."""
    snapshot = await station.store.read(cell_id, (), keys=[SLOT_STATE])
    cache = station.caches.of(cell_id, snapshot.generation)
    places = (state := cache.take(snapshot)).pool.places()
    cache.put_back(state, snapshot.state[SLOT_STATE].data)
    if set_id in places and (found := await cache.beam_sets(station.store, {set_id: places[set_id]})):
        return found[set_id]
    raise NotFound(
        f"cell '{cell_id}' has no beam set {set_id}: it never had, or no plan can name it any more. "
        "`keep_beams` in the answer of POST /slot lists those that it has"
    )
