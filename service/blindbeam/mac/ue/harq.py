"""HARQ: a transport block's life, from its first transmission until it is acknowledged or given up."""

import math
from typing import Any

import numpy as np

from blindbeam.mac.nr import ldpc
from blindbeam.mac.nr.mcs import McsTable
from blindbeam.mac.tables import KEPT_PLANS, NOBODY, Table
from blindbeam.mac.ue.flows import MAX_FLOWS
from blindbeam.mac.ue.link_adaptation import REPORT
from blindbeam.numerics.jit import leaf

TB = np.dtype(
    [
        ("slot", "<i8"),  # of its latest transmission, like the next six
        ("plan", "<i8"),
        ("set", "<i8"),
        ("carried", "<i8"),  # places in the circular buffer
        ("elements", "<i4"),  # over all layers
        ("share", "<i4"),  # the user's bits in the common block that went with it
        ("common_excess_db", "<f4"),  # NaN for no common block
        ("heard", "<i8"),  # the places that the user holds
        ("gathered", "<f4"),  # and the bits of information that they are thought to bring
        ("user", "<i4"),  # NOBODY once it is done with
        ("bits", "<i4"),
        ("prbs", "<u2"),  # of its first transmission; 0 if that cannot be repeated
        ("flow_bytes", "<i4", MAX_FLOWS),  # by the flows' places among the user's, like the next two
        ("share_flow", "u1"),
        ("urgent_flow", "u1"),  # the one that was nearest its deadline
        ("waited_ms", "<f4"),  # by that flow, at the first transmission
        ("first_plan", "<i8"),
        *REPORT,
        *[(name, "u1") for name in ("layers", "mcs", "harq", "ndi", "transmission", "dropped")],
        ("nacked", "?"),  # it waits to be sent again
        ("unsized", "?"),  # the user is known to have missed every DCI so far
        ("missed_common", "?"),
    ]
)
"""A transport block that holds a HARQ process. A cell's are kept oldest first."""

COUNTERS = np.dtype([(name, "<i8") for name in ("acked_bits", "first_acks", "first_nacks", "lost_blocks")])

REASONS = "", "max_transmissions", "no_ack", "expired", "unreachable", "user_deleted"
"""Why a transport block is `dropped`."""
_, TOO_OFTEN, NO_ACK, EXPIRED, UNREACHABLE, USER_DELETED = range(len(REASONS))

MAX_TRANSMISSIONS = 4

_AMPLE = 1.15  # the information with which a retransmission should leave the user, of the block's bits
_REDUNDANCY = 0.25  # the least that is taken to be lacking from that, for each transmission that has failed
_RESEND_WITHIN, _USUAL_ACK_DELAY = 12, 4  # plans
_GIVE_UP, _GIVE_UP_SAME_SIZE = 8 * KEPT_PLANS, 2 * KEPT_PLANS  # plans without a chance to send it again
_HIGH_FLOOR = 0.04


@leaf
def start(tb: Any, ue: Any, user: int, busy: int) -> None:
    """Give a new transport block the lowest process whose bit is not set in `busy`, and toggle its NDI."""
    while busy >> tb["harq"] & 1:
        tb["harq"] += 1
    ue["ndis"] ^= 1 << tb["harq"]
    tb["user"], tb["ndi"], tb["unsized"] = user, ue["ndis"] >> tb["harq"] & 1, True


@leaf
def transmit(tb: Any, mcs: Any, elements: int, alone: bool) -> int:
    """Note that it is sent on so many data elements. Returns the RV, which is 0 if it must decode `alone`."""
    rv = (
        0
        if alone or not tb["heard"]
        else ldpc.best_rv(tb["bits"], mcs, elements, tb["heard"], tb["transmission"])
    )
    tb["elements"], tb["carried"] = elements, ldpc.carried(tb["bits"], mcs, elements, rv)
    tb["transmission"] += 1
    tb["nacked"] = tb["missed_common"] = False
    tb["share"], tb["common_excess_db"] = 0, np.nan
    return rv


@leaf
def in_flight(tbs: Table, slot: int, user: int) -> int:
    """The row of the transport block that an acknowledgement is for, or `NOBODY`."""
    for row, tb in enumerate(tbs):
        if tb["slot"] == slot and tb["user"] == user != NOBODY and not (tb["nacked"] or tb["dropped"]):
            return row
    return NOBODY


@leaf
def needed_sinr(tb: Any) -> float:
    """That at which its latest transmission completes what the user has gathered."""
    return math.expm1(math.log(2) * min((tb["bits"] - tb["gathered"]) / max(tb["elements"], 1), 60.0))


@leaf
def combine(tb: Any, margin_db: float, received: float) -> None:
    """Note what a failed transmission has left with the user.

    Args:
        margin_db: How far its SINR is thought to have been from the needed one.
        received: The probability that the user took it in at all.
    """
    gathered = tb["gathered"] + tb["elements"] * math.log2(1 + needed_sinr(tb) * 10 ** (margin_db / 10))
    gathered = min(gathered, tb["bits"] * (_AMPLE - _REDUNDANCY * tb["transmission"]))
    tb["gathered"] += (gathered - tb["gathered"]) * (received if gathered > tb["gathered"] else 1.0)
    tb["heard"] |= tb["carried"]


@leaf
def refuse(tb: Any, plans: int) -> None:
    """After a NACK or a DTX it is sent again, up to its last transmission.

    Acks come late to a caller that plans ahead, and the block then has no less time to find a good beam.
    """
    tb["nacked"], tb["plan"] = True, max(tb["plan"], plans - _USUAL_ACK_DELAY)
    if tb["transmission"] >= MAX_TRANSMISSIONS:
        tb["dropped"] = TOO_OFTEN


@leaf
def redundancy(tb: Any) -> float:
    """The bits that a retransmission should bring. Most failures are narrow, and the user combines."""
    return float(_AMPLE * tb["bits"] - tb["gathered"])


@leaf
def lateness(tb: Any, plans: int) -> int:
    """For how many plans a retransmission has been overdue; 0 while it can wait for a good beam."""
    return int(max(plans - tb["plan"] - _RESEND_WITHIN + 1, 0))


@leaf
def must_decode_alone(tb: Any, ue: Any, plans: int) -> bool:
    """Whether a retransmission needs a DCI that gives its size, and the systematic bits.

    Callers that cannot tell DTX from NACK hide missed grants. So one is also suspected where the error floor
    is high, or after two failures that the SINR does not explain.
    """
    puzzling = tb["transmission"] == 2 and tb["gathered"] > 0.5 * tb["bits"]
    suspected = (puzzling or (tb["transmission"] == 1 and ue["floor"] > _HIGH_FLOOR)) and tb["prbs"] > 0
    return bool(tb["unsized"] or (suspected and not lateness(tb, plans)))


@leaf
def expire(tb: Any, ue: Any, plans: int, same_size: bool, processes: int) -> None:
    """Give up a transport block that has waited too long, for its acknowledgement or to be sent again."""
    waited = plans - tb["plan"]
    if not tb["nacked"]:
        if waited >= KEPT_PLANS:
            tb["dropped"] = NO_ACK
            ue["unanswered"] += ue["answered"] <= tb["plan"]
    elif (
        waited >= (_GIVE_UP_SAME_SIZE if same_size or tb["unsized"] else _GIVE_UP) or tb["harq"] >= processes
    ):
        tb["dropped"] = EXPIRED


def release(tbs: Table, ues: Table) -> None:
    """Of dropped blocks: a user who never saw one must still see the next NDI of its process toggle."""
    for user, process in tbs[["user", "harq"]][tbs["nacked"] & tbs["unsized"]].tolist():
        ues["ndis"][user] ^= 1 << process


def change_table(tbs: Table, old: McsTable, new: McsTable) -> None:
    """Give each block the nearest MCS of another table. Unless it is the same, it does not give the size."""
    before = old.entries[tbs["mcs"].clip(max=len(old.entries) - 1), None]
    distances = abs(new.entries["rate"] - before["rate"]) + abs(new.entries["order"] - before["order"])
    tbs["mcs"], tbs["prbs"] = distances.argmin(axis=1), tbs["prbs"] * (distances.min(axis=1) == 0)
