"""From the sets' shares of the band to grants, each with its transport block and the fields of its DCI."""

import math
from typing import Any

import numpy as np

from blindbeam.mac import kpm
from blindbeam.mac.nr.mcs import NOT_SENT, highest_mcs
from blindbeam.mac.nr.tbs import first_mcs, tb_size
from blindbeam.mac.slot import buffers
from blindbeam.mac.slot.context import Slot
from blindbeam.mac.slot.rates import common_mcs, common_sinr, narrow_variance, predicted_sinr
from blindbeam.mac.tables import Table
from blindbeam.mac.ue import harq, link_adaptation
from blindbeam.mac.ue.flows import MAX_FLOWS
from blindbeam.numerics.jit import leaf
from blindbeam.numerics.types import Integers, Reals


def _whole_numbers(names: str) -> list[tuple[str, str]]:
    return [(name, "<i8") for name in names.split()]


ALLOCATION = np.dtype(_whole_numbers("first_rb num_rbs beams grants mcs layers tb_bits port"))
"""`grants` counts its grants, and the rest after it are the common block's. `port` is the first."""

GRANT = np.dtype(
    [
        *_whole_numbers("user harq transmission mcs layers tb_bits dci_mcs rv ndi port"),
        *_whole_numbers("share share_flow paired tb"),
        ("flow_bytes", "<i8", MAX_FLOWS),
    ]
)
"""`share` is the user's bits in the common block. `paired` and `tb` are rows."""

_PAST_THE_TOP = 1.3  # about one step of an MCS table


@leaf
def write_grants(
    slot: Slot, held: int, rates: Table, widths: Integers, allocations: Table, grants: Table, granted: Reals
) -> int:
    """Fill in the last three. New transport blocks follow those `held`; returns how many there then are."""
    allocated = count = first_rb = 0
    for s, beams in enumerate(slot.sets):
        if not widths[s]:
            continue
        beams["named"], first = slot.plans + 1, count
        for row in range(beams["first"], beams["first"] + beams["size"]):
            if rates[row]["on"]:
                grant, user = grants[count], rates[row]["user"]
                grant["user"], grant["paired"], grant["layers"] = user, row, slot.paired[row]["layers"]
                retx = rates[row]["retx"] or rates[row]["prbs"] == widths[s]
                grant["tb"] = slot.candidates[user]["retx"] if retx else held
                granted[user] = _grant(slot, beams, rates, widths[s], grant) / (slot.elements * slot.prbs)
                count, held = count + 1, held + (not retx)
        allocation = allocations[allocated]
        allocation["first_rb"], allocation["num_rbs"], allocation["beams"] = first_rb, widths[s], beams["id"]
        allocation["grants"], allocation["mcs"] = count - first, NOT_SENT
        if beams["common_layers"]:
            _grant_common(slot, beams, rates, allocation, grants[first:count], granted)
        _name_ports(allocation, grants[first:count])
        layers = 0
        for grant in grants[first:count]:
            layers += grant["layers"]
        for grant in grants[first:count]:
            buffers.use_prbs(slot, slot.tbs[grant["tb"]], widths[s] * grant["layers"] / layers)
        allocated, first_rb = allocated + 1, first_rb + widths[s]
    return held


@leaf
def _grant(slot: Slot, beams: Any, rates: Table, width: int, grant: Any) -> float:
    """Send a paired user's transport block again, or a new one. Returns the bits to charge it."""
    rate, beam, tb = rates[grant["paired"]], slot.paired[grant["paired"]], slot.tbs[grant["tb"]]
    ue, candidate = slot.ues[grant["user"]], slot.candidates[grant["user"]]
    if rate["prbs"] == width:
        grant["layers"] = min(grant["layers"], tb["layers"])
    elements = slot.elements * width * grant["layers"]
    sinr, tb["noise_share"] = predicted_sinr(slot, beams, grant["paired"], rates)
    tb["excess_db"], tb["kind"] = _db(sinr), beam["layers"]
    tb["variance"] = narrow_variance(slot, width)
    if tb["transmission"]:
        charged = min(rate["bits"] * width if rate["retx"] else tb["bits"], harq.redundancy(tb))
    else:
        harq.start(tb, ue, grant["user"], candidate["busy"])
        tb["mcs"] = _choose_mcs(slot, ue, beam, tb, elements, candidate)
        tb["bits"] = tb_size(slot.mcs_table[tb["mcs"]]["rate"], elements)
        tb["prbs"], tb["layers"], charged = width, grant["layers"], 8 * buffers.fill(slot, tb)
        candidate["bits"] = max(candidate["bits"] - int(charged), 0)
        for counter, amount in (
            (kpm.FIRST_TBS, 1.0),
            (kpm.MCS, 1.0 * tb["mcs"]),
            (kpm.RANK, 1.0 * tb["layers"]),
        ):
            buffers.count_block(slot, tb, counter, amount)
    mcs = slot.mcs_table[tb["mcs"]]
    grant["rv"] = harq.transmit(tb, mcs, elements, harq.must_decode_alone(tb, ue, slot.plans))
    tb["slot"], tb["plan"], tb["set"], ue["granted"] = slot.number, slot.plans, beams["id"], slot.plans
    tb["excess_db"] -= _db(harq.needed_sinr(tb))
    grant["dci_mcs"] = (
        tb["mcs"] if tb["prbs"] and tb_size(mcs["rate"], elements) == tb["bits"] else mcs["reserved"]
    )
    grant["harq"], grant["transmission"], grant["ndi"] = tb["harq"], tb["transmission"], tb["ndi"]
    grant["mcs"], grant["tb_bits"] = tb["mcs"], tb["bits"]
    for j in range(MAX_FLOWS):
        grant["flow_bytes"][j] = tb["flow_bytes"][j]
    return float(charged)


@leaf
def _choose_mcs(slot: Slot, ue: Any, beam: Any, tb: Any, elements: int, candidate: Any) -> int:
    """That of a new transport block, whose `excess_db` is as yet its whole predicted SINR."""
    sinr_db, variance, _ = link_adaptation.believed_db(ue, beam["local"], tb)
    bits, as_usual = candidate["bits"], candidate["deviations"] == slot.deviations
    back_off_db = link_adaptation.back_off_db(ue, tb["kind"], variance, candidate["deviations"])
    sinr = 10 ** ((sinr_db - back_off_db) / 10)
    safe = highest_mcs(slot.mcs_table, sinr)
    mcs = first_mcs(slot.mcs_table, max(safe, 0), elements, bits)
    tb["aimed"] = as_usual and mcs == safe and sinr < _PAST_THE_TOP * slot.mcs_table[-1]["sinr"]
    tb["probe"] = highest_mcs(slot.mcs_table, 10 ** (sinr_db / 10)) == NOT_SENT
    if as_usual and mcs >= safe and link_adaptation.wants_probe(ue):
        bold = highest_mcs(slot.mcs_table, 10 ** ((sinr_db + ue["probe_db"]) / 10))
        if first_mcs(slot.mcs_table, max(bold, 0), elements, bits) > mcs:
            mcs, tb["probe"], ue["luck"] = first_mcs(slot.mcs_table, bold, elements, bits), True, 0
    return mcs


@leaf
def _grant_common(
    slot: Slot, beams: Any, rates: Table, allocation: Any, grants: Table, granted: Reals
) -> None:
    """Send a common block if data is left over. Its bits go to one flow of each user, by their priorities."""
    elements = slot.elements * allocation["num_rbs"] * beams["common_layers"]
    highest, wanted = common_mcs(slot, beams, rates), 0
    for grant in grants:
        wanted += slot.candidates[grant["user"]]["bits"]
    if highest == NOT_SENT or not wanted:
        return
    mcs = first_mcs(slot.mcs_table, highest, elements, wanted)
    left = tb_size(slot.mcs_table[mcs]["rate"], elements)
    allocation["mcs"], allocation["layers"], allocation["tb_bits"] = mcs, beams["common_layers"], left
    for grant in grants:
        sinr = common_sinr(slot, beams, slot.paired[grant["paired"]], rates[grant["paired"]])
        slot.tbs[grant["tb"]]["common_excess_db"] = _db(sinr / slot.mcs_table[mcs]["sinr"])
    while left and wanted:
        grant, most = grants[0], -1.0
        for other in grants:
            candidate = slot.candidates[other["user"]]
            if candidate["bits"] and candidate["priority"] > most:
                grant, most = other, candidate["priority"]
        candidate, tb, first = (
            slot.candidates[grant["user"]],
            slot.tbs[grant["tb"]],
            slot.ues[grant["user"]]["first_flow"],
        )
        tb["share_flow"] = 0
        while not buffers.allowed_bytes(slot, first + tb["share_flow"]):
            tb["share_flow"] += 1
        share = min(left, candidate["bits"], 8 * buffers.allowed_bytes(slot, first + tb["share_flow"]))
        buffers.take(slot, first + tb["share_flow"], share // 8)
        grant["share"] = tb["share"] = share
        grant["share_flow"] = tb["share_flow"]
        wanted, candidate["bits"] = wanted - candidate["bits"], 0
        granted[grant["user"]] += share / (slot.elements * slot.prbs)
        left -= share


@leaf
def _name_ports(allocation: Any, grants: Table) -> None:
    """A DCI can name any one port, but not any two (TS 38.212 7.3.1.2.2). So pairs go first, from 0."""
    port = 0
    for layers in (2, 1):
        if allocation["layers"] == layers:
            allocation["port"], port = port, port + layers
        for grant in grants:
            if grant["layers"] == layers:
                grant["port"], port = port, port + layers


@leaf
def _db(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-20))
