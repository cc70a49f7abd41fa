"""From the sets' shares of the band to grants, each with its transport block."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from blindbeam.mac.nr.mcs import NOT_SENT
from blindbeam.mac.nr.tbs import DATA_ELEMENTS, tb_size, with_rounding
from blindbeam.mac.slot.rates import Slot, common_mcs, common_sinr, predicted_sinr, private_mcs
from blindbeam.mac.tables import COMMON, PRIVATE, Table
from blindbeam.mac.ue import harq
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Integers, Reals

ALLOCATION = np.dtype(
    [(name, "<i8") for name in ("first_rb", "num_rbs", "set", "grants", "mcs", "layers", "tb_bits")]
)
"""`grants` counts its grants, and the last three are the common block's."""

GRANT = np.dtype(
    [
        (name, "<i8")
        for name in ("user", "harq", "transmission", "mcs", "layers", "tb_bits", "share", "paired", "tb")
    ]
)
"""`share` is the user's bits in the common block. The last two are rows of those tables."""


@kernel
def write_grants(slot: Slot, rates: Table, widths: Integers, granted: Reals) -> tuple[Table, Table, Table]:
    """The allocations, their grants, and the transport blocks now in flight. Fills each user's bits in."""
    allocations, grants = np.zeros(len(widths), ALLOCATION), np.zeros(len(slot.ues), GRANT)
    tbs, held = np.zeros(len(slot.tbs) + len(grants), harq.TB), len(slot.tbs)
    for row in range(held):
        tbs[row] = slot.tbs[row]
    allocated = count = first_rb = 0
    for s, beams in enumerate(slot.sets):
        if not widths[s]:
            continue
        beams["named"], first = slot.plans + 1, count
        for row in range(beams["first"], beams["first"] + beams["size"]):
            if rates[row]["on"]:
                grant, user = grants[count], rates[row]["user"]
                grant["user"], grant["paired"] = user, row
                grant["tb"] = slot.candidates[user]["retx"] if rates[row]["retx"] else held
                granted[user] = _grant(slot, beams, rates, widths[s], tbs[grant["tb"]], grant)
                count, held = count + 1, held + (not rates[row]["retx"])
        allocation = allocations[allocated]
        allocation["first_rb"], allocation["num_rbs"], allocation["set"] = first_rb, widths[s], beams["id"]
        allocation["grants"], allocation["mcs"] = count - first, NOT_SENT
        if beams["common_layers"]:
            _grant_common(slot, beams, rates, allocation, grants[first:count], tbs, granted)
        allocated, first_rb = allocated + 1, first_rb + widths[s]
    return allocations[:allocated], grants[:count], tbs[:held]


@leaf
def _grant(slot: Slot, beams: Any, rates: Table, width: int, tb: Any, grant: Any) -> float:
    """Send a paired user's transport block again, or a new one. Returns the bits to charge it."""
    row, candidate = grant["paired"], slot.candidates[grant["user"]]
    layers = int(slot.paired[row]["layers"])
    if rates[row]["retx"]:
        charged = min(rates[row]["bits"] * width, harq.redundancy(tb))
    else:
        sinr = predicted_sinr(slot, beams, row, rates)
        highest = private_mcs(slot, slot.paired[row], sinr)
        mcs = _just_enough(slot.mcs_table, max(highest, 0), width * layers, candidate["bits"])
        harq.start(
            tb, grant["user"], candidate["busy"], mcs, tb_size(slot.mcs_table[mcs]["rate"], width, layers)
        )
        tb["probe"], tb["excess_db"][PRIVATE] = highest == NOT_SENT, _excess_db(sinr, slot.mcs_table[mcs])
        charged = min(tb["bits"], candidate["bits"])
        candidate["bits"] -= int(charged)
    harq.transmit(tb, slot.number, slot.plans, beams["id"])
    grant["harq"], grant["transmission"] = tb["harq"], tb["transmission"]
    grant["mcs"], grant["layers"], grant["tb_bits"] = tb["mcs"], layers, tb["bits"]
    return float(charged)


@leaf
def _grant_common(
    slot: Slot, beams: Any, rates: Table, allocation: Any, grants: Table, tbs: Table, granted: Reals
) -> None:
    """Send a common block if data is left over. Its bits go to the users by their priorities."""
    width, layers = allocation["num_rbs"], beams["common_layers"]
    highest, wanted = common_mcs(slot, beams, rates), 0
    for grant in grants:
        wanted += slot.candidates[grant["user"]]["bits"]
    if highest == NOT_SENT or not wanted:
        return
    mcs = _just_enough(slot.mcs_table, highest, width * layers, wanted)
    left = tb_size(slot.mcs_table[mcs]["rate"], width, int(layers))
    allocation["mcs"], allocation["layers"], allocation["tb_bits"] = mcs, layers, left
    for grant in grants:
        sinr = common_sinr(slot, beams, slot.paired[grant["paired"]])
        tbs[grant["tb"]]["excess_db"][COMMON] = _excess_db(sinr, slot.mcs_table[mcs])
    while left and wanted:
        grant, most = grants[0], -1.0
        for other in grants:
            candidate = slot.candidates[other["user"]]
            if candidate["bits"] and candidate["priority"] > most:
                grant, most = other, candidate["priority"]
        share = min(left, slot.candidates[grant["user"]]["bits"])
        grant["share"] = tbs[grant["tb"]]["share"] = share
        slot.candidates[grant["user"]]["bits"] -= share
        granted[grant["user"]] += share
        left, wanted = left - share, wanted - share


@leaf
def _just_enough(table: Table, mcs: int, prbs: int, bits: int) -> int:
    """The lowest MCS that still holds these bits, since it is the safest; or else the one given."""
    while mcs and DATA_ELEMENTS * prbs * table[mcs - 1]["rate"] >= with_rounding(bits):
        mcs -= 1
    return mcs


@leaf
def _excess_db(sinr: float, entry: Any) -> float:
    return 10 * math.log10(max(sinr, 1e-20) / entry["sinr"])


def described(allocations: Table, grants: Table, ids: Sequence[str]) -> list[dict[str, Any]]:
    """The allocations in the form of the API."""
    answer, first, rows = [], 0, grants.tolist()
    for first_rb, num_rbs, set_id, count, mcs, layers, bits in allocations.tolist():
        own, first, common = rows[first : first + count], first + count, None
        if mcs != NOT_SENT:
            shares = {ids[user]: share for user, *_, share, _, _ in own if share}
            common = {"mcs": mcs, "layers": layers, "tb_bits": bits, "shares": shares}
        listed = [
            {
                "user_id": ids[user],
                "harq": harq,
                "transmission": n,
                "mcs": mcs,
                "layers": layers,
                "tb_bits": bits,
            }
            for user, harq, n, mcs, layers, bits, _, _, _ in own
        ]
        answer.append(
            {"first_rb": first_rb, "num_rbs": num_rbs, "beams": set_id, "common": common, "grants": listed}
        )
    return answer
