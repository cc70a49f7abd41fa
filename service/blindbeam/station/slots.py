"""One call a slot: acknowledgements and buffers in, grants on prepared beams out.

A slot reads the cell's state, works on a copy, and writes it back only over the version that it read. So it
is applied whole or not at all, and any replica can take the next.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import orjson

from blindbeam.errors import NotFound
from blindbeam.mac.ledger import KEPT_PLANS
from blindbeam.mac.plan import Policy
from blindbeam.mac.slot.beams import BeamSet
from blindbeam.mac.slot.design import Designer
from blindbeam.mac.slot.history import PastPlan
from blindbeam.mac.slot.needs import FULL, STALE
from blindbeam.mac.slot.pool import COVERINGS
from blindbeam.mac.slot.state import Ack, SlotState, Survey
from blindbeam.numerics.types import Integers
from blindbeam.station import designing
from blindbeam.station.core import Station
from blindbeam.station.desks import Desk
from blindbeam.station.races import TRIES, back_off
from blindbeam.station.state import BEAM_SET, SLOT_PLAN, SLOT_STATE, contended, reading
from blindbeam.station.stopwatch import Stopwatch
from blindbeam.store import Snapshot, Store
from blindbeam.store.rules import unknown_user


class SlotCall(NamedTuple):
    """A request for one slot.

    Attributes:
        buffers: The bytes that wait for each user; None is all full.
        afresh: Whether to design a set for this slot, and use no earlier one.
    """

    cell_id: str
    slot: int
    buffers: Mapping[str, int] | None
    acks: Sequence[Ack]
    beams_after: int
    policy: Policy
    afresh: bool


class Planned(NamedTuple):
    """A slot's plan, the ids of the sets that a plan may still name, and those that are new to the caller."""

    plan: PastPlan
    kept: list[int]
    sets: list[BeamSet]


async def plan_slot(station: Station, call: SlotCall, watch: Stopwatch) -> Planned:
    """Plan a slot, or return the plan that it already has."""
    station.workers.expect_slots()
    for attempt in range(TRIES):
        await back_off(attempt)
        snapshot = await station.store.read(call.cell_id, (), keys=[SLOT_STATE])
        desk = station.desks.of(call.cell_id, snapshot.generation)
        state = desk.take(snapshot)
        watch.lap("store")
        if (place := state.place_of(call.slot)) is None:
            plan, record = await _plan(station, desk, state, snapshot, call, watch)
        else:
            plan, record = await _kept_plan(station.store, call, place), snapshot.state[SLOT_STATE].data
        if plan is not None:
            kept = state.sets["id"].tolist()
            places = state.places(after=call.beams_after) if kept and kept[-1] > call.beams_after else {}
            desk.put_back(state, record)
            sets = await desk.beam_sets(station.store, places)
            watch.lap("store")
            return Planned(plan, kept, list(sets.values()))
    raise contended(call.cell_id)


async def _plan(
    station: Station, desk: Desk, state: SlotState, snapshot: Snapshot, call: SlotCall, watch: Stopwatch
) -> tuple[PastPlan | None, bytes | None]:
    """The plan and the state's new record. The plan is None if another call changed the state first."""
    policy, prepared = call.policy, desk.prepared
    buffers = await _buffers(station.store, state, snapshot, call)
    ignored = state.acknowledge(call.acks, policy.target_bler)
    state.aim(snapshot.cell, policy)
    new: dict[int, BeamSet] = {}
    if call.afresh:
        state.retire(keep=0)
    elif proposal := designing.prepared_for(desk, state):
        new = state.admit(proposal)
    found = state.survey(buffers, policy)
    if found.urgent or call.afresh:
        watch.lap("plan")
        found = await _design_within(station, desk, state, buffers, found, call, new)
        watch.lap("design")
    allocations = state.allocate(call.slot, found, snapshot.cell.resource_blocks, policy)
    design = found.waiting and not call.afresh and designing.claim_design(desk, state, found.unsettled > 0)
    plan = PastPlan(call.slot, ignored, snapshot.now_s, watch.total_s, orjson.dumps(allocations))
    record = state.to_bytes()
    values = {SLOT_STATE: record, SLOT_PLAN.format((state.plans - 1) % KEPT_PLANS): plan.to_bytes()}
    values |= {BEAM_SET.format(place): beams.to_bytes() for place, beams in new.items()}
    watch.lap("plan")

    expected = {SLOT_STATE: snapshot.state[SLOT_STATE].version}
    if not await station.store.swap_state(call.cell_id, snapshot.generation, expected, values):
        return None, record
    if new or len(desk.sets) > len(state.sets):
        desk.keep_sets(state.sets["id"].tolist(), new.values())
    if desk.prepared is prepared:
        desk.prepared = None
    if design and not desk.designing:
        designing.design_later(station, desk, state, found.needs["waits"], policy)
    return plan, record


async def _buffers(store: Store, state: SlotState, snapshot: Snapshot, call: SlotCall) -> Integers:
    """Bring the accounts in line with the cell's users, and return the bytes that wait for each."""
    head, limit_s, ages_s = state.head[0], snapshot.cell.max_age_s, {}
    roster = snapshot.user_count, snapshot.last_deletion
    if limit_s is not None or roster != (head["user_count"], head["last_deletion"]):
        ages_s = await store.users(call.cell_id)
        state.enrol(ages_s)
        head["user_count"], head["last_deletion"] = roster
    buffers = np.full(len(state.rows), FULL if call.buffers is None else 0, np.int64)
    if call.buffers:
        try:
            rows = np.fromiter(map(state.rows.__getitem__, call.buffers), np.int64, len(call.buffers))
        except KeyError as error:
            raise NotFound(f"buffers: {unknown_user(call.cell_id, error.args[0][:80])}") from None
        buffers[rows] = np.fromiter(call.buffers.values(), np.int64, len(rows)).clip(max=FULL)
    if limit_s is not None:
        buffers[[state.rows[user] for user, age_s in ages_s.items() if age_s > limit_s]] = STALE
    return buffers


async def _design_within(
    station: Station,
    desk: Desk,
    state: SlotState,
    buffers: Integers,
    found: Survey,
    call: SlotCall,
    new: dict[int, BeamSet],
) -> Survey:
    """Design for those who cannot wait, add the sets to `new`, and look again."""
    steps = [("waits", Designer.best)] * call.afresh + [("urgent", Designer.covering)] * COVERINGS
    for flag, make in steps:
        brief = designing.brief_for(state, found.needs[flag])
        if brief.users and (proposal := await designing.design_now(station, desk, brief, call.policy, make)):
            new |= state.admit(proposal)
            if make is Designer.covering:
                state.give_up_on(set(proposal.users).difference(*(one.users for one in proposal.designs)))
            found = state.survey(buffers, call.policy)
    return found


async def _kept_plan(store: Store, call: SlotCall, place: int) -> PastPlan | None:
    """The plan at a place in the ring, unless another slot has just taken that place."""
    key = SLOT_PLAN.format(place)
    record = (await store.read(call.cell_id, (), keys=[key])).state[key].data
    with reading(call.cell_id):
        plan = PastPlan.from_bytes(record) if record else None
    return plan if plan and plan.slot == call.slot else None


async def beam_set(store: Store, cell_id: str, set_id: int) -> BeamSet:
    """One of the sets that a plan may still name."""
    snapshot = await store.read(cell_id, (), keys=[SLOT_STATE])
    desk = Desk(cell_id, snapshot.generation)
    places = desk.take(snapshot).places()
    if set_id in places and (found := await desk.beam_sets(store, {set_id: places[set_id]})):
        return found[set_id]
    raise NotFound(
        f"cell '{cell_id}' has no beam set {set_id}: it never had, or no plan can name it any more. "
        "`keep_beams` in the answer of POST /slot lists those that it has"
    )
