"""Compiling or loading the scheduler's kernels."""

import asyncio
import contextlib

import numpy as np

from blindbeam.mac.cluster.coordination import Leakage, Neighbour, leakage_of
from blindbeam.mac.mu_mimo.pairing import Coupling, pair
from blindbeam.mac.options import Options
from blindbeam.mac.policy.qos import Qos
from blindbeam.mac.slot.schedule import CellSlot, SlotRequest, schedule_slot
from blindbeam.mac.slot.state import SlotState
from blindbeam.phy import Cell


def warm_up() -> None:
    """Call each kernel once."""
    one, request = np.ones((1, 1)), SlotRequest([{"slot": 0, "user_id": ""}], Options())
    pair(Coupling(one[0], -one, one), one[0], one[0], 1, (0.0, 1.0))
    none = np.zeros(0, np.int64)
    SlotState().design_request(none > 0, request.options)
    Qos(request.options).flow_priorities(SlotState().candidates(), np.zeros(0), for_design=False)

    async def leakage() -> Leakage:
        return leakage_of({"": Neighbour({}, cell.state.pool.sets, [], np.zeros(0, np.float32))}, none)

    cell = CellSlot(SlotState(), request, none, Cell(), lambda _: asyncio.Future())
    with contextlib.suppress(StopIteration):  # A cell without users awaits nothing.
        schedule_slot([cell], 0, leakage).send(None)
