"""One slot of one cell or of a cluster, from top to bottom."""

import itertools
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import orjson

from blindbeam.mac.cluster.coordination import OFFER, Leakage, choose_sets, sum_interference
from blindbeam.mac.mu_mimo.design import DesignRequest, Goal, Proposal
from blindbeam.mac.mu_mimo.pool import BeamSet
from blindbeam.mac.options import Options
from blindbeam.mac.policy import Policy, policy_for
from blindbeam.mac.slot.acks import expire, numbered, take_acks
from blindbeam.mac.slot.allocation import share_band
from blindbeam.mac.slot.buffers import close_flows, weigh_users
from blindbeam.mac.slot.candidates import CANDIDATE, find_candidates
from blindbeam.mac.slot.context import COMMON_TARGET, Slot
from blindbeam.mac.slot.encoding import describe
from blindbeam.mac.slot.grants import ALLOCATION, GRANT, write_grants
from blindbeam.mac.slot.offers import announce, make_offers, take_interference
from blindbeam.mac.slot.rates import RATE, achievable_rates
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.tables import NOBODY, Table
from blindbeam.mac.ue import harq
from blindbeam.mac.ue.contexts import charge
from blindbeam.mac.ue.link_adaptation import quantile
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Integers, Reals
from blindbeam.phy import Cell

_COVERINGS = 2  # for how many shortlists of users without a beam one slot designs
_ALONE = np.zeros(0, OFFER)
_FADING = 0.002  # of a weight towards 1, in each slot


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
        buffers: The bytes that wait in each flow. What a slot grants is taken off.
        weights: The caller's factor on each user's priority.
        allocations: The last slot's result, as JSON.
        waiting: How many users did in that slot. The `needy` among them lack a beam or a first grant.
        new_sets: By the places in which to store them.
    """

    def __init__(
        self,
        state: SlotState,
        request: SlotRequest,
        buffers: Integers,
        cell: Cell,
        design: Callable[[DesignRequest], Awaitable[Proposal]],
        weights: Reals | None = None,
    ) -> None:
        self.state, self.request, self.buffers = state, request, buffers
        self.cell, self._design, self.weights = cell, design, weights
        if weights is not None:
            state.ues["weight"] = weights
        self.candidates, self.policy = np.zeros(len(state.ues), CANDIDATE), policy_for(request.options)
        self.new_sets: dict[int, BeamSet] = {}
        self.allocations, self.ignored_acks, self.number, self.is_first = b"", 0, 0, True
        self.waiting = self.needy = 0

    def acknowledge(self) -> None:
        """Apply the request's acks."""
        state = self.state
        state.use_table(self.request.options.mcs_table)
        if given := self.request.acks:
            acks, lost_shares = numbered(given, state.rows), np.zeros(len(given), np.int64)
            self.ignored_acks = take_acks(self._as_it_stands(), acks, state.counters, lost_shares)
            state.answering |= self.ignored_acks < len(given)
            for index in lost_shares.nonzero()[0].tolist():
                state.drop_share(given[index]["user_id"], given[index]["slot"], int(lost_shares[index]))

    def survey(self) -> tuple[int, int, int]:
        """Drop what has expired, and find the candidates. Returns the counts of `find_candidates`."""
        state, self._slot = self.state, self._as_it_stands()
        dropped, counts = _survey(self._slot, state.answering)
        if dropped:
            state.drop(state.tbs["dropped"] > 0)
            return self.survey()
        return counts

    def _as_it_stands(self) -> Slot:
        state, cell, options = self.state, self.cell, self.request.options
        return Slot(
            number=self.number,
            plans=state.plans,
            prbs=cell.resource_blocks,
            elements=cell.nr.data_elements,
            ports=cell.nr.dmrs_ports,
            max_grants=cell.max_grants or 2**31,
            processes=cell.nr.harq_processes,
            same_size=cell.nr.same_size_retransmissions,
            noise=options.noise,
            target=options.target_bler,
            deviations=quantile(options.target_bler),
            common_deviations=quantile(COMMON_TARGET * options.target_bler),
            length_ms=cell.slot_ms,
            guards_deadlines=self.policy.guards_deadlines,
            mcs_table=options.table.entries,
            buffers=self.buffers,
            flows=state.flows,
            slices=state.slices,
            ues=state.ues,
            candidates=self.candidates,
            sets=state.pool.sets,
            paired=state.pool.paired,
            tbs=state.tbs,
        )

    async def design_now(self, goal: Goal, users: str) -> tuple[int, int, int]:
        """Design for the candidates with this flag, and survey them again."""
        request = self.state.design_request(self.candidates[users], self.request.options, goal)
        self.new_sets |= self.state.admit(await self._design(request))
        return self.survey()

    def prioritise(self) -> None:
        """Ask the policy what a bit is worth to each flow."""
        self._priorities, pool = self.state.priorities(self.policy, self.weights), self.state.pool
        self._rates, self._widths = np.empty(len(pool.paired), RATE), np.empty(len(pool.sets), np.int64)

    def offer(self, offers: Table) -> None:
        """Tell the cluster what each beam would bring."""
        _offer(self._slot, self._priorities, offers, self._rates)

    def allocate(self, offers: Table) -> None:
        """Give the band to the sets in which the users' rates, times their priorities, are highest."""
        _allocate(self._slot, self._priorities, offers, self._rates, self._widths)

    def grant(self, offers: Table = _ALONE) -> None:
        """Write the grants, and end the slot. Without a cluster's offers, the band is allocated first."""
        state, granted = self.state, np.zeros(len(self.state.ues))
        state.tbs, allocations, grants, counts = _grant(
            self._slot, self._priorities, offers, self._rates, self._widths, granted
        )
        self.waiting, self.needy = counts
        self.allocations = orjson.dumps(describe(allocations, grants, state.ids, state.flow_names))
        if type(self.policy).update is not Policy.update:
            self.policy.update(state.candidates(), granted)
        state.end_slot(self.number)


async def schedule_slot(
    cells: Sequence[CellSlot], number: int, leakage: Callable[[], Awaitable[Leakage]] | None = None
) -> None:
    """Plan a slot, and enter it in the cells' states. `leakage` is asked for once the pools stand."""
    for cell in cells:
        state, request = cell.state, cell.request
        cell.number, cell.ignored_acks = number, 0

        # 1. The pool gives up the beam sets that are out of date, and takes in those that are ready.
        if cell.is_first:
            if state.pool.repurpose(cell.cell, request.options, state.plans):
                state.ues["backlogged"] = False  # so that nobody waits for the background
            elif not request.afresh:
                for proposal in request.prepared:
                    cell.new_sets |= state.admit(proposal)
        if request.afresh:
            state.pool.retire(0, state.plans)

        # 2. Acknowledgements free HARQ processes or ask for retransmissions, and teach link adaptation.
        #    The candidates are then the users with data or a retransmission.
        if cell.is_first:
            cell.is_first = False
            cell.acknowledge()
        without_beam, returned, recalls = cell.survey()

        # 3. Those who need a beam now get one.
        if returned:
            without_beam, _, recalls = await cell.design_now(Goal.CHECK, "returned")
        if request.afresh and cell.candidates["waiting"].any():
            without_beam, *_ = await cell.design_now(Goal.BEST, "waiting")
        elif recalls:
            without_beam, *_ = await cell.design_now(Goal.RECALL, "recall")
        for _ in range(_COVERINGS):
            if without_beam:
                without_beam, *_ = await cell.design_now(Goal.COVER, "needs_beam")

        # 4. The policy says what a bit is worth to each of their flows.
        cell.prioritise()

    # 5. A cell that is alone allocates its band, and writes its grants.
    if not leakage:
        for cell in cells:
            cell.grant()
        return

    # 6. A cluster first chooses its cells' sets together, and tells each user what it would hear of the
    #    others. Once each cell has allocated its band, it is known what everyone will really hear.
    net, snrs = await leakage(), 1 / np.array([cell.request.options.noise for cell in cells])
    ends = list(itertools.accumulate((len(cell.state.pool.paired) for cell in cells), initial=0))
    offers = np.empty(ends[-1], OFFER)
    parts = [(cell, offers[first:end]) for cell, first, end in zip(cells, ends, ends[1:], strict=False)]
    for cell, own in parts:
        cell.offer(own)
    choose_sets(net, snrs, offers)
    for cell, own in parts:
        cell.allocate(own)
    sum_interference(net, snrs, offers)
    for cell, own in parts:
        cell.grant(own)


@kernel
def _survey(slot: Slot, answering: bool) -> tuple[int, tuple[int, int, int]]:
    dropped = expire(slot)
    return dropped, (0, 0, 0) if dropped else find_candidates(slot, answering)


@kernel
def _offer(slot: Slot, priorities: Reals, offers: Table, rates: Table) -> None:
    weigh_users(slot, priorities)
    make_offers(slot, offers, rates)


@kernel
def _allocate(slot: Slot, priorities: Reals, offers: Table, rates: Table, widths: Integers) -> None:
    weigh_users(slot, priorities)
    achievable_rates(slot, offers, rates)
    share_band(slot, rates, widths)
    if len(offers):
        announce(slot, rates, widths, offers)


@kernel
def _grant(
    slot: Slot, priorities: Reals, offers: Table, rates: Table, widths: Integers, granted: Reals
) -> tuple[Table, Table, Table, tuple[int, int]]:
    """Fill in each user's `granted` rate, and let the slot pass.

    Returns:
        The transport blocks in flight, the allocations, the grants, and the counts of `_close`.
    """
    if not len(offers):
        _allocate(slot, priorities, offers, rates, widths)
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
    take_interference(slot, rates, offers)
    held = write_grants(Slot(*slot[:-1], tbs), held, rates, widths, allocations, grants, granted)
    return tbs[:held], allocations, grants, _close(slot, granted)


@leaf
def _close(slot: Slot, granted: Reals) -> tuple[int, int]:
    """Returns how many users are `waiting` and `needy`."""
    charge(slot.ues, slot.candidates["waiting"], granted, slot.plans)
    close_flows(slot)
    waiting = needy = 0
    for row, ue in enumerate(slot.ues):
        ue["weight"] += _FADING * (1 - ue["weight"])
        if slot.candidates[row]["waiting"]:
            waiting, needy = waiting + 1, needy + (ue["unserved"] or not slot.candidates[row]["has_beam"])
    return waiting, needy
