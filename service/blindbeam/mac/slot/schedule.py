"""One slot, from top to bottom."""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

import numpy as np

from blindbeam.mac.mu_mimo.design import DesignRequest, Goal, Proposal
from blindbeam.mac.mu_mimo.pool import BeamSet
from blindbeam.mac.options import Options
from blindbeam.mac.policy import policy_for
from blindbeam.mac.slot.acks import take_acks
from blindbeam.mac.slot.allocation import share_band
from blindbeam.mac.slot.candidates import CANDIDATE, find_candidates
from blindbeam.mac.slot.context import COMMON_TARGET, Slot
from blindbeam.mac.slot.grants import ALLOCATION, GRANT, encoded, write_grants
from blindbeam.mac.slot.rates import achievable_rates
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.tables import NOBODY, Table, join
from blindbeam.mac.ue import harq
from blindbeam.mac.ue.contexts import charge
from blindbeam.mac.ue.link_adaptation import quantile
from blindbeam.numerics.jit import kernel
from blindbeam.numerics.types import Integers, Reals
from blindbeam.phy import Cell

Ack = tuple[int, str, int, int]
"""The slot, the user, and the outcomes of the common block and of its own, as `acks` numbers them."""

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
    options, pool, ues, nr = request.options, state.pool, state.ues, cell.nr
    candidates, target = np.empty(len(ues), CANDIDATE), options.target_bler
    limits = (
        nr.data_elements,
        nr.dmrs_ports,
        nr.max_grants or 2**31,
        nr.harq_processes,
        nr.same_size_retransmissions,
    )
    aims = options.noise, target, quantile(target), quantile(COMMON_TARGET * target), options.table.entries
    terms = request.slot, state.plans, cell.resource_blocks, *limits, *aims, ues, candidates

    def slot() -> Slot:
        return Slot._make((*terms, pool.sets, pool.paired, state.tbs))

    async def design_now(goal: Goal, users: str) -> tuple[int, int]:
        new_sets.update(state.admit(await design(state.design_request(candidates[users], options, goal))))
        return find_candidates(slot(), buffers, state.answering)

    # 1. Acknowledgements free HARQ processes or ask for retransmissions, and teach link adaptation.
    state.use_table(options.mcs_table)
    row_of, acks = state.rows.get, list[int]()
    for number, user, common, own in request.acks:
        acks += number, row_of(user, NOBODY), common, own
    ignored, held, dropped = take_acks(slot(), np.array(acks, np.int64), state.counters)
    state.tbs, state.answering = state.tbs[:held], state.answering or len(request.acks) > ignored
    if dropped:
        state.drop(state.tbs["dropped"] > 0)

    # 2. The pool gives up the beam sets that are out of date, and takes in those that are ready.
    new_sets: dict[int, BeamSet] = {}
    if pool.repurpose(cell, options, state.plans):
        ues["backlogged"] = False  # so that nobody waits for the background
    elif request.afresh:
        pool.retire(0, state.plans)
    elif request.prepared:
        new_sets = state.admit(request.prepared)

    # 3. The candidates are the users with data or a retransmission. Those who need a beam now get one.
    without_beam, returned = find_candidates(slot(), buffers, state.answering)
    if returned:
        without_beam, _ = await design_now(Goal.CHECK, "returned")
    if request.afresh and candidates["waiting"].any():
        without_beam, _ = await design_now(Goal.BEST, "waiting")
    for _ in range(_COVERINGS):
        if without_beam:
            without_beam, _ = await design_now(Goal.COVER, "needs_beam")

    # 4. The policy says what a bit is worth to each of them.
    policy, users = policy_for(options), state.candidates()
    candidates["priority"] = policy.priorities(users)

    # 5. The band is allocated and the grants are written.
    held, room = len(state.tbs), min(len(ues), len(pool.paired))
    state.tbs, granted = join(state.tbs, np.zeros(room, harq.TB)), np.zeros(len(ues))
    allocations, grants = np.zeros(len(pool.sets), ALLOCATION), np.zeros(room, GRANT)
    allocated, count, held = _allocate(slot(), held, allocations, grants, granted)
    state.tbs = state.tbs[:held]
    policy.update(users, granted)
    state.end_slot(request.slot)
    plan = encoded(allocations[:allocated], grants[:count], state.ids)
    return SlotResult(plan, ignored, new_sets, candidates)


@kernel
def _allocate(
    slot: Slot, held: int, allocations: Table, grants: Table, granted: Reals
) -> tuple[int, int, int]:
    """The band goes to the sets in which the users' rates, times their priorities, are highest."""
    rates = achievable_rates(slot)
    widths = share_band(slot, rates)
    counts = write_grants(slot, held, rates, widths, allocations, grants, granted)
    charge(slot.ues, slot.candidates["waiting"], granted, slot.plans)
    return counts
