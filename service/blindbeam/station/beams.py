"""Refreshing a cell's beam sets: beside the slots as a rule, and within one for users who have no beam."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable

from blindbeam.errors import BlindbeamError, refusing
from blindbeam.mac.mu_mimo.design import MAX_COVERING_SETS, DesignRequest, Goal, Proposal, propose
from blindbeam.mac.options import Options
from blindbeam.mac.slot.schedule import CellSlot
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.tables import Table
from blindbeam.phy import Cell
from blindbeam.runtime import costs
from blindbeam.runtime.executor import Portable
from blindbeam.station.cache import CellCache, Prepared
from blindbeam.station.core import Station

HURRIED_PERIOD = 4
"""The slots from one design to the next while the pool is young, or users wait who are new or lack a beam."""

PERIOD, COORDINATED_PERIOD = 16, 64
"""And otherwise. The second is for a busy cell in a cluster, which lives on the joint sets."""

_LONGEST_PERIOD = 256
_YOUNG_SETS = 24
_STALE_AFTER = 256  # plans, after which a proposal is dropped

log = logging.getLogger("blindbeam")


async def design(
    station: Station,
    cache: CellCache,
    state: SlotState,
    options: Options,
    request: DesignRequest,
    *,
    urgent: bool,
) -> Proposal:
    """Design, in the background unless that is `urgent` for a slot.

    It also checks the beams of the users who have sounded since the last time.
    """
    snapshot = await station.store.read(cache.cell_id, list(request.users))
    if not snapshot.estimates or snapshot.generation != cache.generation:
        return Proposal()
    stored, executor = snapshot.estimates, station.executor
    sounded_s = {
        user: one.time_s for user, one in stored.items() if one.time_s != request.users[user].sounded_s
    }
    if request.goal is Goal.CHECK and not sounded_s:
        return Proposal()
    # A slot that waits for a new set gets it, even if the pool has its like.
    signals, whole = state.signals(sounded_s), () if urgent else state.pool.whole_sets()
    pool = await cache.beam_sets(station.store, state.pool.places(in_use=True) if signals or whole else {})
    if request.goal is Goal.CHECK:
        cost_s = costs.estimating_s(snapshot.cell, 2 * len(signals))
    else:
        sets = min(len(stored), MAX_COVERING_SETS) if request.goal is Goal.COVER else 1
        options, cost_s = _affordable(options, snapshot.cell, len(stored), sets, executor.max_work_s)
    executor.check(cost_s, "lower max_users, or take a quicker method")
    estimates = {user: one.estimate for user, one in stored.items()}
    job = Portable(propose, request, estimates, snapshot.cell, options, pool, signals, whole)
    with refusing():
        proposal = await executor.run(job, cost_s, urgent=urgent, aside=not urgent)
    return proposal._replace(sounded_s=sounded_s)


def prepared_for(cache: CellCache, state: SlotState) -> list[Proposal]:
    """What was designed in the background, as far as it still fits the state.

    The order does not depend on which design ended first, or repeatable plans would not repeat.
    """
    return [
        one.proposal
        for one in sorted(cache.prepared, key=lambda one: (one.plans.start, one.joint))
        if one.purpose == state.pool.purpose and state.plans in one.plans
    ]


def claim_design(
    cache: CellCache, last: CellSlot, slots: int, coordinated: bool, pace: Station | None
) -> bool:
    """Whether this process should begin a design after so many slots. If so, the state tells the others.

    Args:
        pace: If given, designs give way to its backlog, and a caller that plans ahead is taken to run in real
            time, so renewing the pools of all cells takes only a small part of a core.
    """
    since = (state := last.state).plans - state.pool.designed
    if not last.waiting:
        return False
    if cache.designing or since < HURRIED_PERIOD or (since < PERIOD and since % HURRIED_PERIOD >= slots):
        return False
    if pace and pace.executor.is_behind and since < _LONGEST_PERIOD:
        return False
    resting = pace and slots > 1 and pace.is_resting
    coordinated = coordinated and 2 * last.waiting > len(state.ids)
    young = len(state.pool.sets) < _YOUNG_SETS and not coordinated
    old = since >= (_LONGEST_PERIOD if resting else COORDINATED_PERIOD if coordinated else PERIOD)
    if due := young or old or last.needy > 0:
        state.pool.designed = state.plans
    return due


def design_later(
    station: Station, cache: CellCache, state: SlotState, candidates: Table, options: Options
) -> None:
    """Begin a design for the users who wait. It starts once the slot's answer has gone."""

    ids, purpose, plans = state.ids, state.pool.purpose, state.plans

    async def work() -> None:
        if ids is state.ids:  # Otherwise a later slot has already changed the rows.
            began_s = time.monotonic()
            request = state.design_request(candidates["waiting"] & ~candidates["silent"], options)
            proposal = await design(station, cache, state, options, request, urgent=False)
            cache.prepared.append(Prepared(proposal, purpose, range(plans, plans + _STALE_AFTER)))
            station.rest_after(time.monotonic() - began_s)

    cache.designing = in_background(work, lambda: setattr(cache, "designing", None))


def in_background(work: Callable[[], Awaitable[None]], done: Callable[[], None]) -> asyncio.Task[None]:
    async def run() -> None:
        try:
            with contextlib.suppress(BlindbeamError):  # The next slot says what is wrong.
                await work()
        except Exception:
            log.exception("a beam set could not be designed")
        finally:
            done()

    return asyncio.create_task(run())


def _affordable(options: Options, cell: Cell, users: int, sets: int, limit_s: float) -> tuple[Options, float]:
    """The options, with fewer iterations if their own would pass the limit, and the cost of so many sets."""
    size = min(users, options.most_paired(cell.antennas), -(-2 * users // sets))  # Many sets are small ones.
    selecting_s = costs.selecting_s(cell, users)

    def cost_s(max_iterations: int | None) -> float:
        """A set with a common stream is designed a second time without it."""
        return selecting_s + 2 * sets * costs.precoding_s(
            cell, size, options.method, max_iterations, options.layers
        )

    options = costs.affordable(options, options.method, cost_s, limit_s)
    return options, cost_s(options.max_iterations)
