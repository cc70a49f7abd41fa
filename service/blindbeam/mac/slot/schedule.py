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
from blindbeam.mac.tables import NOBODY, Table, blank
from blindbeam.mac.ue import harq
from blindbeam.mac.ue.contexts import charge
from blindbeam.mac.ue.link_adaptation import quantile
from blindbeam.numerics.jit import leaf_kernel, step
from blindbeam.numerics.types import Integers, Reals
from blindbeam.phy import Cell

_COVERINGS = 2  # for how many shortlists of users without a beam one slot designs
_ROOM_SLOTS = 4
_ALONE = np.zeros(0, OFFER)
_WEIGH, _ALLOCATE, _GRANT = 1, 2, 4
_FADING = 0.002  # of a weight towards 1, in each slot

_Work = tuple[Table, Integers, Table, Reals, Table, Table]
"""Rates, the sets' widths, transport blocks, what each user is granted, allocations, and grants."""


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
        self.candidates, self.policy = blank(len(state.ues), CANDIDATE), policy_for(request.options)
        self.learns = type(self.policy).update is not Policy.update
        self.new_sets: dict[int, BeamSet] = {}
        self.allocations, self.ignored_acks, self.number, self.is_first = b"", 0, 0, True
        self.waiting = self.needy = 0
        self._sized_for: Table | None = None
        self._tbs = state.tbs
        nr, options, target = cell.nr, request.options, request.options.target_bler
        self._terms = (
            *(cell.resource_blocks, nr.data_elements, nr.dmrs_ports, cell.max_grants or 2**31),
            *(nr.harq_processes, nr.same_size_retransmissions, options.noise, target),
            *(quantile(target), quantile(COMMON_TARGET * target), cell.slot_ms),
            *(self.policy.guards_deadlines, options.table.entries, buffers, state.flows, state.slices),
        )

    def acknowledge(self) -> None:
        """Apply the request's acks."""
        state = self.state
        state.use_table(self.request.options.mcs_table)
        if given := self.request.acks:
            acks, lost_shares = numbered(given, state.rows), np.zeros(len(given), np.int64)
            self.ignored_acks = _acknowledge(self._fields(), acks, state.counters, lost_shares)
            state.answering |= self.ignored_acks < len(given)
            for index in lost_shares.nonzero()[0].tolist():
                state.drop_share(given[index]["user_id"], given[index]["slot"], int(lost_shares[index]))

    def survey(self) -> tuple[int, int, int]:
        """Drop what has expired, and find the candidates. Returns the counts of `find_candidates`."""
        state, self._slot = self.state, self._fields()
        dropped, counts = _survey(self._slot, state.answering)
        if dropped:
            state.drop(state.tbs["dropped"] > 0)
            return self.survey()
        return counts

    def _fields(self) -> tuple[Any, ...]:
        """Those of a `Slot`, which are quicker to pass."""
        state = self.state
        tables = state.ues, self.candidates, state.pool.sets, state.pool.paired, state.tbs
        return self.number, state.plans, *self._terms, *tables

    async def design_now(self, goal: Goal, users: str) -> tuple[int, int, int]:
        """Design for the candidates with this flag, and survey them again."""
        request = self.state.design_request(self.candidates[users], self.request.options, goal)
        self.new_sets |= self.state.admit(await self._design(request))
        return self.survey()

    def prioritise(self) -> None:
        """Ask the policy, and make room for what `_plan` fills in. That serves a few slots."""
        state, pool = self.state, self.state.pool
        self._values = state.priorities(self.policy, self.weights)
        grants = min(len(state.ues), len(pool.paired))  # at most
        if self._sized_for is not pool.sets or len(self._tbs) < len(state.tbs) + grants:
            self._sized_for, self._tbs = pool.sets, np.empty(len(state.tbs) + _ROOM_SLOTS * grants, harq.TB)
            self._granted = np.empty(len(state.ues))
            rates, widths = np.empty(len(pool.paired), RATE), np.empty(len(pool.sets), np.int64)
            self._allocations, self._grants = np.empty(len(pool.sets), ALLOCATION), np.empty(grants, GRANT)
            self._work = rates, widths, self._tbs, self._granted, self._allocations, self._grants

    def plan(self, steps: int, offers: Table = _ALONE) -> None:
        """Take these steps of `_plan`. The last ends the slot."""
        state = self.state
        held, used, count, self.waiting, self.needy = _plan(
            steps, self._slot, offers, self._values, self._work
        )
        if steps & _GRANT:
            tables = self._allocations[:used], self._grants[:count]
            state.tbs, self.allocations = (
                self._tbs[:held],
                orjson.dumps(describe(*tables, state.ids, state.flow_names)),
            )
            if self.learns:
                self.policy.update(state.candidates(), self._granted.copy())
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
            cell.plan(_WEIGH | _ALLOCATE | _GRANT)
        return

    # 6. A cluster first chooses its cells' sets together, and tells each user what it would hear of the
    #    others. Once each cell has allocated its band, it is known what everyone will really hear.
    net, snrs = await leakage(), 1 / np.array([cell.request.options.noise for cell in cells])
    ends = list(itertools.accumulate((len(cell.state.pool.paired) for cell in cells), initial=0))
    offers = np.empty(ends[-1], OFFER)
    parts = [(cell, offers[first:end]) for cell, first, end in zip(cells, ends, ends[1:], strict=False)]
    for cell, own in parts:
        cell.plan(_WEIGH, own)
    choose_sets(net, snrs, offers)
    for cell, own in parts:
        cell.plan(_ALLOCATE, own)
    sum_interference(net, snrs, offers)
    for cell, own in parts:
        cell.plan(_GRANT, own)


@leaf_kernel
def _acknowledge(fields: tuple[Any, ...], acks: Integers, counters: Table, lost_shares: Integers) -> int:
    return take_acks(Slot(*fields), acks, counters, lost_shares)


@leaf_kernel
def _survey(fields: tuple[Any, ...], answering: bool) -> tuple[int, tuple[int, int, int]]:
    slot = Slot(*fields)
    dropped = expire(slot)
    return dropped, (0, 0, 0) if dropped else find_candidates(slot, answering)


@leaf_kernel
def _plan(
    steps: int, fields: tuple[Any, ...], offers: Table, values: Reals, work: _Work
) -> tuple[int, int, int, int, int]:
    """The band goes to the sets in which the users' rates, times their priorities, are highest.

    Returns:
        How many blocks, allocations and grants in `work` it has filled, and how many users are `waiting` and
        `needy`.
    """
    slot, (rates, widths, _, _, _, _) = Slot(*fields), work
    if steps & _WEIGH:
        weigh_users(slot, values)
        if len(offers):
            make_offers(slot, offers, rates)
    if steps & _ALLOCATE:
        achievable_rates(slot, offers, rates)
        share_band(slot, rates, widths)
        if len(offers):
            announce(slot, rates, widths, offers)
    if not steps & _GRANT:
        return 0, 0, 0, 0, 0
    return _grant(fields, offers, work)


@step
def _grant(fields: tuple[Any, ...], offers: Table, work: _Work) -> tuple[int, int, int, int, int]:
    slot, (rates, widths, tbs, granted, allocations, grants) = Slot(*fields), work
    count = used = held = waiting = needy = 0
    for rate in rates:
        count += rate["on"]
    for width in widths:
        used += width > 0
    allocations[:used].view(np.uint8)[:] = 0
    grants[:count].view(np.uint8)[:] = 0
    tbs = tbs[: len(slot.tbs) + count]
    for row, tb in enumerate(slot.tbs):  # They may lie in `tbs` already.
        if tb["user"] != NOBODY:
            if slot.candidates[tb["user"]]["retx"] == row:
                slot.candidates[tb["user"]]["retx"] = held
            tbs[held], held = tb, held + 1
    tbs[held:].view(np.uint8)[:] = 0
    slot = Slot(*fields[:-1], tbs)  # type: ignore[call-arg]
    take_interference(slot, rates, offers)
    granted.fill(0)
    held = write_grants(slot, held, rates, widths, allocations, grants, granted)
    charge(slot.ues, slot.candidates["waiting"], granted, slot.plans)
    close_flows(slot)
    for row, ue in enumerate(slot.ues):
        ue["weight"] += _FADING * (1 - ue["weight"])
        if slot.candidates[row]["waiting"]:
            waiting, needy = waiting + 1, needy + (ue["unserved"] or not slot.candidates[row]["has_beam"])
    return held, used, count, waiting, needy
