"""Buffer status: who has something to be sent in this slot, and who cannot wait."""

from typing import Any

import numpy as np

from blindbeam.mac.slot.buffers import STALE, allowed_bytes, may_resend, survey_flows
from blindbeam.mac.slot.context import Slot
from blindbeam.mac.tables import NOBODY
from blindbeam.mac.ue import link_adaptation
from blindbeam.mac.ue.contexts import PROBE_AFTER, PROBE_EVERY
from blindbeam.numerics.jit import leaf

CANDIDATE = np.dtype(
    [
        ("bits", "<i8"),  # new data that it can take
        ("retx", "<i8"),  # the row of its oldest transport block that waits to be sent again, or NOBODY
        ("busy", "<i8"),  # a bit for each HARQ process that is in use
        ("priority", "<f8"),  # of its retransmission, or else the mean of its bits; from the policy
        ("last_priority", "<f8"),  # of the bits that it would send last
        ("urgency", "<f8"),  # what its first `urgent_bits` have above that
        ("urgent_bits", "<f8"),
        ("deviations", "<f8"),  # the margin of its MCS
        ("factors", "<f8", 3),  # of link adaptation: on its noise, and on the SINR of one layer and of two
        ("waiting", "?"),  # it has either of the first two
        ("deadline", "?"),  # it is served in this slot, at the lowest MCS if need be
        ("has_beam", "?"),
        ("has_own_set", "?"),
        ("recall", "?"),  # it should get its fallback beam now
        ("needs_beam", "?"),  # it has none, and cannot wait for a design in the background
        ("returned", "?"),  # data has just come after a pause, in which it may have moved
        ("silent", "?"),  # it has stopped answering, and is only probed
    ],
    align=True,
)
"""One for each user."""

_FEW = 8  # users without a beam, who each get their fallback beam; a crowd is paired
_BEHIND, _BEHIND_MS = 0.3, 5.0  # of a delay budget, and of a guaranteed rate
_PATIENCE = 2  # the slots for which data that came to an empty buffer may be passed over
_CROWD = 64  # When more such users wait than this, none is passed over, or the last would be late.
_USERS_A_PLAN = 16  # In a larger crowd, a user is naturally passed over for longer.
_PAUSE = 16  # plans since a user's beams were last checked
_SILENT_AFTER = 4  # grants in a row without an ACK or a NACK
_SILENCE, _LONGEST_SILENCE = 4, 128  # plans from probe to probe, for each of those grants
_PROBE_BITS = 128


@leaf
def find_candidates(slot: Slot, answering: bool) -> tuple[int, int, int]:
    """Fill in each user's `CANDIDATE` from the bytes that wait for it.

    Args:
        answering: Whether the caller sends acknowledgements at all.

    Returns:
        How many need a beam, how many have returned, and how many are to `recall` one.
    """
    ues, candidates, tbs = slot.ues, slot.candidates, slot.tbs
    survey_flows(slot)
    for candidate in candidates:
        candidate["has_own_set"] = candidate["recall"] = False
        candidate["retx"], candidate["busy"] = NOBODY, 0
        candidate["deadline"] = candidate["has_beam"] = candidate["needs_beam"] = False
    for row in range(len(tbs) - 1, -1, -1):
        if tbs[row]["user"] != NOBODY:
            candidate = candidates[tbs[row]["user"]]
            candidate["busy"] |= 1 << tbs[row]["harq"]
            if tbs[row]["nacked"] and may_resend(slot, tbs[row]):
                candidate["retx"] = row
    for beam in slot.paired:
        if beam["user"] != NOBODY:
            candidates[beam["user"]]["has_beam"] = True
    for beams in slot.sets:
        if beams["size"] == 1 and slot.paired[beams["first"]]["user"] != NOBODY:
            candidates[slot.paired[beams["first"]]["user"]]["has_own_set"] = True

    waiting = unserved = returned = longest = 0
    for row, ue in enumerate(ues):
        candidate = candidates[row]
        _take_buffer(slot, ue, candidate, answering)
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
    recalls = 0
    for row, ue in enumerate(ues):
        candidate = candidates[row]
        if candidate["waiting"] and not candidate["has_own_set"] and recalls < _FEW and without_beam <= _FEW:
            candidate["recall"] = candidate["needs_beam"] or (slot.guards_deadlines and _is_behind(slot, ue))
            recalls += candidate["recall"]
    return without_beam, returned, recalls


@leaf
def _is_behind(slot: Slot, ue: Any) -> bool:
    """Whether a flow is so near to missing its QoS that its user may need all the power."""
    for flow in slot.flows[ue["first_flow"] : ue["first_flow"] + ue["flows"]]:
        late = flow["waited_ms"] > _BEHIND * flow["delay_budget_ms"] or flow["owed_ms"] > _BEHIND_MS
        if late and flow["critical"] and flow["bytes"]:
            return True
    return False


@leaf
def _take_buffer(slot: Slot, ue: Any, candidate: Any, answering: bool) -> None:
    size, has_data, every_process = 0, False, 2**slot.processes - 1
    for row in range(ue["first_flow"], ue["first_flow"] + ue["flows"]):
        size, has_data = size + allowed_bytes(slot, row), has_data or slot.buffers[row] > 0
    if slot.buffers[ue["first_flow"]] == STALE:
        candidate["retx"] = NOBODY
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
    ue["passed_over"] *= candidate["waiting"] or (has_data and not size)
    candidate["deviations"] = slot.deviations
    if candidate["waiting"]:
        link_adaptation.fill_factors(ue, slot.deviations, candidate["factors"])
