"""Buffer status: who has something to be sent in this slot, and who cannot wait."""

import numpy as np

from blindbeam.mac.tables import NOBODY, PRIVATE, Table
from blindbeam.mac.ue.contexts import PROBE_AFTER, PROBE_EVERY
from blindbeam.mac.ue.harq import PROCESSES
from blindbeam.mac.ue.link_adaptation import sinr_factor
from blindbeam.numerics.jit import kernel
from blindbeam.numerics.types import Integers

FULL = 2**40
"""The bytes in a buffer that never empties."""

STALE = -1
"""In place of the bytes of a user who must not be served."""

CANDIDATE = np.dtype(
    [
        ("bits", "<i8"),  # new data that it can take
        ("retx", "<i8"),  # the row of its oldest transport block that waits to be sent again, or NOBODY
        ("busy", "<i8"),  # a bit for each HARQ process that is in use
        ("priority", "<f8"),  # for the policy to fill in
        ("sinr_factor", "<f8"),  # that of its private stream
        ("waiting", "?"),  # it has either of the first two
        ("deadline", "?"),  # it is served in this slot, at the lowest MCS if need be
        ("has_beam", "?"),
        ("needs_beam", "?"),  # it has none, and cannot wait for a design in the background
    ],
    align=True,
)
"""One for each user."""

_PATIENCE = 2  # the slots for which data that came to an empty buffer may be passed over
_CROWD = 64  # When more such users wait than this, none is passed over, or the last would be late.
_USERS_A_PLAN = 16  # In a larger crowd, a user is naturally passed over for longer.


@kernel
def find_candidates(
    ues: Table, paired: Table, tbs: Table, buffers: Integers, plans: int, candidates: Table
) -> int:
    """Fill in each user's `CANDIDATE` from the bytes that wait for it, and return how many need a beam."""
    for candidate in candidates:
        candidate["retx"], candidate["busy"] = NOBODY, 0
        candidate["deadline"] = candidate["has_beam"] = candidate["needs_beam"] = False
    for row in range(len(tbs) - 1, -1, -1):
        if tbs[row]["user"] != NOBODY:
            candidate = candidates[tbs[row]["user"]]
            candidate["busy"] |= 1 << tbs[row]["harq"]
            if tbs[row]["nacked"] and buffers[tbs[row]["user"]] != STALE:
                candidate["retx"] = row
    for beam in paired:
        if beam["user"] != NOBODY:
            candidates[beam["user"]]["has_beam"] = True

    waiting = unserved = longest = 0
    for row, ue in enumerate(ues):
        candidate, has_data = candidates[row], buffers[row] > 0
        candidate["bits"] = 8 * buffers[row] * (has_data and candidate["busy"] != 2**PROCESSES - 1)
        candidate["waiting"] = candidate["bits"] > 0 or candidate["retx"] != NOBODY
        ue["unserved"], ue["backlogged"] = has_data and (ue["unserved"] or not ue["backlogged"]), has_data
        candidate["sinr_factor"] = sinr_factor(ue, PRIVATE) if candidate["waiting"] else 0.0
        ue["passed_over"] *= candidate["waiting"]
        waiting += candidate["waiting"]
        unserved += candidate["waiting"] and ue["unserved"]
        longest = row if ue["passed_over"] > ues[longest]["passed_over"] else longest

    probe_after = PROBE_AFTER * (1 + waiting // _USERS_A_PLAN) if plans % PROBE_EVERY == 0 else np.inf
    without_beam = 0
    for row, ue in enumerate(ues):
        candidate, probed = candidates[row], row == longest and ue["passed_over"] >= probe_after
        if candidate["waiting"]:
            late = ue["passed_over"] >= _PATIENCE or unserved > _CROWD
            candidate["deadline"] = probed or (ue["unserved"] and late)
            pressing = probed or ue["unserved"] or candidate["retx"] != NOBODY
            candidate["needs_beam"] = pressing and not candidate["has_beam"]
            without_beam += candidate["needs_beam"]
    return without_beam
