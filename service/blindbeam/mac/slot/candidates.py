"""Buffer status: who has something to be sent in this slot, and who cannot wait."""

from typing import Any

import numpy as np

from blindbeam.mac.slot.context import Slot
from blindbeam.mac.tables import NOBODY
from blindbeam.mac.ue import link_adaptation
from blindbeam.mac.ue.contexts import PROBE_AFTER, PROBE_EVERY
from blindbeam.numerics.jit import leaf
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
        ("factors", "<f8", 3),  # of link adaptation: on its noise, and on the SINR of one layer and of two
        ("waiting", "?"),  # it has either of the first two
        ("deadline", "?"),  # it is served in this slot, at the lowest MCS if need be
        ("has_beam", "?"),
        ("needs_beam", "?"),  # it has none, and cannot wait for a design in the background
        ("returned", "?"),  # data has just come after a pause, in which it may have moved
        ("silent", "?"),  # it has stopped answering, and is only probed
    ],
    align=True,
)
"""One for each user."""

_PATIENCE = 2  # the slots for which data that came to an empty buffer may be passed over
_CROWD = 64  # When more such users wait than this, none is passed over, or the last would be late.
_USERS_A_PLAN = 16  # In a larger crowd, a user is naturally passed over for longer.
_PAUSE = 16  # plans since a user's beams were last checked
_SILENT_AFTER = 4  # grants in a row without an ACK or a NACK
_SILENCE, _LONGEST_SILENCE = 4, 128  # plans from probe to probe, for each of those grants
_PROBE_BITS = 128


@leaf
def find_candidates(slot: Slot, buffers: Integers, answering: bool) -> tuple[int, int]:
    """Fill in each user's `CANDIDATE` from the bytes that wait for it.

    Args:
        answering: Whether the caller sends acknowledgements at all.

    Returns:
        How many need a beam, and how many have returned.
    """
    ues, candidates, tbs = slot.ues, slot.candidates, slot.tbs
    for candidate in candidates:
        candidate["retx"], candidate["busy"] = NOBODY, 0
        candidate["deadline"] = candidate["has_beam"] = candidate["needs_beam"] = False
    for row in range(len(tbs) - 1, -1, -1):
        if tbs[row]["user"] != NOBODY:
            candidate = candidates[tbs[row]["user"]]
            candidate["busy"] |= 1 << tbs[row]["harq"]
            if tbs[row]["nacked"] and buffers[tbs[row]["user"]] != STALE:
                candidate["retx"] = row
    for beam in slot.paired:
        if beam["user"] != NOBODY:
            candidates[beam["user"]]["has_beam"] = True

    waiting = unserved = returned = longest = 0
    for row, ue in enumerate(ues):
        candidate = candidates[row]
        _take_buffer(slot, ue, candidate, buffers[row], answering)
        waiting, returned = waiting + candidate["waiting"], returned + candidate["returned"]
        unserved += candidate["waiting"] and ue["unserved"]
        longest = row if ue["passed_over"] > ues[longest]["passed_over"] else longest

    probe_after = PROBE_AFTER * (1 + waiting // _USERS_A_PLAN) if slot.plans % PROBE_EVERY == 0 else np.inf
    without_beam = 0
    for row, ue in enumerate(ues):
        candidate = candidates[row]
        if candidate["waiting"]:
            probed = candidate["silent"] or (row == longest and ue["passed_over"] >= probe_after)
            late = ue["passed_over"] >= _PATIENCE or unserved > _CROWD
            candidate["deadline"] = probed or (ue["unserved"] and late)
            pressing = probed or ue["unserved"] or candidate["retx"] != NOBODY
            candidate["needs_beam"] = pressing and not candidate["has_beam"]
            without_beam += candidate["needs_beam"]
    return without_beam, returned


@leaf
def _take_buffer(slot: Slot, ue: Any, candidate: Any, size: int, answering: bool) -> None:
    has_data, every_process = size > 0, 2**slot.processes - 1
    candidate["bits"] = 8 * size * (has_data and candidate["busy"] & every_process != every_process)
    candidate["silent"] = answering and ue["unanswered"] >= _SILENT_AFTER
    if candidate["silent"]:
        candidate["bits"] = min(candidate["bits"], _PROBE_BITS)
        if slot.plans - ue["granted"] < min(_SILENCE * ue["unanswered"], _LONGEST_SILENCE):
            candidate["bits"], candidate["retx"] = 0, NOBODY
    candidate["waiting"] = candidate["bits"] > 0 or candidate["retx"] != NOBODY
    arrived = has_data and not ue["backlogged"]
    candidate["returned"] = arrived and candidate["has_beam"] and slot.plans - ue["considered"] >= _PAUSE
    ue["unserved"], ue["backlogged"] = has_data and (ue["unserved"] or arrived), has_data
    ue["passed_over"] *= candidate["waiting"]
    if candidate["waiting"]:
        link_adaptation.fill_factors(ue, slot.deviations, candidate["factors"])
