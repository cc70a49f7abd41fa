"""A beam for each user alone, kept outside the pool, so that a slot need not design for a lone packet.

They follow from the stored estimates, so each process makes its own in the background. One enters the pool,
as an ordinary set, when its user has data and no beam.
"""

import heapq

import numpy as np

from blindbeam.mac.mu_mimo.design import DesignRequest, Goal, Proposal, propose, still_fit
from blindbeam.mac.options import Options
from blindbeam.mac.slot.state import SlotState
from blindbeam.runtime import costs
from blindbeam.runtime.executor import Portable
from blindbeam.station.beams import in_background
from blindbeam.station.cache import CellCache, Fallback
from blindbeam.station.core import Station

_AT_ONCE = 16
_PERIOD, _LIFE = 128, 2048  # plans: from one look for old beams to the next, and until a beam is old


def renew_later(station: Station, cache: CellCache, state: SlotState, options: Options) -> None:
    """Begin to design some of those that are missing or old, if any are."""
    held, plans, purpose = cache.fallbacks, state.plans, _purpose(state)
    if purpose != cache.fallback_purpose:
        cache.fallbacks, cache.fallback_purpose = (held := {}), purpose
    if cache.covering or (len(held) == len(state.ids) and plans < cache.fallbacks_seen + _PERIOD):
        return
    cache.fallbacks_seen = plans
    for user in held.keys() - state.rows.keys():
        del held[user]
    made = {user: held[user].made if user in held else -_LIFE for user in state.ids}
    due = heapq.nsmallest(_AT_ONCE, (user for user in made if plans - made[user] >= _LIFE), made.__getitem__)
    if not due:
        return
    chosen = np.zeros(len(state.ids), np.bool_)
    chosen[state.rows_of(due)] = True
    request = state.design_request(chosen, options, Goal.FALLBACK)

    async def work() -> None:
        snapshot = await station.store.read(cache.cell_id, due)
        if snapshot.generation != cache.generation or not (stored := snapshot.estimates):
            return
        cell, executor = snapshot.cell, station.executor
        cost_s = len(stored) * costs.precoding_s(cell, 1, "mrt", layers=options.layers)
        estimates = {user: one.estimate for user, one in stored.items()}
        job = Portable(propose, request, estimates, cell, options, {}, {})
        proposal = await executor.run(job, min(cost_s, executor.max_work_s), aside=True)
        designs = {design.users[0]: design for design in proposal.designs}
        held.update({user: Fallback(designs.get(user), one.time_s, plans) for user, one in stored.items()})

    cache.covering = in_background(work, lambda: setattr(cache, "covering", None))


async def recall(
    station: Station, cache: CellCache, state: SlotState, options: Options, request: DesignRequest
) -> Proposal:
    """Those of these users' that fit their latest estimates. The others are forgotten, and so made anew."""
    held = cache.fallbacks
    users = [user for user in request.users if user in held]
    if not users or cache.fallback_purpose != _purpose(state):
        return Proposal()
    snapshot, designs = await station.store.read(cache.cell_id, users), []
    for user, (estimate, time_s) in (
        snapshot.estimates.items() if snapshot.generation == cache.generation else ()
    ):
        if (fallback := held.get(user)) and (design := fallback.design):
            beams, signals = design.weights[1:], design.paired["signal"].tolist()
            if time_s == fallback.sounded_s or all(
                still_fit(beams, signals, estimate, snapshot.cell, options)
            ):
                designs.append(design)
            else:
                del held[user]
    return Proposal(designs)


def _purpose(state: SlotState) -> object:
    return state.pool.purpose, state.pool.snr_db, state.epoch
