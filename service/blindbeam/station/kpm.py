"""A cell's running counters, as `GET /kpm`, `/metrics` and the live page read them."""

import contextlib
from typing import Any

from blindbeam.errors import Conflict, NotFound
from blindbeam.mac import kpm
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.ue.flows import UNFULFILLED_MS
from blindbeam.phy import Cell
from blindbeam.station.flows import configure
from blindbeam.station.state import FLOWS, SLOT_STATE, enrol, reading
from blindbeam.store import Store

Row = dict[str, Any]


async def current_state(store: Store, cell_id: str) -> tuple[SlotState, Cell]:
    """A copy of the cell's state, with the users, flows and slices that the next slot will have."""
    snapshot = await store.read(cell_id, (), keys=[SLOT_STATE, FLOWS])
    with reading(cell_id):
        state = SlotState.from_bytes(record) if (record := snapshot.state[SLOT_STATE].data) else SlotState()
    await enrol(store, cell_id, state, snapshot)
    await configure(store, cell_id, state, snapshot)
    return state, snapshot.cell


async def all_slices(store: Store) -> dict[str, tuple[int, dict[str, Row]]]:
    """For each cell that has slices, the resource blocks that it has had to give, and `of_slices`."""
    found = {}
    with contextlib.suppress(Conflict):
        for cell_id in [cell_id for cell_id, cell in (await store.cells()).items() if cell.slices]:
            with contextlib.suppress(Conflict, NotFound):
                state, cell = await current_state(store, cell_id)
                found[cell_id] = state.plans * cell.resource_blocks, of_slices(state, cell.slot_ms)
    return found


def of_slices(state: SlotState, slot_ms: float) -> dict[str, Row]:
    shares = "dedicated", "min", "max"
    return {
        name: {share: float(one[share]) for share in shares}
        | _measures(one["kpm"].tolist(), state.plans, slot_ms)
        for name, one in zip(state.slice_names, state.slices, strict=True)
    }


def of_users(state: SlotState, slot_ms: float) -> dict[str, Row]:
    """Each with its flows."""
    columns = (state.flows[name].tolist() for name in ("kpm", "slice", "owed_ms", "unfulfilled_slots"))
    flows, users = list(zip(*columns, strict=True)), {}
    for user, counters in zip(state.ids, state.ues["kpm"].tolist(), strict=True):
        own = {}
        for name, row in state.flow_rows(user).items():
            flow, (counted, slice_row, owed_ms, unfulfilled) = state.flows_of(user)[name], flows[row]
            guarantee = {"gbr_met": owed_ms <= UNFULFILLED_MS if flow.gbr_mbit_s else None}
            guarantee |= {"gbr_unmet_slots": unfulfilled}
            settings = flow._replace(slice=state.slice_names[slice_row])._asdict()
            own[name] = settings | guarantee | _measures(counted, state.plans, slot_ms)
        users[user] = _measures(counters, state.plans, slot_ms) | {"flows": own}
    return users


def _measures(counters: list[float], slots: int, slot_ms: float) -> Row:
    """The counters, and their means since the scheduler was reset."""

    def mean(counter: int, whole: float, scale: float = 1.0) -> float | None:
        return scale * counters[counter] / whole if whole else None

    fractions = kpm.PRBS, kpm.QUEUE, kpm.AIR
    listed = {
        name: counters[at] if at in fractions else round(counters[at]) for at, name in enumerate(kpm.NAMES)
    }
    return listed | {
        "DRB.UEThpDl": mean(kpm.DELIVERED, counters[kpm.BUSY], 8 / slot_ms),
        "RRU.PrbUsedDl": mean(kpm.PRBS, slots),
        "DRB.RlcSduDelayDl": mean(kpm.QUEUE, counters[kpm.SENT], 10),
        "DRB.AirIfDelayDl": mean(kpm.AIR, counters[kpm.DELIVERED], 10),
        "mean_mcs": mean(kpm.MCS, counters[kpm.FIRST_TBS]),
        "mean_rank": mean(kpm.RANK, counters[kpm.FIRST_TBS]),
    }
