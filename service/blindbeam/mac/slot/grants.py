"""From the sets' shares of the band to transport blocks, which are entered in the tables."""

import math
from typing import Any

import numpy as np

from blindbeam.mac import links
from blindbeam.mac.fairness import FORGETTING
from blindbeam.mac.mcs import NOT_SENT, rung_for
from blindbeam.mac.plan import COMMON, PRIVATE
from blindbeam.mac.slot.allocation import CHOICE, share_band
from blindbeam.mac.slot.offers import (
    OFFER,
    Rules,
    common_rung,
    common_sinr,
    make_offers,
    private_sinr,
    redundancy,
    with_rounding,
)
from blindbeam.mac.slot.tables import NOBODY, Table, Tables
from blindbeam.mac.transport import DATA_ELEMENTS, block_bits
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Integers

ALLOCATION = np.dtype(
    [(name, "<i8") for name in ("first_rb", "num_rbs", "set", "grants", "mcs", "layers", "tb_bits")]
)
"""`grants` counts its grants, and the last three are the common block's."""

GRANT = np.dtype(
    [(name, "<i8") for name in ("user", "harq", "transmission", "mcs", "layers", "tb_bits", "share", "block")]
)
"""`share` is the user's bits in the common block, and `block` its own block's row."""


@kernel
def fill_slot(tables: Tables, needs: Table, rules: Rules) -> tuple[Table, Table]:
    """Plan one slot, and return its allocations and their grants. There must be room for the new blocks."""
    offers, choices = np.zeros(len(tables.members), OFFER), np.zeros(len(needs), CHOICE)
    widths = np.zeros(len(tables.sets), np.int64)
    allocations, grants = np.zeros(len(tables.sets), ALLOCATION), np.zeros(len(needs), GRANT)
    make_offers(tables, needs, rules, offers)
    share_band(tables, needs, offers, rules.resource_blocks, widths, choices)
    _keep_chosen(tables, offers, choices, widths)
    for row in range(len(needs)):
        user = tables.users[row]
        user["average"] *= 1 - FORGETTING
        user["passed_over"] += needs[row]["waits"]
        links.drift(user["loops"][COMMON])

    allocated = granted = first_rb = 0
    for s in range(len(widths)):
        if widths[s]:
            beams, allocation, first = tables.sets[s], allocations[allocated], granted
            beams["named"] = rules.plans + 1
            for m in range(beams["first"], beams["first"] + beams["size"]):
                if offers[m]["sent"]:
                    _grant(tables, beams, m, needs, offers, widths[s], rules, grants[granted])
                    granted += 1
            allocation["first_rb"], allocation["num_rbs"], allocation["set"] = (
                first_rb,
                widths[s],
                beams["id"],
            )
            allocation["grants"], allocation["mcs"] = granted - first, NOT_SENT
            if beams["common_layers"]:
                _grant_common(tables, beams, needs, offers, rules, allocation, grants[first:granted])
            first_rb += widths[s]
            allocated += 1
    return allocations[:allocated], grants[:granted]


@leaf
def _keep_chosen(tables: Tables, offers: Table, choices: Table, widths: Integers) -> None:
    """Turn off the beams that have no grant. A set that is left with none hands its blocks on."""
    spare, heir = 0, NOBODY
    for s in range(len(widths)):
        empty = True
        for m in range(tables.sets[s]["first"], tables.sets[s]["first"] + tables.sets[s]["size"]):
            offer = offers[m]
            offer["sent"] = offer["sent"] and choices[tables.members[m]["user"]]["member"] == m
            if offer["sent"]:
                empty = False
                heir = s if offer["bits"] * widths[s] < offer["wanted"] else heir
        if empty:
            spare, widths[s] = spare + widths[s], 0
    if heir != NOBODY:
        widths[heir] += spare


@leaf
def _grant(
    tables: Tables, beams: Any, m: int, needs: Table, offers: Table, width: int, rules: Rules, grant: Any
) -> None:
    """Send a member's waiting block again, or a new one."""
    row, layers = tables.members[m]["user"], int(tables.members[m]["layers"])
    need, user = needs[row], tables.users[row]
    sinr = private_sinr(tables, beams, m, rules, offers)
    believed = rung_for(rules.ladder, need["factor"] * sinr)
    if offers[m]["resends"]:
        grant["block"] = need["resend"]
        block = tables.blocks[need["resend"]]
        charged = min(offers[m]["bits"] * width, redundancy(block))
    else:
        grant["block"] = tables.head[0]["blocks"]
        tables.head[0]["blocks"] += 1
        block = tables.blocks[grant["block"]]
        rung = rules.ladder[_just_enough(rules.ladder, max(believed, 0), width * layers, need["bits"])]
        block["user"], block["harq"], block["transmission"], block["mcs"] = row, 0, 0, rung["mcs"]
        while need["busy"] >> block["harq"] & 1:
            block["harq"] += 1
        block["bits"], block["probe"] = block_bits(rung["rate"], width, layers), believed < 0
        block["excess_db"][PRIVATE] = _excess_db(sinr / tables.members[m]["trim"], rung)
        charged = min(block["bits"], need["bits"])
        need["bits"] -= int(charged)
    block["slot"], block["plan"], block["set"] = rules.slot, rules.plans, beams["id"]
    block["transmission"] += 1
    block["nacked"], block["missed_common"], block["share"], block["excess_db"][COMMON] = (
        False,
        False,
        0,
        np.nan,
    )
    grant["user"], grant["harq"], grant["transmission"] = row, block["harq"], block["transmission"]
    grant["mcs"], grant["layers"], grant["tb_bits"] = block["mcs"], layers, block["bits"]
    user["passed_over"], user["unserved"] = 0, False
    _charge(user, charged, rules)


@leaf
def _grant_common(
    tables: Tables, beams: Any, needs: Table, offers: Table, rules: Rules, allocation: Any, grants: Table
) -> None:
    """Send a common block if data is left over. Its bits go to the users by their weights."""
    believed, width, wanted = common_rung(tables, beams, needs, rules, offers), allocation["num_rbs"], 0
    for grant in grants:
        wanted += needs[grant["user"]]["bits"]
    if believed < 0 or not wanted:
        return
    layers = int(beams["common_layers"])
    rung = rules.ladder[_just_enough(rules.ladder, believed, width * layers, wanted)]
    left = block_bits(rung["rate"], width, layers)
    allocation["mcs"], allocation["layers"], allocation["tb_bits"] = rung["mcs"], layers, left
    for member in tables.members[beams["first"] : beams["first"] + beams["size"]]:
        for grant in grants:
            if grant["user"] == member["user"]:
                excess_db = _excess_db(common_sinr(member, beams, needs, rules), rung)
                tables.blocks[grant["block"]]["excess_db"][COMMON] = excess_db
    while left and wanted:
        neediest, most = 0, -1.0
        for g in range(len(grants)):
            need = needs[grants[g]["user"]]
            if need["bits"] and need["weight"] > most:
                neediest, most = g, need["weight"]
        grant = grants[neediest]
        share = min(left, needs[grant["user"]]["bits"])
        grant["share"] = tables.blocks[grant["block"]]["share"] = share
        needs[grant["user"]]["bits"] -= share
        left, wanted = left - share, wanted - share
        _charge(tables.users[grant["user"]], float(share), rules)


@leaf
def _just_enough(ladder: Table, rung: int, blocks: int, bits: int) -> int:
    """The lowest rung that still holds these bits, since it is the safest; or else the one given."""
    while rung and DATA_ELEMENTS * blocks * ladder[rung - 1]["rate"] >= with_rounding(bits):
        rung -= 1
    return rung


@leaf
def _excess_db(sinr: float, rung: Any) -> float:
    return 10 * math.log10(max(sinr, 1e-20) / rung["sinr"])


@leaf
def _charge(user: Any, bits: float, rules: Rules) -> None:
    """Users pay for what they are granted, decoded or not, as in `Ledger.enter`."""
    user["average"] += FORGETTING * bits / (DATA_ELEMENTS * rules.resource_blocks)
