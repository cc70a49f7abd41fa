"""`/schedule` and `/feedback`: plan a slot group by group, and take feedback on it.

A cell's state and a ring of its last plans live in the store. Every write compares the state's version, so
replicas agree. One that loses the race enters its work in the newer state, without computing again.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blindbeam.errors import Invalid, NotFound, refusing
from blindbeam.mac.options import Options
from blindbeam.mac.policy import policy_for
from blindbeam.mac.subband.plan import Beams, Plan
from blindbeam.mac.subband.scheduler import Draft
from blindbeam.mac.subband.state import SubbandState
from blindbeam.mac.tables import KEPT_PLANS
from blindbeam.numerics.types import Flags
from blindbeam.phy import Cell
from blindbeam.runtime import costs
from blindbeam.station.core import Station
from blindbeam.station.precoding import block_groups
from blindbeam.station.races import back_off
from blindbeam.station.state import BEAMS, PLAN, SUBBAND_STATE, enrol, fetch, reading
from blindbeam.station.stopwatch import Stopwatch
from blindbeam.store import Snapshot, Store
from blindbeam.store.rules import unknown_user

MAX_PLAN_WEIGHTS = 2**20
"""How many antenna weights one plan may hold."""

_FEWEST_USERS = 16


class SlotOrder(NamedTuple):
    """A request for one slot's plan. `users` are those with data waiting; None is everyone."""

    cell_id: str
    slot: int
    users: Sequence[str] | None
    rb_group_size: int
    options: Options


Report = tuple[int, str, bool | None, bool | None]
"""A group, a user, and whether it decoded the common and its private stream there; None says nothing."""


async def schedule(station: Station, order: SlotOrder, watch: Stopwatch) -> tuple[Plan, Beams]:
    """Plan a slot, or return the plan that it already has."""
    store, cell_id = station.store, order.cell_id
    made: tuple[str, Plan, Beams, Draft] | None = None
    attempt = 0
    while True:
        attempt = await back_off(attempt, f"the schedule of cell '{cell_id}'")
        snapshot, state = await _state(store, cell_id)
        if (place := state.place_of(order.slot)) is not None:
            # The plan is read last, so that it shows if another slot has taken the place meanwhile.
            kept = await fetch(store, cell_id, BEAMS.format(place), Beams.from_bytes)
            plan = await fetch(store, cell_id, PLAN.format(place), Plan.from_bytes)
            if kept and plan and plan.slot == order.slot:
                watch.lap("store")
                return plan, kept
            continue
        ages_s = await enrol(store, cell_id, state, snapshot)
        if made is None or made[0] != snapshot.generation or not ages_s.keys() >= set(made[1].users):
            priorities = policy_for(order.options).priorities(state.candidates())
            rows = state.shortlist(state.rows_of(_waiting(order, snapshot, ages_s)), priorities)
            users = await store.read(cell_id, [state.ids[row] for row in rows.tolist()])
            watch.lap("store")
            made = users.generation, *await _plan(station, order, state, users, watch)
        generation, plan, beams, draft = made
        place = state.enter(plan, draft.rates)
        values = {PLAN.format(place): plan.to_bytes(), BEAMS.format(place): beams.to_bytes()}
        values[SUBBAND_STATE] = state.to_bytes()
        if generation == snapshot.generation and await store.write_back(cell_id, snapshot, values):
            watch.lap("store")
            return plan, beams


async def feedback(store: Store, cell_id: str, slot: int, reports: Sequence[Report]) -> int:
    """Apply all of these reports, or none. Returns how many brought news."""
    attempt = 0
    while True:
        attempt = await back_off(attempt, f"the schedule of cell '{cell_id}'")
        snapshot, state = await _state(store, cell_id)
        if (place := state.place_of(slot)) is None:
            raise NotFound(
                f"cell '{cell_id}' has no plan for slot {slot}: it was never scheduled, or the last "
                f"{KEPT_PLANS} plans, which are all that is kept, came after it"
            )
        plan = await fetch(store, cell_id, PLAN.format(place), Plan.from_bytes)
        if plan and plan.slot == slot:
            applied = state.acknowledge(plan, *_flags(plan, reports))
            values = {SUBBAND_STATE: state.to_bytes(), PLAN.format(place): plan.to_bytes()}
            if not applied or await store.write_back(cell_id, snapshot, values):
                return applied


async def _state(store: Store, cell_id: str) -> tuple[Snapshot, SubbandState]:
    snapshot = await store.read(cell_id, (), keys=[SUBBAND_STATE])
    record = snapshot.state[SUBBAND_STATE].data
    with reading(cell_id):
        return snapshot, SubbandState() if record is None else SubbandState.from_bytes(record)


def _waiting(order: SlotOrder, snapshot: Snapshot, ages_s: dict[str, float]) -> list[str]:
    """The users with data and a fresh estimate, sorted so that the order of the request is of no account."""
    users = list(ages_s) if order.users is None else sorted(set(order.users))
    for user in order.users or ():
        if user not in ages_s:
            raise unknown_user(order.cell_id, user)
    limit_s = snapshot.cell.max_age_s
    return users if limit_s is None else [user for user in users if ages_s[user] <= limit_s]


async def _plan(
    station: Station, order: SlotOrder, state: SubbandState, snapshot: Snapshot, watch: Stopwatch
) -> tuple[Plan, Beams, Draft]:
    cell, executor = snapshot.cell, station.executor
    estimates = {user: stored.estimate for user, stored in snapshot.estimates.items()}
    groups = block_groups(cell, 0, None, order.rb_group_size)
    selecting_s = costs.selecting_s(cell, len(estimates), len(groups), order.options.ecm)
    options = _fit_to_limits(
        order.options, cell, len(estimates), len(groups), executor.max_work_s - selecting_s
    )
    most = min(len(estimates), options.most_paired(cell.antennas))
    advice = "lower max_users or raise rb_group_size"
    if len(groups) * (most + 1) * cell.antennas > MAX_PLAN_WEIGHTS:
        raise Invalid(f"the plan could hold over {MAX_PLAN_WEIGHTS} weights; {advice}")
    group_s = costs.group_s(cell, most, options.method, options.max_iterations)
    executor.check(selecting_s + len(groups) * group_s, advice)
    with refusing():
        draft = await executor.run(lambda: Draft(state, estimates, cell, groups, options), selecting_s)
        watch.lap("select")
        served = await executor.map(draft.serve, draft.busy, len(draft.busy) * group_s)
    plan, beams = draft.finish(order.slot, served)
    watch.lap("precode")
    return plan, beams, draft


def _fit_to_limits(options: Options, cell: Cell, candidates: int, groups: int, limit_s: float) -> Options:
    """Where the defaults would pass a limit, take fewer iterations, and then fewer users in a group."""
    most = min(candidates, options.most_paired(cell.antennas))

    def cost_s(users: int, max_iterations: int | None) -> float:
        return groups * costs.group_s(cell, users, options.method, max_iterations)

    options = costs.affordable(options, options.method, lambda count: cost_s(most, count), limit_s)
    room = min(most, MAX_PLAN_WEIGHTS // (groups * cell.antennas) - 1)
    if options.max_users is None and most > _FEWEST_USERS:
        sizes = range(_FEWEST_USERS, max(room, _FEWEST_USERS) + 1)
        users = costs.largest_within(sizes, lambda count: cost_s(count, options.max_iterations), limit_s)
        options = replace(options, max_users=users)
    return options


def _flags(plan: Plan, reports: Sequence[Report]) -> tuple[Flags, Flags]:
    """Per grant and stream, whether it is reported on and whether as decoded. The first report stands."""
    places = zip(plan.grants["group"].tolist(), plan.grants["user"].tolist(), strict=True)
    grants = {(group, plan.users[user]): index for index, (group, user) in enumerate(places)}
    flags: list[bool | None] = [None] * (2 * len(grants))
    for group, user, *outcomes in reports:
        index = grants.get((group, user))
        if index is None:
            cause = f"user '{user}' was not served in group {group} of slot {plan.slot}"
            if group >= len(plan.groups):
                cause = f"slot {plan.slot} has groups 0 to {len(plan.groups) - 1}, not {group}"
            raise Invalid(f"{cause}; `group` counts the plan's groups from 0. Nothing was applied")
        for at, flag in enumerate(outcomes, 2 * index):
            if flags[at] is None:
                flags[at] = flag
    values = np.array(flags, np.float64).reshape(-1, 2)
    return ~np.isnan(values), values == 1
