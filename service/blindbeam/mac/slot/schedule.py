"""One slot, from top to bottom."""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

import numpy as np

from blindbeam.mac.mu_mimo.design import DesignRequest, Proposal
from blindbeam.mac.mu_mimo.pool import BeamSet
from blindbeam.mac.options import Options
from blindbeam.mac.policy import policy_for
from blindbeam.mac.slot.allocation import share_band
from blindbeam.mac.slot.candidates import CANDIDATE, find_candidates
from blindbeam.mac.slot.grants import ALLOCATION, GRANT, encoded, write_grants
from blindbeam.mac.slot.rates import Slot, achievable_rates
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.tables import NOBODY, Table, join
from blindbeam.mac.ue import harq, link_adaptation
from blindbeam.mac.ue.contexts import charge
from blindbeam.numerics.jit import kernel
from blindbeam.numerics.types import Integers, Reals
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
    """The allocations as JSON, and the new sets by the places in which to store them."""

    allocations: bytes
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
    options, prbs, pool, ues = request.options, cell.resource_blocks, state.pool, state.ues

    # 1. Acknowledgements free HARQ processes or ask for retransmissions, and teach link adaptation.
    row_of, acks = state.rows.get, list[int]()
    for number, user, common, own in request.acks:
        acks += number, row_of(user, NOBODY), _OUTCOMES[common], _OUTCOMES[own]
    tables = ues, pool.sets, pool.paired, state.tbs, state.counters
    ignored, held = _take_acks(np.array(acks, np.int64), *tables, state.plans, options.target_bler)
    state.tbs = state.tbs[:held]

    # 2. The pool gives up the beam sets that are out of date, and takes in those that are ready.
    new_sets: dict[int, BeamSet] = {}
    if pool.repurpose(cell, options, state.plans):
        ues["backlogged"] = False  # so that nobody waits for the background
    elif request.afresh:
        pool.retire(0, state.plans)
    elif request.prepared:
        new_sets = state.admit(request.prepared)

    # 3. The candidates are the users with data or a retransmission. Those who need a beam now get one.
    candidates = np.empty(len(ues), CANDIDATE)
    without_beam = find_candidates(ues, pool.paired, state.tbs, buffers, state.plans, candidates)
    for cover in [False] * request.afresh + [True] * _COVERINGS:
        if without_beam if cover else candidates["waiting"].any():
            chosen = candidates["needs_beam" if cover else "waiting"]
            new_sets |= state.admit(await design(state.design_request(chosen, options, cover=cover)))
            without_beam = find_candidates(ues, pool.paired, state.tbs, buffers, state.plans, candidates)

    # 4. The policy says what a bit is worth to each of them.
    policy, users = policy_for(options), state.candidates()
    candidates["priority"] = policy.priorities(users)

    # 5. The band is allocated and the grants are written.
    tbs, granted = join(state.tbs, np.zeros(len(ues), harq.TB)), np.zeros(len(ues))
    tables = options.table.entries, ues, candidates, pool.sets, pool.paired
    slot = Slot(request.slot, state.plans, prbs, options.noise, *tables, tbs, len(state.tbs))
    allocations, grants = np.zeros(len(pool.sets), ALLOCATION), np.zeros(len(ues), GRANT)
    allocated, count, held = _allocate(slot, allocations, grants, granted)
    state.tbs = tbs[:held]
    policy.update(users, granted)
    state.end_slot(request.slot)
    plan = encoded(allocations[:allocated], grants[:count], state.ids)
    return SlotResult(plan, ignored, new_sets, candidates)


@kernel
def _take_acks(
    acks: Integers,
    ues: Table,
    sets: Table,
    paired: Table,
    tbs: Table,
    counters: Table,
    plans: int,
    target: float,
) -> tuple[int, int]:
    """Returns how many matched nothing, and how many transport blocks still hold a process."""
    reports, ignored = harq.acknowledge(tbs, acks.reshape(-1, 4), sets, paired, counters)
    link_adaptation.learn(ues, paired, reports, (_COMMON_TARGET * target, target))
    return ignored, harq.free_processes(tbs, plans, counters)


@kernel
def _allocate(slot: Slot, allocations: Table, grants: Table, granted: Reals) -> tuple[int, int, int]:
    """The band goes to the sets in which the users' rates, times their priorities, are highest."""
    rates = achievable_rates(slot)
    widths = share_band(slot.sets, rates, len(slot.ues), slot.prbs)
    counts = write_grants(slot, rates, widths, allocations, grants, granted)
    charge(slot.ues, slot.candidates["waiting"], granted)
    return counts
