"""The closed loop: plan a slot, and take feedback on it.

A cell's ledger and a ring of its last plans live in the store. Every write compares the ledger's version,
so replicas agree. One that loses the race enters its work in the newer ledger, without computing again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from blindbeam.errors import Invalid, NotFound
from blindbeam.mac.draft import Draft
from blindbeam.mac.ledger import KEPT_PLANS, Ledger
from blindbeam.mac.plan import Beams, Plan, Policy
from blindbeam.numerics.types import Flags
from blindbeam.phy import Cell
from blindbeam.station import costs
from blindbeam.station.core import Station
from blindbeam.station.precoding import block_groups
from blindbeam.station.races import TRIES, back_off
from blindbeam.station.state import BEAMS, LEDGER, PLAN, contended, reading
from blindbeam.station.stopwatch import Stopwatch
from blindbeam.store import Snapshot, Store
from blindbeam.store.rules import unknown_user

MAX_PLAN_WEIGHTS = 2**20
"""How many antenna weights one plan may hold."""

_FEWEST_USERS = 16


@dataclass(frozen=True, slots=True)
class SlotOrder:
    """A request for one slot's plan. `users` are those with data waiting; None is everyone."""

    cell_id: str
    slot: int
    users: Sequence[str] | None
    rb_group_size: int
    policy: Policy


class Report(Protocol):
    """What one user decoded in one group; None says nothing of that stream."""

    group: int
    user_id: str
    common: bool | None
    private: bool | None


class Tally(NamedTuple):
    """How many reports brought news, and how many did not."""

    applied: int
    repeated: int


async def schedule(station: Station, order: SlotOrder, watch: Stopwatch) -> tuple[Plan, Beams]:
    """Plan a slot, or return the plan that it already has."""
    store, cell_id = station.store, order.cell_id
    made: tuple[str, Plan, Beams, Draft] | None = None
    gone: set[str] = set()
    for attempt in range(TRIES):
        await back_off(attempt)
        state = await store.read(cell_id, (), keys=[LEDGER])
        ledger = _ledger(state, cell_id)
        if (place := ledger.place_of(order.slot)) is not None:
            if kept := await _kept_plan(store, order, place):
                watch.lap("store")
                return kept
            continue
        if made is None or made[0] != state.generation:
            ages_s = await store.users(cell_id)
            gone = ledger.rows.keys() - ages_s.keys()
            snapshot = await store.read(cell_id, ledger.shortlist(_waiting(order, state, ages_s)))
            watch.lap("store")
            made = snapshot.generation, *await _plan(station, order, ledger, snapshot, watch)
        generation, plan, beams, draft = made
        ledger.close(gone)
        place = ledger.enter(plan, draft.peaks)
        values = {
            LEDGER: ledger.to_bytes(),
            PLAN.format(place): plan.to_bytes(),
            BEAMS.format(place): beams.to_bytes(),
        }
        if await store.swap_state(cell_id, generation, {LEDGER: state.state[LEDGER].version}, values):
            watch.lap("store")
            return plan, beams
    raise contended(cell_id)


async def feedback(store: Store, cell_id: str, slot: int, reports: Sequence[Report]) -> Tally:
    """Apply all of these reports, or none."""
    for attempt in range(TRIES):
        await back_off(attempt)
        state = await store.read(cell_id, (), keys=[LEDGER])
        ledger = _ledger(state, cell_id)
        if (place := ledger.place_of(slot)) is None:
            raise NotFound(
                f"cell '{cell_id}' has no plan for slot {slot}: it was never scheduled, or the last "
                f"{KEPT_PLANS} plans, which are all that is kept, came after it"
            )
        key = PLAN.format(place)
        record = (await store.read(cell_id, (), keys=[key])).state[key].data
        with reading(cell_id):
            if record is None or (plan := Plan.from_bytes(record)).slot != slot:
                continue
        applied = ledger.acknowledge(plan, *_flags(plan, reports))
        values = {LEDGER: ledger.to_bytes(), key: plan.to_bytes()}
        expected = {LEDGER: state.state[LEDGER].version}
        if not applied or await store.swap_state(cell_id, state.generation, expected, values):
            return Tally(applied, len(reports) - applied)
    raise contended(cell_id)


def _waiting(order: SlotOrder, state: Snapshot, ages_s: dict[str, float]) -> list[str]:
    """The users with data and a fresh estimate, sorted so that the order of the request is of no account."""
    users = list(ages_s) if order.users is None else sorted(set(order.users))
    for user in order.users or ():
        if user not in ages_s:
            raise unknown_user(order.cell_id, user)
    limit_s = state.cell.max_age_s
    return users if limit_s is None else [user for user in users if ages_s[user] <= limit_s]


async def _plan(
    station: Station, order: SlotOrder, ledger: Ledger, snapshot: Snapshot, watch: Stopwatch
) -> tuple[Plan, Beams, Draft]:
    cell, workers = snapshot.cell, station.workers
    estimates = {user: stored.estimate for user, stored in snapshot.estimates.items()}
    groups = block_groups(cell, 0, None, order.rb_group_size)
    selecting_s = costs.selecting_s(cell, len(estimates), len(groups), order.policy.ecm)
    policy = _fit_to_limits(order.policy, cell, len(estimates), len(groups), workers.max_work_s - selecting_s)
    most = min(len(estimates), policy.group_limit(cell.antennas))
    advice = "lower max_users or raise rb_group_size"
    if len(groups) * (most + 1) * cell.antennas > MAX_PLAN_WEIGHTS:
        raise Invalid(f"the plan could hold over {MAX_PLAN_WEIGHTS} weights; {advice}")
    group_s = costs.group_s(cell, most, policy.method, policy.max_iterations)
    workers.check(selecting_s + len(groups) * group_s, advice)
    try:
        draft = await workers.run(lambda: Draft(ledger, estimates, cell, groups, policy), selecting_s)
        watch.lap("select")
        served = await workers.map(draft.serve, draft.busy, len(draft.busy) * group_s)
    except ValueError as error:
        raise Invalid(str(error)) from None
    plan, beams = draft.finish(order.slot, served)
    watch.lap("precode")
    return plan, beams, draft


def _fit_to_limits(policy: Policy, cell: Cell, candidates: int, groups: int, limit_s: float) -> Policy:
    """Where the defaults would pass a limit, take fewer iterations, and then fewer users in a group."""
    most = min(candidates, policy.group_limit(cell.antennas))

    def cost_s(users: int, max_iterations: int | None) -> float:
        return groups * costs.group_s(cell, users, policy.method, max_iterations)

    fewer = costs.affordable_iterations(
        policy.method, lambda count: cost_s(most, count), limit_s, fewest=costs.SCHEDULER_ITERATIONS
    )
    room = min(most, MAX_PLAN_WEIGHTS // (groups * cell.antennas) - 1)
    if policy.max_users is None and most > _FEWEST_USERS:
        sizes = range(_FEWEST_USERS, max(room, _FEWEST_USERS) + 1)
        users = costs.largest_within(sizes, lambda count: cost_s(count, fewer), limit_s)
        policy = replace(policy, max_users=users)
    return replace(policy, max_iterations=fewer) if fewer else policy


async def _kept_plan(store: Store, order: SlotOrder, place: int) -> tuple[Plan, Beams] | None:
    """The plan at a place in the ring, unless another slot has just taken that place."""
    keys = PLAN.format(place), BEAMS.format(place)
    state = (await store.read(order.cell_id, (), keys=keys)).state
    plan_record, beams_record = (state[key].data for key in keys)
    if plan_record is None or beams_record is None:
        return None
    with reading(order.cell_id):
        plan = Plan.from_bytes(plan_record)
        return (plan, Beams.from_bytes(beams_record)) if plan.slot == order.slot else None


def _flags(plan: Plan, reports: Sequence[Report]) -> tuple[Flags, Flags]:
    """Per grant and stream, whether it is reported on and whether as decoded. The first report stands."""
    places = zip(plan.grants["group"].tolist(), plan.grants["user"].tolist(), strict=True)
    grants = {(group, plan.users[user]): index for index, (group, user) in enumerate(places)}
    flags: list[bool | None] = [None] * (2 * len(grants))
    for report in reports:
        index = grants.get((report.group, report.user_id))
        if index is None:
            cause = f"user '{report.user_id}' was not served in group {report.group} of slot {plan.slot}"
            if report.group >= len(plan.groups):
                cause = f"slot {plan.slot} has groups 0 to {len(plan.groups) - 1}, not {report.group}"
            raise Invalid(f"{cause}; `group` counts the plan's groups from 0. Nothing was applied")
        for at, flag in enumerate((report.common, report.private), 2 * index):
            if flags[at] is None:
                flags[at] = flag
    values = np.array(flags, np.float64).reshape(-1, 2)
    return ~np.isnan(values), values == 1


def _ledger(state: Snapshot, cell_id: str) -> Ledger:
    record = state.state[LEDGER].data
    with reading(cell_id):
        return Ledger() if record is None else Ledger.from_bytes(record)
