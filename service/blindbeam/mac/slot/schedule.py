"""One slot, from top to bottom."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blindbeam.mac.mu_mimo.design import DesignRequest, Proposal
from blindbeam.mac.mu_mimo.pool import BeamSet
from blindbeam.mac.nr.tbs import DATA_ELEMENTS
from blindbeam.mac.options import Options
from blindbeam.mac.policy import policy_for
from blindbeam.mac.slot.allocation import share_band
from blindbeam.mac.slot.candidates import find_candidates
from blindbeam.mac.slot.grants import described, write_grants
from blindbeam.mac.slot.rates import Slot, achievable_rates
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.tables import NOBODY, Table
from blindbeam.mac.ue import harq, link_adaptation
from blindbeam.numerics.types import Integers
from blindbeam.phy import Cell

Ack = tuple[int, str, bool | None, bool | None]
"""The slot, the user, and whether it decoded the common block and its own transport block."""

_OUTCOMES = {True: 1, False: 0, None: harq.UNSAID}
_COMMON_TARGET = 0.05  # of `target_bler`, since a common block is never sent again
_COVERINGS = 2  # for how many shortlists of users without a beam one slot designs


class SlotRequest(NamedTuple):
    """What is known before a slot.

    Attributes:
        afresh: Whether to design a set for this slot, and use no earlier one.
        prepared: What has been designed in the background since the last slot.
    """

    slot: int
    acks: Sequence[Ack]
    options: Options
    afresh: bool = False
    prepared: Proposal | None = None


class SlotResult(NamedTuple):
    """The allocations in the form of the API, and the new sets by the places in which to store them."""

    allocations: list[dict[str, Any]]
    ignored_acks: int
    new_sets: dict[int, BeamSet]
    candidates: Table


async def schedule_slot(
    state: SlotState,
    request: SlotRequest,
    buffers: Integers,
    cell: Cell,
    design: Callable[[DesignRequest], Awaitable[Proposal]],
) -> SlotResult:
    """Plan a slot, and enter it in the state. `design` is called only if some user cannot wait for a beam."""
    options, prbs = request.options, cell.resource_blocks
    pool, ues, plans = state.pool, state.ues, state.plans

    # 1. Acknowledgements free HARQ processes or ask for retransmissions, and teach link adaptation.
    row_of = state.rows.get
    acks = [
        (n, row_of(user, NOBODY), _OUTCOMES[common], _OUTCOMES[own]) for n, user, common, own in request.acks
    ]
    reports, ignored = harq.acknowledge(
        state.tbs, np.array(acks, np.int64).reshape(-1, 4), pool.sets, pool.paired, state.counters
    )
    link_adaptation.learn(
        ues, pool.paired, reports, (_COMMON_TARGET * options.target_bler, options.target_bler)
    )
    state.tbs = state.tbs[: harq.free_processes(state.tbs, plans, state.counters)]

    # 2. The pool gives up the beam sets that are out of date, and takes in those that are ready.
    new_sets: dict[int, BeamSet] = {}
    if pool.repurpose(cell, options, plans):
        ues["backlogged"] = False  # so that nobody waits for the background
    elif request.afresh:
        pool.retire(0, plans)
    elif request.prepared:
        new_sets = state.admit(request.prepared)

    # 3. The candidates are the users with data or a retransmission. Those who need a beam now get one.
    candidates, without_beam = find_candidates(ues, pool.paired, state.tbs, buffers, plans)
    for cover in [False] * request.afresh + [True] * _COVERINGS:
        if without_beam if cover else candidates["waiting"].any():
            chosen = candidates["needs_beam" if cover else "waiting"]
            new_sets |= state.admit(await design(state.design_request(chosen, options, cover=cover)))
            candidates, without_beam = find_candidates(ues, pool.paired, state.tbs, buffers, plans)

    # 4. The policy says what a bit is worth to each of them.
    policy, users = policy_for(options), state.candidates()
    candidates["priority"] = policy.priorities(users)

    # 5. The band goes to the beam sets in which the users' rates, times their priorities, are highest.
    tables = options.table.entries, ues, candidates, pool.sets, pool.paired, state.tbs
    slot = Slot(request.slot, plans, prbs, options.noise, *tables)
    rates = achievable_rates(slot)
    widths = share_band(pool.sets, rates, len(ues), prbs)

    # 6. Each user there gets a grant, with an MCS and a transport block, and is charged for it.
    granted = np.zeros(len(ues))
    allocations, grants, state.tbs = write_grants(slot, rates, widths, granted)
    granted /= DATA_ELEMENTS * prbs
    policy.update(users, granted)
    state.end_slot(request.slot, candidates["waiting"].copy(), granted)
    return SlotResult(described(allocations, grants, state.ids), ignored, new_sets, candidates)
