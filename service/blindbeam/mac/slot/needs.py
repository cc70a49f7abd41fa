"""What each user needs of a slot, and what its bits are worth."""

import math

import numpy as np

from blindbeam.mac.fairness import FLOOR, PROBE_AFTER, PROBE_EVERY, weight_of
from blindbeam.mac.ledger import KEPT_PLANS
from blindbeam.mac.plan import PRIVATE
from blindbeam.mac.slot.harq import PROCESSES
from blindbeam.mac.slot.tables import NOBODY, Table, Tables
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Integers

FULL = 2**40
"""The bytes in a buffer that never empties."""

STALE = -1
"""In place of the bytes of a user who must not be served."""

NEED = np.dtype(
    [
        ("bits", "<i8"),  # new data that it can take
        ("resend", "<i8"),  # the row of its oldest block that waits to be sent again, or NOBODY
        ("weight", "<f8"),
        ("factor", "<f8"),  # its private loop's, on the SINR
        ("busy", "<i8"),  # a bit for each HARQ process that holds a block
        ("waits", "?"),  # it has either of the first two
        ("insists", "?"),  # it is served in this slot, at the lowest MCS if need be
        ("covered", "?"),  # some set has a beam for it
        ("urgent", "?"),  # none has, and it cannot wait for a design in the background
    ],
    align=True,
)

_PATIENCE = 2  # the slots for which data that came to an empty buffer may be passed over
_CROWD = 64  # When more such users wait than this, none is passed over, or the last would be late.
_USERS_A_PLAN = 16  # In a larger crowd, a user is naturally passed over for longer.
_GIVE_UP = 8 * KEPT_PLANS  # the plans after which a block that could not be sent again is lost


@kernel
def survey(tables: Tables, buffers: Integers, plans: int, tilt: float, needs: Table) -> tuple[int, int, int]:
    """Fill each user's `NEED`, which starts as zeros.

    Returns:
        How many users wait, how many of those are unserved or have no beam, and how many are urgent.
    """
    _free_processes(tables, plans, needs)
    for member in tables.members:
        if member["user"] != NOBODY:
            needs[member["user"]]["covered"] = True
    waiting = unserved = unsettled = urgent = longest = 0
    overdue = NOBODY
    for row in range(len(needs)):
        user, need = tables.users[row], needs[row]
        if buffers[row] == STALE:
            need["resend"] = NOBODY
        elif need["busy"] != 2**PROCESSES - 1:
            need["bits"] = 8 * buffers[row]
        user["unserved"] = buffers[row] > 0 and (user["unserved"] or not user["backlogged"])
        user["backlogged"] = buffers[row] > 0
        need["waits"] = need["bits"] > 0 or need["resend"] != NOBODY
        if not need["waits"]:
            user["passed_over"] = 0
            continue
        need["weight"] = weight_of(
            user["average"] + FLOOR, user["due"] if user["due"] > 0 else math.inf, tilt
        )
        need["factor"] = math.exp(user["loops"][PRIVATE]["offsets_db"][0] * (math.log(10) / 10))
        need["insists"] = user["unserved"] and user["passed_over"] >= _PATIENCE
        need["urgent"] = not need["covered"] and (user["unserved"] or need["resend"] != NOBODY)
        waiting += 1
        unserved += user["unserved"]
        unsettled += user["unserved"] or not need["covered"]
        urgent += need["urgent"]
        if user["passed_over"] > longest:
            overdue, longest = row, user["passed_over"]
    for row in range(len(needs) if unserved > _CROWD else 0):
        needs[row]["insists"] = needs[row]["waits"] and tables.users[row]["unserved"]
    if plans % PROBE_EVERY == 0 and longest >= PROBE_AFTER * (1 + waiting // _USERS_A_PLAN):
        need = needs[overdue]
        urgent += not (need["covered"] or need["urgent"])
        need["insists"], need["urgent"] = True, not need["covered"]
    return waiting, unsettled, urgent


@leaf
def _free_processes(tables: Tables, plans: int, needs: Table) -> None:
    """Drop the blocks that are done with or were never acknowledged, and note the others in `needs`."""
    head, kept = tables.head[0], 0
    for need in needs:
        need["resend"] = NOBODY
    for block in tables.blocks[: head["blocks"]]:
        if block["user"] == NOBODY:
            continue
        if plans - block["plan"] >= (_GIVE_UP if block["nacked"] else KEPT_PLANS):
            head["lost_blocks"] += block["nacked"]
            continue
        need = needs[block["user"]]
        need["busy"] |= 1 << block["harq"]
        if block["nacked"] and need["resend"] == NOBODY:
            need["resend"] = kept
        tables.blocks[kept] = block
        kept += 1
    head["blocks"] = kept
