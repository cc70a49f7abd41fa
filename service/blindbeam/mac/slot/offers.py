"""A cell's side of coordination: what it tells the cluster before and after it allocates its band."""

from blindbeam.mac.slot.context import Slot
from blindbeam.mac.slot.rates import predicted_sinr, turn_on
from blindbeam.mac.tables import NOBODY, Table
from blindbeam.mac.ue import harq
from blindbeam.mac.ue.link_adaptation import NOISE
from blindbeam.numerics.jit import leaf
from blindbeam.numerics.types import Integers

_FORGETTING = 0.05  # the weight of one grant in a user's mean interference


@leaf
def make_offers(slot: Slot, offers: Table, rates: Table) -> None:
    """Fill in what each paired user would gain, as if its set had the whole band."""
    top = slot.mcs_table[-1]
    for beams in slot.sets:
        turn_on(slot, beams, rates)
        for row in range(beams["first"], beams["first"] + beams["size"]):
            beam, offer = slot.paired[row], offers[row]
            offer["user"], offer["prbs"] = beam["user"] if rates[row]["on"] else NOBODY, 0
            if rates[row]["on"]:
                candidate, layers = slot.candidates[beam["user"]], beam["layers"]
                rates[row]["interference"] = 0
                sinr, share = predicted_sinr(slot, beams, row, rates)
                share = max(share, 1e-20)
                offer["signal"] = sinr / share * beam["factor"] * candidate["factors"][layers]
                offer["rest"] = 1 / share - 1 + candidate["factors"][NOISE]
                bits, urgency = float(candidate["bits"]), 1.0
                if candidate["retx"] != NOBODY:
                    tb = slot.tbs[candidate["retx"]]
                    bits = harq.redundancy(tb)
                    urgency = max(harq.lateness(tb, slot.plans), 1) * max(tb["bits"] / bits, 1.0)
                rate = bits / (slot.elements * slot.prbs * layers)
                offer["weight"] = candidate["priority"] * layers * urgency
                offer["enough"] = 2**rate - 1 if rate < top["rate"] else top["sinr"]


@leaf
def announce(slot: Slot, rates: Table, widths: Integers, offers: Table) -> None:
    """Fill in where the beams with a grant are sent."""
    first_rb = 0
    for s, beams in enumerate(slot.sets):
        for row in range(beams["first"], beams["first"] + beams["size"] * (widths[s] > 0)):
            offers[row]["first_rb"], offers[row]["prbs"] = first_rb, widths[s] * rates[row]["on"]
        first_rb += widths[s]


@leaf
def take_interference(slot: Slot, rates: Table, offers: Table) -> None:
    """Give the users with a grant what they will hear. A cell that is alone lets its last figures fade."""
    for row, rate in enumerate(rates):
        if rate["on"]:
            ue, heard = slot.ues[rate["user"]], 0.0
            if len(offers):
                rate["interference"] = heard = offers[row]["interference"]
            ue["interference"] += _FORGETTING * (heard - ue["interference"])
            ue["interference"] *= ue["interference"] > 1e-6
