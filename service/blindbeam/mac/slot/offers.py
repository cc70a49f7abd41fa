"""What each set could do for its members in this slot."""

import math
from typing import Any, NamedTuple

import numpy as np

from blindbeam.mac.mcs import rung_for
from blindbeam.mac.plan import COMMON, PRIVATE
from blindbeam.mac.slot.tables import INTERFERERS, NOBODY, Table, Tables
from blindbeam.mac.transport import DATA_ELEMENTS
from blindbeam.numerics.jit import leaf

OFFER = np.dtype(
    [
        ("bits", "<f8"),  # for each resource block
        ("wanted", "<f8"),  # the bits past which more blocks are of no use
        ("worth", "<f8"),  # of a bit
        ("sent", "?"),  # whether the member's beam is taken to be on
        ("resends", "?"),
    ],
    align=True,
)
"""One for each member. An offer of no bits is none."""

_REDUNDANCY = 0.25  # of a block's bits, for each transmission that has failed
_ENOUGH = 0.6  # of that redundancy, for a retransmission to be worth making
_RESEND_WITHIN = 12  # plans after its last transmission, a block goes wherever it can
_COMMON_DOUBT = 0.9


class Rules(NamedTuple):
    """What holds for one slot."""

    slot: int
    plans: int  # before this one
    resource_blocks: int
    noise: float  # sigma^2 / P
    ladder: Table  # of the MCS table


@leaf
def make_offers(tables: Tables, needs: Table, rules: Rules, offers: Table) -> None:
    """Fill the offers, which start as zeros, as if every member who waits were sent."""
    for beams in tables.sets:
        first, stop = beams["first"], beams["first"] + beams["size"]
        for m in range(first, stop):
            offers[m]["sent"] = (
                tables.members[m]["user"] != NOBODY and needs[tables.members[m]["user"]]["waits"]
            )
        neediest = NOBODY
        for m in range(first, stop):
            if offers[m]["sent"]:
                _offer(tables, beams, m, needs[tables.members[m]["user"]], rules, offers)
                if offers[m]["bits"] > 0 and not offers[m]["resends"]:
                    neediest = (
                        m
                        if neediest == NOBODY or offers[m]["worth"] > offers[neediest]["worth"]
                        else neediest
                    )
        if beams["common_layers"] and neediest != NOBODY:
            rung = common_rung(tables, beams, needs, rules, offers)
            if rung >= 0:
                rate = _COMMON_DOUBT * rules.ladder[rung]["rate"]
                offers[neediest]["bits"] += DATA_ELEMENTS * beams["common_layers"] * rate


@leaf
def _offer(tables: Tables, beams: Any, m: int, need: Any, rules: Rules, offers: Table) -> None:
    """A block that waits comes before new data, if the band could carry enough of it in this set."""
    offer, late = offers[m], False
    if need["resend"] != NOBODY:
        late = rules.plans - tables.blocks[need["resend"]]["plan"] >= _RESEND_WITHIN
    rung = rung_for(rules.ladder, need["factor"] * private_sinr(tables, beams, m, rules, offers))
    if rung < 0 and not (late or need["insists"]):
        return
    bits = DATA_ELEMENTS * tables.members[m]["layers"] * rules.ladder[max(rung, 0)]["rate"]
    if need["resend"] != NOBODY:
        block = tables.blocks[need["resend"]]
        wanted = redundancy(block)
        if late or bits * rules.resource_blocks >= _ENOUGH * wanted:
            urgency = 1 + max(rules.plans - block["plan"] - _RESEND_WITHIN, 0)
            offer["bits"], offer["wanted"], offer["resends"] = bits, wanted, True
            offer["worth"] = need["weight"] * urgency * max(block["bits"] / wanted, 1.0)
            return
    if need["bits"]:
        offer["bits"], offer["wanted"], offer["worth"] = bits, with_rounding(need["bits"]), need["weight"]


@leaf
def redundancy(block: Any) -> float:
    """The bits that a retransmission should bring. Most blocks miss narrowly, and the user combines."""
    return float(_REDUNDANCY * block["transmission"] * block["bits"])


@leaf
def with_rounding(bits: int) -> float:
    """Enough information bits for a transport block of this size, however TS 38.214 rounds them."""
    return bits * (1 + 1 / 60) + 32


@leaf
def private_sinr(tables: Tables, beams: Any, m: int, rules: Rules, offers: Table) -> float:
    """The SINR that is predicted for a member's layers, before its user's loop, with some beams off."""
    member = tables.members[m]
    disturbance = 1.0 + member["noise_share"] * (rules.noise / beams["noise"] - 1)
    for i in range(INTERFERERS):
        if not offers[beams["first"] + member["interferers"][i]]["sent"]:
            disturbance -= member["leak_shares"][i]
    return float(member["sinr"][PRIVATE] * member["trim"] / max(disturbance, 0.01))


@leaf
def common_sinr(member: Any, beams: Any, needs: Table, rules: Rules) -> float:
    """Likewise for the common layers, which the member's own beam disturbs whoever else is off.

    Their loop must hardly ever see a failure, and so learns slowly. It builds on the private one.
    """
    caution = min(needs[member["user"]]["factor"], 1.0) * min(beams["noise"] / rules.noise, 1.0)
    return float(member["sinr"][COMMON] * caution)


@leaf
def common_rung(tables: Tables, beams: Any, needs: Table, rules: Rules, offers: Table) -> int:
    """The rate that all who are sent can decode."""
    least = math.inf
    for m in range(beams["first"], beams["first"] + beams["size"]):
        if offers[m]["sent"]:
            member = tables.members[m]
            offset_db = tables.users[member["user"]]["loops"][COMMON]["offsets_db"][0]
            least = min(
                least, common_sinr(member, beams, needs, rules) * math.exp(offset_db * (math.log(10) / 10))
            )
    return rung_for(rules.ladder, least)
