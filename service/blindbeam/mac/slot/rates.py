"""The rate that each paired user could achieve in this slot, and the metric of its bits."""

import math
from typing import Any, NamedTuple

import numpy as np

from blindbeam.mac.mu_mimo.pool import INTERFERERS
from blindbeam.mac.nr.mcs import NOT_SENT, highest_mcs
from blindbeam.mac.nr.tbs import DATA_ELEMENTS, with_rounding
from blindbeam.mac.tables import COMMON, NOBODY, PRIVATE, Table
from blindbeam.mac.ue import harq
from blindbeam.mac.ue.link_adaptation import sinr_factor
from blindbeam.numerics.jit import kernel, leaf

RATE = np.dtype(
    [
        ("user", "<i8"),
        ("bits", "<f8"),  # on each resource block; 0 if it cannot be served in this set
        ("wanted", "<f8"),  # the bits past which more resource blocks are of no use
        ("metric", "<f8"),  # of a bit
        ("on", "?"),  # whether its beam is taken to be sent
        ("retx", "?"),
        ("deadline", "?"),
    ],
    align=True,
)
"""One for each paired user."""

_ENOUGH = 0.6  # of the redundancy that is wanted, for a retransmission to be worth making
_COMMON_DOUBT = 0.9


class Slot(NamedTuple):
    """What the rates and the grants of one slot are made from."""

    number: int
    plans: int  # before this one
    prbs: int
    noise: float  # sigma^2 / P
    mcs_table: Table
    ues: Table
    candidates: Table
    sets: Table
    paired: Table
    tbs: Table


@kernel
def achievable_rates(slot: Slot) -> Table:
    """Each paired user's `RATE`, as if all of its set's users who wait were sent."""
    rates = np.zeros(len(slot.paired), RATE)
    for row, beam in enumerate(slot.paired):
        rates[row]["user"] = beam["user"]
        rates[row]["on"] = beam["user"] != NOBODY and slot.candidates[beam["user"]]["waiting"]
    for beams in slot.sets:
        neediest, most = NOBODY, -1.0
        for row in range(beams["first"], beams["first"] + beams["size"]):
            rate = rates[row]
            if rate["on"]:
                _fill(rate, slot, slot.paired[row], predicted_sinr(slot, beams, row, rates))
            if rate["bits"] > 0 and not rate["retx"] and rate["metric"] > most:
                neediest, most = row, rate["metric"]
        mcs = common_mcs(slot, beams, rates) if beams["common_layers"] and neediest != NOBODY else NOT_SENT
        if mcs != NOT_SENT:
            bits = DATA_ELEMENTS * beams["common_layers"] * slot.mcs_table[mcs]["rate"]
            rates[neediest]["bits"] += _COMMON_DOUBT * bits
    return rates


@leaf
def _fill(rate: Any, slot: Slot, beam: Any, sinr: float) -> None:
    """A retransmission comes before new data, if the band could carry enough of it in this set."""
    candidate = slot.candidates[beam["user"]]
    late = 0 if candidate["retx"] == NOBODY else harq.lateness(slot.tbs[candidate["retx"]], slot.plans)
    mcs = private_mcs(slot, beam, sinr)
    if mcs == NOT_SENT and not (late or candidate["deadline"]):
        return
    bits = DATA_ELEMENTS * beam["layers"] * slot.mcs_table[max(mcs, 0)]["rate"]
    rate["metric"], rate["deadline"] = candidate["priority"], candidate["deadline"]
    if candidate["retx"] != NOBODY:
        tb = slot.tbs[candidate["retx"]]
        wanted = harq.redundancy(tb)
        if late or bits * slot.prbs >= _ENOUGH * wanted:
            rate["bits"], rate["wanted"], rate["retx"] = bits, wanted, True
            rate["metric"] *= max(late, 1) * max(tb["bits"] / wanted, 1.0)
            return
    if candidate["bits"]:
        rate["bits"], rate["wanted"] = bits, with_rounding(candidate["bits"])


@leaf
def predicted_sinr(slot: Slot, beams: Any, row: int, rates: Table) -> float:
    """That of a paired user's layers, with the beams that are on and without link adaptation."""
    beam = slot.paired[row]
    disturbance = 1.0 + beam["noise_share"] * (slot.noise / beams["noise"] - 1)
    for i in range(INTERFERERS):
        if not rates[beams["first"] + beam["interferers"][i]]["on"]:
            disturbance -= beam["leak_shares"][i]
    return float(beam["sinr"][PRIVATE] / max(disturbance, 0.01))


@leaf
def private_mcs(slot: Slot, beam: Any, sinr: float) -> int:
    """The highest that link adaptation allows a paired user at a predicted SINR."""
    return highest_mcs(
        slot.mcs_table, sinr * beam["beam_factor"] * sinr_factor(slot.ues[beam["user"]], PRIVATE)
    )


@leaf
def common_sinr(slot: Slot, beams: Any, beam: Any) -> float:
    """That of the common layers at a paired user, whose own beam disturbs them whoever else is off.

    Their offset must hardly ever see a failure, and so learns slowly. It builds on the private one.
    """
    caution = min(sinr_factor(slot.ues[beam["user"]], PRIVATE), 1.0) * min(beams["noise"] / slot.noise, 1.0)
    return float(beam["sinr"][COMMON] * caution)


@leaf
def common_mcs(slot: Slot, beams: Any, rates: Table) -> int:
    """The highest that all who are sent can decode."""
    least = math.inf
    for row in range(beams["first"], beams["first"] + beams["size"]):
        if rates[row]["on"]:
            beam = slot.paired[row]
            least = min(least, common_sinr(slot, beams, beam) * sinr_factor(slot.ues[beam["user"]], COMMON))
    return highest_mcs(slot.mcs_table, least)
