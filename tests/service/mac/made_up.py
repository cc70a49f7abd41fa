"""A scheduler's state with made-up beam sets, and slots on it that design nothing."""

import asyncio
import json

import numpy as np

from blindbeam.mac.mu_mimo.design import Proposal
from blindbeam.mac.mu_mimo.pool import PAIRED, Design
from blindbeam.mac.nr.mcs import MCS_TABLES
from blindbeam.mac.options import Options
from blindbeam.mac.slot.schedule import CellSlot, SlotRequest, schedule_slot
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.ue.link_adaptation import BEAM_VARIANCE, quantile
from blindbeam.phy import Cell

CELL, OPTIONS, TABLE = Cell(), Options(snr_db=20, levelling=0), MCS_TABLES["qam256"]


def newcomers(users, cell=CELL, options=OPTIONS):
    state = SlotState()
    state.enrol([str(user) for user in range(users)])
    state.pool.repurpose(cell, options, 0)
    return state


def state_of(users, cell=CELL, options=OPTIONS):
    """Users of equal priority, whose link adaptation adds nothing and who have been served before."""
    ues = (state := newcomers(users, cell, options)).ues
    ues["average_rate"], ues["backlogged"], ues["belief_db"], ues["covariance"] = 1, True, 0, 1e-9 * np.eye(4)
    ues["caution_db"] = 0.6 - quantile(0.1) * np.sqrt(ues["chance"][0] + BEAM_VARIANCE / 2)
    return state


def offer_sinrs(state, sinrs_db, *, noise_share=1, common_layers=0):
    """Add a set that predicts these SINRs for these users."""
    paired = np.zeros(len(sinrs_db), PAIRED)
    paired["sinr"] = 10 ** (np.array([*sinrs_db.values()])[:, None] / 10)
    paired["factor"], paired["layers"], paired["noise_share"] = 1, 1, noise_share
    paired["local"] = 0, BEAM_VARIANCE / 2
    weights = np.zeros((len(paired) + 1, 2, 4), np.complex64)
    return state.admit(Proposal([Design([*map(str, sinrs_db)], weights, paired, common_layers, 0.01, 0.0)]))


def offer(state, mcs_by_user):
    """Add a set without interference, in which these users just reach these MCS."""
    return offer_sinrs(state, {user: TABLE.thresholds_db[mcs] + 0.0432 for user, mcs in mcs_by_user.items()})


async def _design_nothing(request):
    return Proposal()


def acknowledge(state, acks, options=OPTIONS):
    """Returns how many were ignored."""
    slot = CellSlot(state, SlotRequest(acks, options), np.zeros(len(state.flows), int), CELL, _design_nothing)
    slot.acknowledge()
    return slot.ignored_acks


def plan(state, buffers, acks=(), cell=CELL, options=OPTIONS):
    result = CellSlot(state, SlotRequest(acks, options), np.array(buffers), cell, _design_nothing)
    asyncio.run(schedule_slot([result], state.plans))
    return json.loads(result.allocations)
