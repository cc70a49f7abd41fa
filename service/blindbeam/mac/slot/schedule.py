"""One slot of one cell or of a cluster, from top to bottom."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from blindbeam.mac.cluster.coordination import OFFER, Leakage, choose_sets, sum_interference
from blindbeam.mac.mu_mimo.design import DesignRequest, Goal, Proposal
from blindbeam.mac.mu_mimo.pool import BeamSet
from blindbeam.mac.options import Options
from blindbeam.mac.policy import policy_for
from blindbeam.mac.slot.acks import numbered, take_acks
from blindbeam.mac.slot.allocation import share_band
from blindbeam.mac.slot.candidates import CANDIDATE, find_candidates
from blindbeam.mac.slot.context import COMMON_TARGET, Slot
from blindbeam.mac.slot.encoding import Text, encode
from blindbeam.mac.slot.grants import ALLOCATION, GRANT, write_grants
from blindbeam.mac.slot.offers import announce, make_offers, take_interference
from blindbeam.mac.slot.rates import RATE, achievable_rates
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.tables import NOBODY, Table, blank
from blindbeam.mac.ue import harq
from blindbeam.mac.ue.contexts import charge
from blindbeam.mac.ue.link_adaptation import quantile
from blindbeam.numerics.jit import kernel
from blindbeam.numerics.types import Integers, Reals
from blindbeam.phy import Cell

_FEW = 8  # users without a beam, who each get their fallback beam; a crowd is paired
_COVERINGS = 2  # for how many shortlists of users without a beam one slot designs
_ALONE, _NO_ACKS = np.zeros(0, OFFER), np.zeros(0, np.int64)
_ALLOCATE, _GRANT = 1, 2


class SlotRequest(NamedTuple):
    """What is known before a call's first slot.

    Attributes:
        acks: As the API names their fields.
        afresh: Whether to design a set for each slot, and use no earlier one.
        prepared: What has been designed in the background since the last slot.
    """

    acks: Sequence[Mapping[str, Any]]
    options: Options
    afresh: bool = False
    prepared: Sequence[Proposal] = ()


class CellSlot:
    """One cell's part in the slots of a call. `design` is called only if some user cannot wait for a beam.

    Attributes:
        buffers: The bytes that wait for each user. What a slot grants is taken off.
        allocations: The last slot's result, as JSON.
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
        self.allocations, self.ignored_acks, self.number, self.is_first = b"", 0, 0, True
        nr, options, target = cell.nr, request.options, request.options.target_bler
        self._terms = (
            *(cell.resource_blocks, nr.data_elements, nr.dmrs_ports, nr.max_grants or 2**31),
            *(nr.harq_processes, nr.same_size_retransmissions, options.noise, target),
            *(quantile(target), quantile(COMMON_TARGET * target), options.table.entries),
        )

    @property
    def slot(self) -> tuple[Any, ...]:
        """The fields of a `Slot`. Kernels take a plain tuple in half the time."""
        state = self.state
        tables = state.ues, self.candidates, state.pool.sets, state.pool.paired, state.tbs
        return (self.number, state.plans, *self._terms, *tables)

    def survey(self, acks: Integers = _NO_ACKS) -> tuple[int, int]:
        """Apply acks and find the candidates. Returns how many need a beam, and how many have returned."""
        state = self.state
        ignored, dropped, without_beam, returned, state.answering = _survey(
            self.slot, acks, state.counters, self.buffers, state.answering
        )
        self.ignored_acks += ignored
        if dropped:
            state.drop(state.tbs["dropped"] > 0)
            return self.survey()
        return without_beam, returned

    async def design_now(self, goal: Goal, users: str) -> int:
        """Design for the candidates with this flag. Returns how many then still need a beam."""
        request = self.state.design_request(self.candidates[users], self.request.options, goal)
        self.new_sets |= self.state.admit(await self._design(request))
        return self.survey()[0]


async def schedule_slot(
    cells: Sequence[CellSlot], number: int, leakage: Callable[[], Awaitable[Leakage]] | None = None
) -> None:
    """Plan a slot, and enter it in the cells' states. `leakage` is asked for once the pools stand."""
    seen = []
    for cell in cells:
        state, request, acks = cell.state, cell.request, _NO_ACKS
        cell.number, cell.ignored_acks = number, 0

        # 1. The pool gives up the beam sets that are out of date, and takes in those that are ready.
        if cell.is_first:
            cell.is_first, acks = False, numbered(request.acks, state.rows)
            state.use_table(request.options.mcs_table)
            if state.pool.repurpose(cell.cell, request.options, state.plans):
                state.ues["backlogged"] = False  # so that nobody waits for the background
            elif not request.afresh:
                for proposal in request.prepared:
                    cell.new_sets |= state.admit(proposal)
        if request.afresh:
            state.pool.retire(0, state.plans)

        # 2. Acknowledgements free HARQ processes or ask for retransmissions, and teach link adaptation.
        #    The candidates are then the users with data or a retransmission.
        without_beam, returned = cell.survey(acks)

        # 3. Those who need a beam now get one.
        if returned:
            without_beam = await cell.design_now(Goal.CHECK, "returned")
        if request.afresh and cell.candidates["waiting"].any():
            without_beam = await cell.design_now(Goal.BEST, "waiting")
        elif 0 < without_beam <= _FEW:
            without_beam = await cell.design_now(Goal.RECALL, "needs_beam")
        for _ in range(_COVERINGS if without_beam else 0):
            if without_beam:
                without_beam = await cell.design_now(Goal.COVER, "needs_beam")

        # 4. The policy says what a bit is worth to each of them.
        seen.append(users := state.candidates())
        cell.candidates["priority"] = cell.policy.priorities(users)

    # 5. A cluster chooses its cells' sets together, and tells each user what it would hear of the others.
    #    Each cell allocates its band, and then it is known what everyone will really hear.
    work, steps = list[list[Any]](), _ALLOCATE | _GRANT
    for cell in cells:
        pool, granted = cell.state.pool, np.zeros(len(cell.buffers))
        rates, widths = np.empty(len(pool.paired), RATE), np.empty(len(pool.sets), np.int64)
        work.append([cell.slot, _ALONE, rates, widths, granted, cell.buffers, cell.state.names])
    if leakage:
        net, snrs = await leakage(), 1 / np.array([cell.request.options.noise for cell in cells])
        offers, first, steps = np.empty(sum(len(cell.state.pool.paired) for cell in cells), OFFER), 0, _GRANT
        for own in work:
            own[1], first = offers[first : first + len(own[2])], first + len(own[2])
            make_offers(*own[:3])
        choose_sets(net, snrs, offers)
        for own in work:
            _plan(_ALLOCATE, *own)
        sum_interference(net, snrs, offers)

    # 6. The band is allocated, if it is not yet, and the grants are written.
    for cell, users, own in zip(cells, seen, work, strict=True):
        cell.state.tbs, allocations = _plan(steps, *own)
        cell.allocations = allocations.tobytes()
        cell.policy.update(users, own[4])
        cell.state.end_slot(number)


@kernel
def _survey(
    fields: tuple[Any, ...], acks: Integers, counters: Table, buffers: Integers, answering: bool
) -> tuple[int, int, int, int, bool]:
    slot = Slot(*fields)
    ignored, dropped = take_acks(slot, acks, counters)
    answering |= len(acks) > 4 * ignored
    without_beam, returned = (0, 0) if dropped else find_candidates(slot, buffers, answering)
    return ignored, dropped, without_beam, returned, answering


@kernel
def _plan(
    steps: int,
    fields: tuple[Any, ...],
    offers: Table,
    rates: Table,
    widths: Integers,
    granted: Reals,
    buffers: Integers,
    names: Text,
) -> tuple[Table, Text]:
    """The band goes to the sets in which the users' rates, times their priorities, are highest.

    Returns:
        The transport blocks that are then in flight, and the allocations as JSON.
    """
    slot = Slot(*fields)
    if steps & _ALLOCATE:
        achievable_rates(slot, offers, rates)
        share_band(slot, rates, widths)
        if len(offers):
            announce(slot, rates, widths, offers)
    if not steps & _GRANT:
        return slot.tbs, np.empty(0, np.uint8)
    count = used = held = 0
    for rate in rates:
        count += rate["on"]
    for width in widths:
        used += width > 0
    allocations, grants = np.zeros(used, ALLOCATION), np.zeros(count, GRANT)
    tbs = np.zeros(len(slot.tbs) + count, harq.TB)
    for row, tb in enumerate(slot.tbs):
        if tb["user"] != NOBODY:
            if slot.candidates[tb["user"]]["retx"] == row:
                slot.candidates[tb["user"]]["retx"] = held
            tbs[held], held = tb, held + 1
    slot = Slot(*fields[:-1], tbs)  # type: ignore[call-arg]
    take_interference(slot, rates, offers)
    for row, candidate in enumerate(slot.candidates):
        buffers[row] -= candidate["bits"] // 8
    held = write_grants(slot, held, rates, widths, allocations, grants, granted)
    for row, candidate in enumerate(slot.candidates):
        buffers[row] += candidate["bits"] // 8
    charge(slot.ues, slot.candidates["waiting"], granted, slot.plans)
    return tbs[:held], encode(allocations, grants, names)
