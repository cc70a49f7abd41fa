"""The plans of `/slot` and of `/schedule` in one form, for the live page."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blindbeam.mac import records
from blindbeam.mac.ledger import KEPT_PLANS
from blindbeam.mac.mcs import NOT_SENT
from blindbeam.mac.plan import COMMON, PRIVATE, Beams, Plan
from blindbeam.mac.slot.beams import BeamSet
from blindbeam.mac.slot.history import PastPlan
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.slot.tables import HEAD, SET
from blindbeam.station.state import BEAM_SET, BEAMS, LEDGER, PLAN, SLOT_PLAN, SLOT_STATE
from blindbeam.store import Store, Versioned

Source = Literal["/slot", "/schedule"]
Column = Sequence[int] | NDArray[np.integer]

STATE_KEYS = SLOT_STATE, LEDGER


class Outline(NamedTuple):
    """Who got which blocks in one slot. `api.view_plans.PlanOutline` says what each field holds."""

    slot: int
    users: list[str]
    first_rb: list[int]
    num_rbs: list[int]
    grants: list[int]
    user: Column
    mcs: Column
    layers: Column | None = None
    transmission: Column | None = None
    service_s: float | None = None
    granted: float | None = None

    def grants_of(self, allocation: int) -> slice:
        first = sum(self.grants[:allocation])
        return slice(first, first + self.grants[allocation])


class Tally(NamedTuple):
    """Totals since the scheduler started. `first_acks` and `first_nacks` count first transmissions."""

    slots: int
    acked_bits: int
    first_acks: int
    first_nacks: int
    lost_blocks: int


class Sent(NamedTuple):
    """What one allocation sends.

    Attributes:
        weights: [grants + 1, layers, antennas], the common beam first, with zeros for what is not sent.
        common_bits: The common stream's share of the allocation's bits.
    """

    weights: NDArray[np.complex64]
    common_bits: float


class _Ring:
    """A cell's last plans in the store. A plan's number counts those before it."""

    def __init__(self, store: Store, cell_id: str, counters: memoryview) -> None:
        self._store, self._cell_id = store, cell_id
        self.count: int = np.frombuffer(counters, "<i8").item(0)
        self._slots: list[int] = np.frombuffer(counters, "<i8")[1:].tolist()

    async def _read(self, *keys: str) -> list[bytes | None]:
        state = (await self._store.read(self._cell_id, (), keys=keys)).state
        return [state[key].data for key in keys]

    def _stands(self, number: int, slot: int) -> bool:
        """Whether the plan that was read is still the one with this number."""
        return self._slots[number % KEPT_PLANS] == slot


class SlotPlans(_Ring):
    """The plans of `/slot`. Each method gives None for what is no longer kept."""

    source: Source = "/slot"

    def __init__(self, store: Store, cell_id: str, record: bytes) -> None:
        counters, head, sets = _without_users(record, b"BBSS", HEAD.itemsize, SET.itemsize)
        super().__init__(store, cell_id, counters)
        state = SlotState(head=np.frombuffer(head, HEAD), sets=np.frombuffer(sets, SET))
        self.tally = Tally(self.count, *(state.head[name].item() for name in Tally._fields[1:]))
        self._places = state.places()
        self._records: dict[int, bytes | None] = {}

    async def fetch(self, numbers: range) -> None:
        """Read these plans at once. They are small, and slots would soon write over the oldest."""
        keys = (SLOT_PLAN.format(number % KEPT_PLANS) for number in numbers)
        self._records = dict(zip(numbers, await self._read(*keys), strict=True))

    async def outline(self, number: int) -> Outline | None:
        if (plan := self._plan(number)) is None:
            return None
        allocations = plan.allocations
        grants = [grant for allocation in allocations for grant in allocation["grants"]]
        return Outline(
            slot=plan.slot,
            users=[grant["user_id"] for grant in grants],
            first_rb=[allocation["first_rb"] for allocation in allocations],
            num_rbs=[allocation["num_rbs"] for allocation in allocations],
            grants=[len(allocation["grants"]) for allocation in allocations],
            user=list(range(len(grants))),
            mcs=[grant["mcs"] for grant in grants],
            layers=[grant["layers"] for grant in grants],
            transmission=[grant["transmission"] for grant in grants],
            service_s=plan.service_s,
        )

    async def sent(self, number: int, index: int) -> Sent | None:
        if (plan := self._plan(number)) is None:
            return None
        allocation = plan.allocations[index]
        if (place := self._places.get(allocation["beams"])) is None:
            return None
        (record,) = await self._read(BEAM_SET.format(place))
        if record is None or (beams := BeamSet.from_bytes(record)).id != allocation["beams"]:
            return None
        blocks = [allocation["common"] or {"layers": 0, "tb_bits": 0}, *allocation["grants"]]
        rows = [0, *(1 + beams.users.index(grant["user_id"]) for grant in allocation["grants"])]
        used = np.array([[layer < block["layers"] for layer in range(2)] for block in blocks])
        bits = [block["tb_bits"] for block in blocks]
        return Sent(beams.weights[rows] * used[..., None], bits[0] and bits[0] / sum(bits))

    def _plan(self, number: int) -> PastPlan | None:
        record = self._records[number]
        return plan if record and self._stands(number, (plan := PastPlan.from_bytes(record)).slot) else None


class SchedulePlans(_Ring):
    """The plans of `/schedule`, likewise."""

    source: Source = "/schedule"
    tally = None

    def __init__(self, store: Store, cell_id: str, record: bytes) -> None:
        super().__init__(store, cell_id, *_without_users(record, b"BBSL"))

    async def fetch(self, numbers: range) -> None:
        """These plans may be large, so each is read when it is wanted."""

    async def outline(self, number: int) -> Outline | None:
        (record,) = await self._read(PLAN.format(number % KEPT_PLANS))
        if record is None or not self._stands(number, (plan := Plan.from_bytes(record)).slot):
            return None
        return Outline(
            slot=plan.slot,
            users=plan.users,
            first_rb=[blocks.start for blocks in plan.groups],
            num_rbs=[len(blocks) for blocks in plan.groups],
            grants=np.diff(plan.bounds()).tolist(),
            user=plan.grants["user"].copy(),
            mcs=plan.grants["mcs"][:, PRIVATE].copy(),
            granted=float(plan.throughputs().sum()),
        )

    async def sent(self, number: int, index: int) -> Sent | None:
        record, beams_record = await self._read(*(key.format(number % KEPT_PLANS) for key in (PLAN, BEAMS)))
        if not (record and beams_record and self._stands(number, (plan := Plan.from_bytes(record)).slot)):
            return None
        beams, own = Beams.from_bytes(beams_record), slice(*plan.bounds()[index : index + 2])
        mcs = plan.grants["mcs"][own]
        weights = np.vstack([beams.common[index], beams.private[own]])
        weights[np.append(mcs[0, COMMON], mcs[:, PRIVATE]) == NOT_SENT] = 0
        rates = plan.table.rates[mcs]
        common = float(rates[0, COMMON])
        return Sent(weights[:, None], common and common / (common + float(rates[:, PRIVATE].sum())))


def _without_users(record: bytes, kind: bytes, *item_sizes: int) -> list[memoryview]:
    """The first parts of a `Ledger` or a `SlotState`, but for its users: a full cell's would take a slot."""
    counters, _, _, *parts = records.unpack(record, kind, (8, 1, 1, *item_sizes))
    if not counters:
        raise records.RecordError("its parts do not fit together")
    return [counters, *parts]


def plans_of(store: Store, cell_id: str, state: dict[str, Versioned]) -> SlotPlans | SchedulePlans | None:
    """Those of the route that was called last, from the state under `STATE_KEYS`."""
    key = max(STATE_KEYS, key=lambda key: state[key].version)
    if (record := state[key].data) is None:
        return None
    return (SlotPlans if key == SLOT_STATE else SchedulePlans)(store, cell_id, record)
