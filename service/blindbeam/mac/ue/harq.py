"""HARQ: a transport block's life, from its first transmission until it is acknowledged or given up."""

import math
from typing import Any

import numpy as np

from blindbeam.mac.mu_mimo.pool import paired_row
from blindbeam.mac.tables import COMMON, KEPT_PLANS, NOBODY, PRIVATE, Table
from blindbeam.mac.ue.link_adaptation import REPORT
from blindbeam.numerics.jit import leaf, step
from blindbeam.numerics.types import Integers

TB = np.dtype(
    [
        ("slot", "<i8"),  # The first three are those of its latest transmission.
        ("plan", "<i8"),
        ("set", "<i8"),
        ("user", "<i4"),  # NOBODY once it is done with
        ("bits", "<i4"),
        ("share", "<i4"),  # the user's bits in the common block that went with it
        ("excess_db", "<f4", 2),  # as in `link_adaptation.REPORT`; NaN for no common block
        ("harq", "u1"),
        ("transmission", "u1"),
        ("mcs", "u1"),
        ("nacked", "?"),  # it waits to be sent again
        ("missed_common", "?"),
        ("probe", "?"),
    ]
)
"""A transport block that holds a HARQ process. A cell's are kept oldest first."""

COUNTERS = np.dtype([(name, "<i8") for name in ("acked_bits", "first_acks", "first_nacks", "lost_blocks")])

PROCESSES = 16
MAX_TRANSMISSIONS = 4

UNSAID = -1
"""In place of 1 or 0, where an acknowledgement says nothing of a stream."""

_REDUNDANCY = 0.25  # of a transport block's bits, for each transmission that has failed
_RESEND_WITHIN = 12  # plans
_GIVE_UP = 8 * KEPT_PLANS  # the plans after which one that could not be sent again is lost


@step
def acknowledge(tbs: Table, acks: Integers, sets: Table, paired: Table, counters: Table) -> tuple[Table, int]:
    """Apply acknowledgements: the slot, the user's row and the common and the private outcome of each.

    Returns:
        What link adaptation can learn from them, and how many matched no transport block.
    """
    reports, count, ignored = np.zeros(2 * len(acks), REPORT), 0, 0
    for ack in acks:
        row = _in_flight(tbs, ack[0], ack[1])
        if row == NOBODY:
            ignored += 1
            continue
        tb, totals, common, private = tbs[row], counters[0], ack[2], ack[3]
        if common != UNSAID and not math.isnan(tb["excess_db"][COMMON]):
            count += _report(tb, COMMON, common == 1, NOBODY, reports[count])
            tb["excess_db"][COMMON], tb["missed_common"] = np.nan, not common
            totals["acked_bits"] += tb["share"] * common
        if private == UNSAID:
            continue
        if tb["transmission"] == 1:
            totals["first_acks"] += private
            totals["first_nacks"] += 1 - private
            if private or not tb["missed_common"]:  # Otherwise it never had its chance.
                beam = paired_row(sets, paired, tb["set"], tb["user"])
                count += _report(tb, PRIVATE, private == 1, beam, reports[count])
        totals["acked_bits"] += tb["bits"] * private
        tb["nacked"] = not private
        if private or tb["transmission"] == MAX_TRANSMISSIONS:
            totals["lost_blocks"] += 1 - private
            tb["user"] = NOBODY
    return reports[:count], ignored


@leaf
def _in_flight(tbs: Table, slot: int, user: int) -> int:
    for row in range(len(tbs) - 1, -1, -1):
        if tbs[row]["user"] == user != NOBODY and tbs[row]["slot"] == slot and not tbs[row]["nacked"]:
            return row
    return NOBODY


@leaf
def _report(tb: Any, stream: int, acked: bool, beam: int, report: Any) -> int:
    report["user"], report["stream"], report["paired"], report["acked"] = tb["user"], stream, beam, acked
    report["excess_db"], report["probe"] = tb["excess_db"][stream], tb["probe"] and stream == PRIVATE
    return 1


@leaf
def free_processes(tbs: Table, plans: int, counters: Table) -> int:
    """Move to the front the transport blocks that still hold a process, and count them."""
    kept = 0
    for tb in tbs:
        if tb["user"] != NOBODY and plans - tb["plan"] >= (_GIVE_UP if tb["nacked"] else KEPT_PLANS):
            counters[0]["lost_blocks"] += tb["nacked"]
        elif tb["user"] != NOBODY:
            tbs[kept] = tb
            kept += 1
    return kept


def give_up(tbs: Table, users: Integers, counters: Table) -> None:
    """Drop the transport blocks that wait to be sent to these users again."""
    lost = np.isin(tbs["user"], users) & tbs["nacked"]
    tbs["user"][lost] = NOBODY
    counters["lost_blocks"] += lost.sum()


@leaf
def start(tb: Any, user: int, busy: int, mcs: int, bits: int) -> None:
    """Give a new transport block the lowest process whose bit is not set in `busy`."""
    tb["user"], tb["mcs"], tb["bits"] = user, mcs, bits
    while busy >> tb["harq"] & 1:
        tb["harq"] += 1


@leaf
def transmit(tb: Any, slot: int, plans: int, set_id: int) -> None:
    """Note that it is sent, and waits for its acknowledgement."""
    tb["slot"], tb["plan"], tb["set"] = slot, plans, set_id
    tb["transmission"] += 1
    tb["nacked"] = tb["missed_common"] = False
    tb["share"], tb["excess_db"][COMMON] = 0, np.nan


@leaf
def redundancy(tb: Any) -> float:
    """The bits that a retransmission should bring. Most failures are narrow, and the user combines."""
    return float(_REDUNDANCY * tb["transmission"] * tb["bits"])


@leaf
def lateness(tb: Any, plans: int) -> int:
    """For how many plans a retransmission has been due; 0 while it can wait for a good beam."""
    return int(max(plans - tb["plan"] - _RESEND_WITHIN + 1, 0))
