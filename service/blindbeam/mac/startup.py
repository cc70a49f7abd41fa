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
from blindbeam.mac.subband.plan import GRANT, Plan
from blindbeam.mac.subband.state import SubbandState
from blindbeam.phy import Cell


def warm_up() -> None:
    """Call each kernel once."""
    one, request = np.ones((1, 1)), SlotRequest([], Options())
    pair(Coupling(one[0], -one, one), one[0], one[0], 1, (0.0, 1.0))
    plan, state = Plan(0, 0.1, "qam256", [], [range(1)], np.zeros(0, GRANT)), SubbandState()
    state.offsets_db(none := np.zeros(0, np.int64), 0.1)
    SlotState().design_request(none > 0, request.options)
    Qos(request.options).flow_priorities(SlotState().candidates(), np.zeros(0), for_design=False)
    state.enter(plan, np.zeros((2, 0)))
    state.acknowledge(plan, *np.zeros((2, 0, 2), np.bool_))

    async def leakage() -> Leakage:
        return leakage_of({"": Neighbour({}, cell.state.pool.sets, [], np.zeros(0, np.float32))}, none)

    cell = CellSlot(SlotState(), request, none, Cell(), lambda _: asyncio.Future())
    with contextlib.suppress(StopIteration):  # A cell without users awaits nothing.
        schedule_slot([cell], 0, leakage).send(None)
