"""When beam sets are designed: beside the slots as a rule, and within one for users who have no beam."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from blindbeam.errors import BlindbeamError, Invalid
from blindbeam.mac.plan import Policy
from blindbeam.mac.slot.beams import BeamSet
from blindbeam.mac.slot.design import MAX_COVERING_SETS, Designer, Proposal, moved_members
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.slot.tables import Table
from blindbeam.phy import Cell, PathEstimate
from blindbeam.station import costs
from blindbeam.station.core import Station
from blindbeam.station.desks import Desk, Prepared
from blindbeam.station.workers import Portable

HURRIED_PERIOD = 4
"""The slots from one design to the next while the pool is young, or users wait who are new or lack a beam."""

PERIOD = 16
"""And otherwise."""

_YOUNG_SETS = 24
_STALE_AFTER = 64  # plans, after which a proposal is dropped

log = logging.getLogger("blindbeam")


class Brief(NamedTuple):
    """The users to design for, with their accounts as they were. Later slots change none of it."""

    users: list[str]
    accounts: Table


def brief_for(state: SlotState, chosen: Table) -> Brief:
    """A shortlist of the users whose flag is set."""
    users = state.shortlist([state.ids[row] for row in chosen.nonzero()[0].tolist()])
    return Brief(users, state.accounts[[state.rows[user] for user in users]])


async def design_now(
    station: Station, desk: Desk, brief: Brief, policy: Policy, make: Callable[[Designer], Proposal]
) -> Proposal | None:
    """Design while a slot waits. None if the users or the cell have gone meanwhile."""
    snapshot = await station.store.read(desk.cell_id, brief.users)
    estimates = {user: stored.estimate for user, stored in snapshot.estimates.items()}
    if not estimates or snapshot.generation != desk.generation:
        return None
    designs = min(len(estimates), MAX_COVERING_SETS) if make is Designer.covering else 1
    policy, cost_s = _affordable(policy, snapshot.cell, len(estimates), designs, station.workers.max_work_s)
    station.workers.check(cost_s, "lower max_users, or take a quicker method")
    try:
        return await station.workers.run(
            lambda: make(_designer(brief, estimates, snapshot.cell, policy)), cost_s, urgent=True
        )
    except ValueError as error:
        raise Invalid(str(error)) from None


def prepared_for(desk: Desk, state: SlotState) -> Proposal | None:
    """The desk's proposal, if it still fits the state."""
    prepared = desk.prepared
    if prepared and prepared.purpose == state.purpose and 0 <= state.plans - prepared.plans < _STALE_AFTER:
        return prepared.proposal
    return None


def claim_design(desk: Desk, state: SlotState, unsettled: bool) -> bool:
    """Whether this process should begin a design after this slot. If so, the state tells the others."""
    hurried = unsettled or len(state.sets) < _YOUNG_SETS
    head = state.head[0]
    if desk.designing or state.plans < head["designed"] + (HURRIED_PERIOD if hurried else PERIOD):
        return False
    head["designed"] = state.plans
    return True


def design_later(station: Station, desk: Desk, state: SlotState, waits: Table, policy: Policy) -> None:
    """Begin a design for the users who wait. It starts once the slot's answer has gone."""

    async def work(ids: Sequence[str]) -> None:
        try:
            with contextlib.suppress(BlindbeamError, ValueError):  # The next slot says what is wrong.
                if ids is state.ids:  # Otherwise a later slot has already changed the rows.
                    await _prepare(station, desk, state, brief_for(state, waits), policy)
        except Exception:
            log.exception("a beam set could not be designed")
        finally:
            desk.designing = None

    desk.designing = asyncio.create_task(work(state.ids))


async def _prepare(station: Station, desk: Desk, state: SlotState, brief: Brief, policy: Policy) -> None:
    """Design a set, and check the beams of the users who have sounded since the last time."""
    purpose, plans, places = state.purpose, state.plans, state.places(in_use=True)
    snapshot = await station.store.read(desk.cell_id, brief.users)
    cell, stored = snapshot.cell, snapshot.estimates
    if not stored or snapshot.generation != desk.generation:
        return
    checked_s = dict(zip(brief.users, brief.accounts["sounded_s"].tolist(), strict=True))
    sounded_s = {user: one.time_s for user, one in stored.items() if one.time_s != checked_s[user]}
    signals = state.signals(sounded_s)
    pool = await desk.beam_sets(station.store, places)
    policy, cost_s = _affordable(policy, cell, len(stored), 1, station.workers.max_work_s)
    estimates = {user: one.estimate for user, one in stored.items()}
    job = Portable(_propose, brief, estimates, signals, pool, cell, policy)
    proposal = await station.workers.run_aside(job, cost_s)
    desk.prepared = Prepared(proposal._replace(sounded_s=sounded_s), purpose, plans)


def _propose(
    brief: Brief,
    estimates: dict[str, PathEstimate],
    signals: dict[str, list[tuple[int, float]]],
    pool: dict[int, BeamSet],
    cell: Cell,
    policy: Policy,
) -> Proposal:
    proposal = _designer(brief, estimates, cell, policy).best(pool.values())
    return proposal._replace(moved=moved_members(estimates, signals, pool, cell, policy))


def _designer(brief: Brief, estimates: dict[str, PathEstimate], cell: Cell, policy: Policy) -> Designer:
    found = [user in estimates for user in brief.users]
    return Designer(estimates, brief.accounts if all(found) else brief.accounts[found], cell, policy)


def _affordable(policy: Policy, cell: Cell, users: int, designs: int, limit_s: float) -> tuple[Policy, float]:
    """The policy, with fewer iterations if its own would pass the limit, and the cost of some designs."""
    most = min(users, policy.group_limit(cell.antennas))
    selecting_s = costs.selecting_s(cell, users, designs, policy.ecm)

    def cost_s(max_iterations: int | None) -> float:
        """Sets that cover the users hold each once, so many sets are small ones."""
        size = min(most, -(-2 * users // designs))
        return selecting_s + designs * costs.group_s(cell, size, policy.method, max_iterations, policy.layers)

    fewer = costs.affordable_iterations(policy.method, cost_s, limit_s, fewest=costs.SCHEDULER_ITERATIONS)
    return replace(policy, max_iterations=fewer) if fewer else policy, cost_s(fewer)
