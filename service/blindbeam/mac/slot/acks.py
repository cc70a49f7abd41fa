"""Acknowledgements free HARQ processes or ask for retransmissions, and teach link adaptation."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from blindbeam.mac import kpm
from blindbeam.mac.mu_mimo.pool import paired_row
from blindbeam.mac.slot import buffers
from blindbeam.mac.slot.context import COMMON_TARGET, Slot
from blindbeam.mac.tables import NOBODY, Table
from blindbeam.mac.ue import harq, link_adaptation
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Integers

UNSAID, NACK, ACK, DTX = range(-1, 3)
"""What an acknowledgement says of a stream. NACK and ACK are False and True."""

_ROUND_TRIP_STEP = 0.1


def numbered(acks: Sequence[Mapping[str, Any]], rows: Mapping[str, int]) -> Integers:
    """Acknowledgements as `take_acks` takes them."""
    flat: list[int] = []
    for ack in acks:
        common, own = ack.get("common"), DTX if ack.get("dtx") else ack.get("private")
        user = rows.get(ack["user_id"], NOBODY)
        flat += ack["slot"], user, UNSAID if common is None else common, UNSAID if own is None else own
    return np.fromiter(flat, np.int64, len(flat))


@kernel
def take_acks(slot: Slot, acks: Integers, counters: Table, lost_shares: Integers) -> int:
    """Apply acknowledgements, each of four numbers: the slot, the user's row and the two streams' outcomes.

    Args:
        lost_shares: For each, it gets the user's bits in a common block that it did not decode.

    Returns:
        How many matched nothing.
    """
    scratch, local, ignored = np.zeros(1, harq.TB)[0], np.zeros(2, np.float32), 0
    for index, ack in enumerate(acks.reshape(-1, 4)):
        row = harq.in_flight(slot.tbs, ack[0], ack[1])
        ignored += row == NOBODY
        if row != NOBODY:
            tb, ue = slot.tbs[row], slot.ues[ack[1]]
            if (ack[2] != UNSAID or ack[3] != UNSAID) and not math.isnan(tb["common_excess_db"]):
                if ack[2] != UNSAID and ack[3] != DTX:
                    local[0], local[1] = 0.0, link_adaptation.BEAM_VARIANCE
                    _take_common(slot, tb, ue, ack[2] == ACK, scratch, local)
                # Whoever decodes its own block has decoded the common one first.
                decoded = ack[2] == ACK or (ack[2] == UNSAID and ack[3] == ACK)
                counters[0]["acked_bits"] += tb["share"] * decoded
                fate = kpm.DELIVERED if decoded else kpm.LOST
                buffers.count(slot, ue["first_flow"] + tb["share_flow"], fate, tb["share"] / 8)
                lost_shares[index], tb["common_excess_db"] = 0 if decoded else tb["share"], np.nan
            if ack[3] != UNSAID:
                local[0], local[1] = 0.0, link_adaptation.BEAM_VARIANCE
                beam = paired_row(slot.sets, slot.paired, tb["set"], tb["user"])
                if beam == NOBODY:
                    _take_own(slot, tb, ue, ack[3], local, counters[0])
                else:
                    _take_own(slot, tb, ue, ack[3], slot.paired[beam]["local"], counters[0])
                    slot.paired[beam]["factor"] = 10 ** (slot.paired[beam]["local"][0] / 10)
    return ignored


@leaf
def expire(slot: Slot) -> int:
    """Give up the transport blocks that have waited too long. Returns how many are to be `dropped` in all."""
    dropped = 0
    for tb in slot.tbs:
        if tb["user"] != NOBODY:
            if not tb["dropped"]:
                harq.expire(tb, slot.ues[tb["user"]], slot.plans, slot.same_size, slot.processes)
            dropped += tb["dropped"] > 0
    return dropped


@leaf
def _take_common(slot: Slot, tb: Any, ue: Any, acked: bool, report: Any, local: Any) -> None:
    report["excess_db"], report["noise_share"] = tb["common_excess_db"], tb["noise_share"]
    report["variance"], report["kind"], report["aimed"] = tb["variance"], link_adaptation.COMMON_STREAM, True
    link_adaptation.learn(ue, local, report, acked, COMMON_TARGET * slot.target)
    tb["missed_common"] = not acked


@leaf
def _take_own(slot: Slot, tb: Any, ue: Any, outcome: int, local: Any, totals: Any) -> None:
    if outcome == DTX:
        ue["unanswered"] += 1
        harq.refuse(tb, slot.plans)
        return
    acked, first = outcome == ACK, tb["transmission"] == 1
    ue["answered"], ue["unanswered"], tb["unsized"] = slot.plans, 0, False
    ue["round_trip"] += _ROUND_TRIP_STEP * (slot.plans - tb["plan"] - ue["round_trip"])
    if first and not acked:
        buffers.count_block(slot, tb, kpm.FIRST_ERRORS, 1.0)
    totals["first_acks"] += first and acked
    totals["first_nacks"] += first and not acked
    # Behind a missed common block it never had its chance.
    if (acked or not tb["missed_common"]) and tb["kind"] != link_adaptation.OUTDATED:
        if first:
            by_floor = link_adaptation.learn(ue, local, tb, acked, slot.target)
        else:
            by_floor = link_adaptation.learn_from_retransmission(ue, local, tb, acked)
        harq.combine(tb, link_adaptation.believed_db(ue, local, tb)[0], 1 - by_floor)
    if acked:
        totals["acked_bits"] += tb["bits"]
        buffers.count_delivery(slot, tb)
        tb["user"] = NOBODY
    else:
        harq.refuse(tb, slot.plans)
