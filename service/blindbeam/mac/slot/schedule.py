"""One slot of one cell or of a cluster, from top to bottom."""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

import numpy as np

from blindbeam.mac.cluster.coordination import OFFER, Leakage, choose_sets, sum_interference
from blindbeam.mac.mu_mimo.design import DesignRequest, Goal, Proposal
from blindbeam.mac.mu_mimo.pool import BeamSet
from blindbeam.mac.options import Options
from blindbeam.mac.policy import policy_for
from blindbeam.mac.slot.acks import take_acks
from blindbeam.mac.slot.allocation import share_band
from blindbeam.mac.slot.candidates import CANDIDATE, find_candidates
from blindbeam.mac.slot.context import COMMON_TARGET, Slot
from blindbeam.mac.slot.grants import ALLOCATION, GRANT, encoded, write_grants
from blindbeam.mac.slot.offers import announce, make_offers, take_interference
from blindbeam.mac.slot.rates import achievable_rates
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.tables import NOBODY, Table, blank, join
from blindbeam.mac.ue import harq
from blindbeam.mac.ue.contexts import charge
from blindbeam.mac.ue.link_adaptation import quantile
from blindbeam.numerics.jit import kernel
from blindbeam.numerics.types import Integers, Reals
from blindbeam.phy import Cell

Ack = tuple[int, str, int, int]
"""The slot, the user, and the outcomes of the common block and of its own, as `acks` numbers them."""

_COVERINGS = 2  # for how many shortlists of users without a beam one slot designs
_ALONE = np.zeros(0, OFFER)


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
    prepared: Sequence[Proposal] = ()


class CellSlot:
    """One cell's part in a slot. `design` is called only if some user cannot wait for a beam.

    Attributes:
        buffers: The bytes that wait for each user. What the slot grants is taken off.
        allocations: The result, as JSON.
        new_sets: By the places in which to store them.
    """

    def __init__(
        self,
        state: SlotState,
        request: SlotRequest,
        buffers: Integers,
        cell: Cell,
        design: Callable[[DesignRequest], Awaitable[Proposal]],
    ) -> None:
        self.state, self.request, self.buffers = state, request, buffers
        self.cell, self._design = cell, design
        self.candidates, self.policy = blank(len(state.ues), CANDIDATE), policy_for(request.options)
        self.new_sets: dict[int, BeamSet] = {}
        self.allocations, self.ignored_acks = b"", 0
        nr, options, target = cell.nr, request.options, request.options.target_bler
        self._terms = (
            *(request.slot, state.plans, cell.resource_blocks, nr.data_elements, nr.dmrs_ports),
            *(nr.max_grants or 2**31, nr.harq_processes, nr.same_size_retransmissions, options.noise, target),
            *(quantile(target), quantile(COMMON_TARGET * target), options.table.entries),
        )

    @property
    def slot(self) -> Slot:
        state = self.state
        return Slot._make(
            (*self._terms, state.ues, self.candidates, state.pool.sets, state.pool.paired, state.tbs)
        )

    async def design_now(self, goal: Goal, users: str) -> int:
        """Design for the candidates with this flag. Returns how many then still need a beam."""
        request = self.state.design_request(self.candidates[users], self.request.options, goal)
        self.new_sets |= self.state.admit(await self._design(request))
        return find_candidates(self.slot, self.buffers, self.state.answering)[0]


async def schedule_slot(
    cells: Sequence[CellSlot], leakage: Callable[[], Awaitable[Leakage]] | None = None
) -> None:
    """Plan a slot, and enter it in the cells' states. `leakage` is asked for once the pools stand."""
    users = []
    for cell in cells:
        state, request = cell.state, cell.request

        # 1. Acknowledgements free HARQ processes or ask for retransmissions, and teach link adaptation.
        state.use_table(request.options.mcs_table)
        row_of, acks = state.rows.get, list[int]()
        for number, user, common, own in request.acks:
            acks += number, row_of(user, NOBODY), common, own
        cell.ignored_acks, held, dropped = take_acks(cell.slot, np.array(acks, np.int64), state.counters)
        state.tbs, state.answering = (
            state.tbs[:held],
            state.answering or len(request.acks) > cell.ignored_acks,
        )
        if dropped:
            state.drop(state.tbs["dropped"] > 0)

        # 2. The pool gives up the beam sets that are out of date, and takes in those that are ready.
        if state.pool.repurpose(cell.cell, request.options, state.plans):
            state.ues["backlogged"] = False  # so that nobody waits for the background
        elif request.afresh:
            state.pool.retire(0, state.plans)
        else:
            for proposal in request.prepared:
                cell.new_sets |= state.admit(proposal)

        # 3. The candidates are the users with data or a retransmission. Those who need a beam now get one.
        without_beam, returned = find_candidates(cell.slot, cell.buffers, state.answering)
        if returned:
            without_beam = await cell.design_now(Goal.CHECK, "returned")
        if request.afresh and cell.candidates["waiting"].any():
            without_beam = await cell.design_now(Goal.BEST, "waiting")
        for _ in range(_COVERINGS):
            if without_beam:
                without_beam = await cell.design_now(Goal.COVER, "needs_beam")

        # 4. The policy says what a bit is worth to each of them.
        users.append(state.candidates())
        cell.candidates["priority"] = cell.policy.priorities(users[-1])

    # 5. A cluster chooses its cells' sets together, and tells each user what it would hear of the others.
    slots, offers = [cell.slot for cell in cells], [_ALONE] * len(cells)
    if leakage:
        net, snrs = await leakage(), 1 / np.array([slot.noise for slot in slots])
        all_offers, first = np.empty(sum(len(slot.paired) for slot in slots), OFFER), 0
        for index, slot in enumerate(slots):
            offers[index], first = all_offers[first : first + len(slot.paired)], first + len(slot.paired)
            make_offers(slot, offers[index])
        choose_sets(net, snrs, all_offers)

    # 6. Each cell allocates its band. Then it is known what everyone will really hear.
    shares = list(map(_allocate, slots, offers))
    if leakage:
        sum_interference(net, snrs, all_offers)

    # 7. The grants are written.
    for cell, seen, own_offers, (rates, widths, used, room) in zip(cells, users, offers, shares, strict=True):
        state, held = cell.state, len(cell.state.tbs)
        state.tbs, granted = join(state.tbs, blank(room, harq.TB)), np.zeros(len(state.ues))
        allocations, grants = blank(used, ALLOCATION), blank(room, GRANT)
        held = _grant(cell.slot, held, rates, widths, own_offers, allocations, grants, granted, cell.buffers)
        state.tbs = state.tbs[:held]
        cell.policy.update(seen, granted)
        state.end_slot(cell.request.slot)
        cell.allocations = encoded(allocations, grants, state.ids)


@kernel
def _allocate(slot: Slot, offers: Table) -> tuple[Table, Integers, int, int]:
    """The band goes to the sets in which the users' rates, times their priorities, are highest.

    Returns:
        The rates, each set's count of resource blocks, and the counts of allocations and of grants.
    """
    rates, allocations, grants = achievable_rates(slot, offers), 0, 0
    widths = share_band(slot, rates)
    if len(offers):
        announce(slot, rates, widths, offers)
    for rate in rates:
        grants += rate["on"]
    for width in widths:
        allocations += width > 0
    return rates, widths, allocations, grants


@kernel
def _grant(
    slot: Slot,
    held: int,
    rates: Table,
    widths: Integers,
    offers: Table,
    allocations: Table,
    grants: Table,
    granted: Reals,
    buffers: Integers,
) -> int:
    """Write the grants, and charge their users. Returns the count of transport blocks."""
    take_interference(slot, rates, offers)
    for row, candidate in enumerate(slot.candidates):
        buffers[row] -= candidate["bits"] // 8
    held = write_grants(slot, held, rates, widths, allocations, grants, granted)
    for row, candidate in enumerate(slot.candidates):
        buffers[row] += candidate["bits"] // 8
    charge(slot.ues, slot.candidates["waiting"], granted, slot.plans)
    return held
