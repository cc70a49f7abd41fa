"""Flows in a slot: what waits in each, what that is worth, and which of them fill a transport block."""

from typing import Any

from blindbeam.mac import kpm
from blindbeam.mac.policy import slices
from blindbeam.mac.slot.context import Slot
from blindbeam.mac.tables import NOBODY
from blindbeam.mac.ue import link_adaptation
from blindbeam.mac.ue.flows import UNFULFILLED_MS
from blindbeam.numerics.jit import leaf
from blindbeam.numerics.types import Reals

FULL = 2**40
"""The bytes in a buffer that never empties."""

STALE = -1
"""In place of the bytes of a user who must not be served."""

NO_FLOW = 255

_APART = 2.0  # the ratio of priorities from which a user's first bytes count as more urgent than its last
_SAFE_DEVIATIONS, _SAFE_ROUND_TRIPS = 2.33, 2.0  # One block in a hundred fails, once so little time is left.
_AVERAGE_MS, _MOST_AHEAD_MS, _MOST_OWED_MS = 200.0, 5.0, 2 * UNFULFILLED_MS
_BLER, _HOPED = 0.1, 0.6  # The second is of the peak rate that a designer promised.


@leaf
def survey_flows(slot: Slot) -> None:
    """Find what waits in each flow, and which slices may send."""
    for row, flow in enumerate(slot.flows):
        flow["bytes"] = max(slot.buffers[row], 0)
        flow["waited_ms"] = flow["queued_ms"] = flow["queued_ms"] * (slot.buffers[row] > 0)
    for tb in slot.tbs:
        if tb["nacked"] and tb["user"] != NOBODY:
            ue = slot.ues[tb["user"]]
            for j in range(ue["flows"] * (slot.buffers[ue["first_flow"]] != STALE)):
                flow = slot.flows[ue["first_flow"] + j]
                flow["bytes"] += tb["flow_bytes"][j]
                if j == tb["urgent_flow"]:
                    waited_ms = tb["waited_ms"] + (slot.plans - tb["first_plan"]) * slot.length_ms
                    flow["waited_ms"] = max(flow["waited_ms"], waited_ms)
    for one in slot.slices:
        one["waiting"] = False
    for flow in slot.flows:
        slot.slices[flow["slice"]]["waiting"] |= flow["bytes"] > 0
        if flow["critical"]:
            ue = slot.ues[flow["user"]]
            rate = ue["solo_rate"] * (1 - _BLER) if ue["solo_rate"] else ue["peak_rate"] * _HOPED
            flow["peak_mbit_s"] = rate * slot.elements * slot.prbs / slot.length_ms / 1e3
    slices.open_slot(slot.slices)


@leaf
def allowed_bytes(slot: Slot, row: int) -> int:
    """What a flow has queued, if its slice may send."""
    return max(slot.buffers[row], 0) if slot.slices[slot.flows[row]["slice"]]["weight"] else 0


@leaf
def may_resend(slot: Slot, tb: Any) -> bool:
    """Whether some flow in a transport block may send."""
    ue, held = slot.ues[tb["user"]], False
    for j in range(ue["flows"]):
        if tb["flow_bytes"][j]:
            if slot.slices[slot.flows[ue["first_flow"] + j]["slice"]]["weight"]:
                return True
            held = True
    return not held


@leaf
def weigh_users(slot: Slot, values: Reals) -> None:
    """From the priority of each flow's bits to those of each candidate.

    A user's bits are in two tiers, so that a small urgent packet does not win the band for a download behind
    it. A user whose priority is 0 is not served.
    """
    most = slot.prbs * slot.elements * 2.0  # the bytes of the largest transport block
    for user, candidate in enumerate(slot.candidates):
        if not candidate["waiting"]:
            continue
        ue = slot.ues[user]
        rows, last, resend = range(ue["first_flow"], ue["first_flow"] + ue["flows"]), 0.0, 0.0
        for row in rows:
            value = values[row] * slot.slices[slot.flows[row]["slice"]]["weight"]
            last = value if allowed_bytes(slot, row) else last
            if candidate["retx"] != NOBODY and slot.flows[row]["bytes"]:
                resend = max(resend, value)
        size = worth = urgent_size = urgent_worth = 0.0
        for row in rows:
            flow, part = slot.flows[row], min(allowed_bytes(slot, row), most)
            value = values[row] * slot.slices[flow["slice"]]["weight"]
            size, worth = size + part, worth + part * value
            if part and value > _APART * last:
                urgent_size, urgent_worth = size, worth
            left_ms = flow["delay_budget_ms"] - flow["waited_ms"]
            tight = 0 < left_ms < (_SAFE_ROUND_TRIPS * ue["round_trip"] + 1) * slot.length_ms
            if slot.guards_deadlines and flow["critical"] and part and tight:
                candidate["deviations"] = max(slot.deviations, _SAFE_DEVIATIONS)
        if candidate["deviations"] != slot.deviations:
            link_adaptation.fill_factors(ue, candidate["deviations"], candidate["factors"])
        candidate["urgent_bits"], candidate["last_priority"] = 8 * urgent_size, last
        candidate["urgency"] = max(urgent_worth / max(urgent_size, 1) - last, 0.0)
        if candidate["retx"] != NOBODY:
            candidate["priority"] = resend or values[rows.start]
        else:
            candidate["priority"] = worth / max(size, 1)
        if not candidate["priority"]:
            candidate["waiting"] = False


@leaf
def fill(slot: Slot, tb: Any) -> int:
    """Take a new transport block's bytes from its user's flows, by their priorities. Returns how many."""
    ue, left, least_ms = slot.ues[tb["user"]], tb["bits"] // 8, 1e30
    tb["first_plan"], tb["urgent_flow"] = slot.plans, NO_FLOW
    for j in range(ue["flows"]):
        flow = slot.flows[ue["first_flow"] + j]
        tb["flow_bytes"][j] = size = min(left, allowed_bytes(slot, ue["first_flow"] + j))
        if size:
            if flow["critical"] and flow["delay_budget_ms"] - flow["queued_ms"] < least_ms:
                least_ms = flow["delay_budget_ms"] - flow["queued_ms"]
                tb["urgent_flow"], tb["waited_ms"] = j, flow["queued_ms"]
            take(slot, ue["first_flow"] + j, size)
            left -= size
    return int(tb["bits"] // 8 - left)


@leaf
def take(slot: Slot, row: int, size: int) -> None:
    """Send so many of a flow's bytes for the first time."""
    flow = slot.flows[row]
    count(slot, row, kpm.SENT, float(size))
    count(slot, row, kpm.QUEUE, size * flow["queued_ms"])
    slot.buffers[row] -= size
    flow["queued_ms"] *= slot.buffers[row] < FULL // 2  # Nothing waits in a full buffer but for its turn.
    kbit = size * 8e-3
    flow["average_mbit_s"] += kbit / _AVERAGE_MS
    if flow["gbr_mbit_s"]:
        flow["owed_ms"] -= kbit / flow["gbr_mbit_s"]


@leaf
def use_prbs(slot: Slot, tb: Any, prbs: float) -> None:
    """Charge the flows in a transport block for these resource blocks, by their bytes."""
    ue, size = slot.ues[tb["user"]], 0
    for j in range(ue["flows"]):
        size += tb["flow_bytes"][j]
    for j in range(ue["flows"]):
        own = prbs * (tb["flow_bytes"][j] / size if size else j == 0)
        count(slot, ue["first_flow"] + j, kpm.PRBS, own)
        slot.slices[slot.flows[ue["first_flow"] + j]["slice"]]["used"] += own / slot.prbs


@leaf
def close_flows(slot: Slot) -> None:
    """Let the slot pass."""
    counted = NOBODY
    for row, flow in enumerate(slot.flows):
        busy, left = flow["bytes"] > 0, slot.buffers[row] > 0
        flow["kpm"][kpm.BUSY] += busy
        if busy and flow["user"] != counted:
            counted = flow["user"]
            slot.ues[counted]["kpm"][kpm.BUSY] += 1
        slot.slices[flow["slice"]]["backlogged"] |= left
        flow["queued_ms"] = (flow["queued_ms"] + slot.length_ms) * left
        flow["idle_ms"] = (flow["idle_ms"] + slot.length_ms) * (not busy)
        kept = max(1 - slot.length_ms / _AVERAGE_MS, 0.0)
        flow["average_mbit_s"] *= kept
        if flow["gbr_mbit_s"]:
            owed_ms = flow["owed_ms"] + slot.length_ms if left else flow["owed_ms"] * kept
            flow["owed_ms"] = min(max(owed_ms, -_MOST_AHEAD_MS), _MOST_OWED_MS)
            flow["unfulfilled_slots"] += flow["owed_ms"] > UNFULFILLED_MS
    for one in slot.slices:
        one["kpm"][kpm.BUSY] += one["waiting"]
    slices.close_slot(slot.slices)


@leaf
def count(slot: Slot, row: int, counter: int, amount: float) -> None:
    """Add to a counter of a flow, and to those of its user and its slice."""
    flow = slot.flows[row]
    flow["kpm"][counter] += amount
    slot.ues[flow["user"]]["kpm"][counter] += amount
    slot.slices[flow["slice"]]["kpm"][counter] += amount


@leaf
def count_block(slot: Slot, tb: Any, counter: int, amount: float) -> None:
    """Add once for a transport block's user, and once for each flow and slice that has bytes in it."""
    ue, seen = slot.ues[tb["user"]], 0
    ue["kpm"][counter] += amount
    for j in range(ue["flows"]):
        if tb["flow_bytes"][j]:
            flow = slot.flows[ue["first_flow"] + j]
            flow["kpm"][counter] += amount
            slot.slices[flow["slice"]]["kpm"][counter] += amount * (not seen >> flow["slice"] & 1)
            seen |= 1 << flow["slice"]


@leaf
def count_delivery(slot: Slot, tb: Any) -> None:
    ue, air_ms = slot.ues[tb["user"]], (tb["plan"] - tb["first_plan"] + 1) * slot.length_ms
    for j in range(ue["flows"]):
        count(slot, ue["first_flow"] + j, kpm.DELIVERED, float(tb["flow_bytes"][j]))
        count(slot, ue["first_flow"] + j, kpm.AIR, tb["flow_bytes"][j] * air_ms)
