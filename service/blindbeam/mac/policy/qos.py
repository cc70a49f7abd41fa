"""Proportional fairness, weighed by each flow's priority level, delay budget and guaranteed rate."""

import math

import numpy as np

from blindbeam.mac.nr.five_qi import DEFAULT_5QI, FIVE_QIS, LOWEST_PRIORITY
from blindbeam.mac.policy.base import Candidates, Flows
from blindbeam.mac.policy.proportional_fair import ProportionalFair
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Flags, Reals

_USUAL_LEVEL = LOWEST_PRIORITY + 1 - FIVE_QIS[DEFAULT_5QI].priority
_USUAL_CRITICAL = 2.5  # times that, for a 5QI such as 3 or 89
_IN_TIME = 0.7  # of a budget; the rest is left for retransmissions
_NEED, _AGE, _OWED_MS = 20.0, 3.0, 6.0
_HOPELESS, _LATE, _MOST, _MOST_IN_DESIGN = 20.0, 3.0, 100.0, 6.0
_OVER_GBR = 1.5
_IDLE_MS = 100.0
_MOST_ALONE = 0.8  # of its user's peak rate, for a flow to be admitted
_PAIRING_GAIN, _PAIRS_FROM = 3.0, 2.0  # at most, and the peak rate from which pairing makes room


class Qos(ProportionalFair):
    """A flow's priority is its user's, times `(128 - level) / 38`, as in srsRAN and 5G-LENA.

    Fairness would hold back a flow that needs more than its share. So a critical flow has a second priority,
    which counts if it is higher: `urgency` times what a resource block is worth to the neediest user, over
    the bits that it would carry for this one. At an urgency of about 3 a flow outweighs any paired set.
    """

    guards_deadlines = True
    _for_the_call: tuple[Reals, Reals, Reals] | None = None

    def flow_priorities(self, users: Candidates, priorities: Reals, *, for_design: bool) -> Reals:
        flows = users.flows
        if self._for_the_call is None:
            levels = (LOWEST_PRIORITY + 1 - flows.priority) / _USUAL_LEVEL
            peaks = np.maximum(users.peak_rate[flows.user], 0.1)
            self._for_the_call = levels, peaks, _admitted(flows, peaks) * levels / (_USUAL_CRITICAL * peaks)
        now = flows.bytes, flows.waited_ms, flows.delay_budget_ms, flows.peak_mbit_s, flows.owed_ms
        most = _MOST_IN_DESIGN if for_design else _MOST
        return _weighed(priorities[flows.user], *self._for_the_call, np.array(now), most)


def _admitted(flows: Flows, peaks: Reals) -> Flags:
    """The critical flows that the cell can carry, by priority level and then the cheapest first.

    The others get plain fairness, so that a guarantee which cannot be met takes nothing from those that can.
    """
    active = flows.critical & (flows.idle_ms < _IDLE_MS)
    demands = np.where(flows.gbr_mbit_s > 0, flows.gbr_mbit_s, flows.average_mbit_s)
    shares = demands / np.where(flows.peak_mbit_s > 0, flows.peak_mbit_s, np.inf)
    active &= shares < _MOST_ALONE
    loads = active * shares / np.minimum(np.maximum(peaks / _PAIRS_FROM, 1), _PAIRING_GAIN)
    order = np.lexsort((loads, flows.priority))
    active[order] &= loads[order].cumsum() <= 1
    active &= (flows.average_mbit_s < _OVER_GBR * demands + 0.1) | (flows.gbr_mbit_s == 0)
    return active


@kernel
def _weighed(of_users: Reals, levels: Reals, peaks: Reals, scales: Reals, now: Reals, most: float) -> Reals:
    """Each flow's fair priority, or its urgent one. The rows of `now` are the arguments of `_urgency`."""
    values, highest = np.empty(len(levels)), 0.0
    for flow in range(len(values)):
        values[flow] = of_users[flow] * levels[flow]
        if now[0, flow] > 0:
            highest = max(highest, values[flow] * peaks[flow])
    for flow in range(len(values)):
        if scales[flow]:
            urgency = _urgency(now[0, flow], now[1, flow], now[2, flow], now[3, flow], now[4, flow])
            values[flow] = max(values[flow], min(urgency, most) * scales[flow] * highest)
    return values


@leaf
def _urgency(size: float, waited_ms: float, budget_ms: float, peak_mbit_s: float, owed_ms: float) -> float:
    """It rises with the share of the time left that a flow needs, with its age, and with what it is owed."""
    age = waited_ms / budget_ms
    need = size * 8e-3 / (max(_IN_TIME - age, 0.05) * budget_ms * max(peak_mbit_s, 1.0))
    by_deadline = _NEED * need**2 + _AGE * (2 * age) ** 3 if age < 1 else _LATE
    return by_deadline * (need < _HOPELESS) + math.expm1(max(owed_ms, 0.0) / _OWED_MS)
