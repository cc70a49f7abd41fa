"""Proportional fairness, weighed by each flow's priority level, delay budget and guaranteed rate."""

import math

import numpy as np

from blindbeam.mac.nr.five_qi import DEFAULT_5QI, FIVE_QIS, LOWEST_PRIORITY
from blindbeam.mac.policy.base import Candidates, Flows
from blindbeam.mac.policy.proportional_fair import ProportionalFair
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Integers, Reals

_USUAL_LEVEL = LOWEST_PRIORITY + 1 - FIVE_QIS[DEFAULT_5QI].priority
_USUAL_CRITICAL = 2.5  # times that, for a 5QI such as 3 or 89
_IN_TIME = 0.7  # of a budget; the rest is left for retransmissions
_NEED, _AGE, _OWED_MS = 20.0, 3.0, 6.0
_HOPELESS, _LATE, _MOST, _MOST_IN_DESIGN, _MOST_CROWDED_OUT = 20.0, 3.0, 100.0, 6.0, 3.0
_LEAST_LEFT = 0.2  # of a budget, in judging whether all flows can be in time
_OVER_GBR = 1.5
_IDLE_MS = 100.0
_MOST_ALONE = 0.8  # of its user's peak rate, for a flow to be admitted
_PAIRING_GAIN, _PAIRS_FROM = 3.0, 2.0  # at most, and the peak rate from which pairing makes room
_LEVEL, _PEAK, _SCALE, _LOAD = range(4)


class Qos(ProportionalFair):
    """A flow's priority is its user's, times `(128 - level) / 38`, as in srsRAN and 5G-LENA.

    Fairness would hold back a flow that needs more than its share. So a critical flow has a second priority,
    which counts if it is higher: `urgency` times what a resource block is worth to the neediest user, over
    the bits that it would carry for this one. At an urgency of about 3 a flow outweighs any paired set.
    """

    guards_deadlines = True
    _for_the_call: tuple[Reals, Integers] | None = None

    def flow_priorities(self, users: Candidates, priorities: Reals, *, for_design: bool) -> Reals:
        flows = users.flows
        if self._for_the_call is None:
            self._for_the_call = _admit(flows, users.peak_rate[flows.user])
        now = flows.bytes, flows.waited_ms, flows.delay_budget_ms, flows.peak_mbit_s, flows.owed_ms
        return _weighed(priorities[flows.user], *self._for_the_call, np.array(now), for_design)


def _admit(flows: Flows, peaks: Reals) -> tuple[Reals, Integers]:
    """The critical flows that the cell can carry, by priority level and then the cheapest first.

    The others get plain fairness, so that a guarantee which cannot be met takes nothing from those that can.

    Returns:
        For each flow, a factor on its user's priority, its user's peak rate, a factor on its urgency
        (0 unless it is admitted), and the share of the cell that it needs. Then the flows in that order.
    """
    rates = flows.gbr_mbit_s, flows.average_mbit_s, flows.peak_mbit_s
    terms, load = _terms(np.array((flows.priority, flows.critical, flows.idle_ms, *rates, peaks)))
    order = np.lexsort((terms[_LOAD], flows.priority))
    if load > 1:
        terms[_SCALE, order] *= terms[_LOAD, order].cumsum() <= 1
    return terms, order


@kernel
def _terms(columns: Reals) -> tuple[Reals, float]:
    """Those of `_admit` if the cell had room for all, and the sum of their loads."""
    terms, total = np.empty((4, columns.shape[1])), 0.0
    for flow in range(columns.shape[1]):
        priority, critical, idle_ms, gbr, average, alone, peak = columns[:, flow]
        level, peak = (LOWEST_PRIORITY + 1 - priority) / _USUAL_LEVEL, max(peak, 0.1)
        share = (gbr or average) / alone if alone > 0 else 0.0
        active = critical > 0 and idle_ms < _IDLE_MS and share < _MOST_ALONE
        load = active * share / min(max(peak / _PAIRS_FROM, 1.0), _PAIRING_GAIN)
        urgent = active and (gbr == 0 or average < _OVER_GBR * gbr + 0.1)
        terms[_LEVEL, flow], terms[_PEAK, flow], terms[_LOAD, flow] = level, peak, load
        terms[_SCALE, flow], total = urgent * level / (_USUAL_CRITICAL * peak), total + load
    return terms, total


@kernel
def _weighed(of_users: Reals, terms: Reals, order: Integers, now: Reals, for_design: bool) -> Reals:
    """Each flow's fair priority, or its urgent one. `now` has a column for each.

    When more waits than can be sent in time, serving the most urgent first would make every flow late. Those
    for which the flows before them in `order` leave no time are then held to a low urgency.
    """
    values, highest, taken = np.empty(len(of_users)), 0.0, 0.0
    for flow in range(len(values)):
        values[flow] = of_users[flow] * terms[_LEVEL, flow]
        if now[0, flow] > 0:
            highest = max(highest, values[flow] * terms[_PEAK, flow])
    for flow in order:
        if terms[_SCALE, flow]:
            size, waited_ms, budget_ms, peak_mbit_s, owed_ms = now[:, flow]
            alone_ms = size * 8e-3 / max(peak_mbit_s, 1.0)
            share = alone_ms / max(budget_ms - waited_ms, _LEAST_LEFT * budget_ms)
            crowded_out = taken > 0 and taken + share > 1 and share < _HOPELESS  # A download has no deadline.
            taken += share * (share <= 1)
            most = _MOST_IN_DESIGN if for_design else _MOST_CROWDED_OUT if crowded_out else _MOST
            urgency = min(_urgency(alone_ms, waited_ms, budget_ms, owed_ms), most)
            values[flow] = max(values[flow], urgency * terms[_SCALE, flow] * highest)
    return values


@leaf
def _urgency(alone_ms: float, waited_ms: float, budget_ms: float, owed_ms: float) -> float:
    """It rises with the share of the time left that a flow needs, with its age, and with what it is owed."""
    age = waited_ms / budget_ms
    need = alone_ms / (max(_IN_TIME - age, 0.05) * budget_ms)
    by_deadline = _NEED * need**2 + _AGE * (2 * age) ** 3 if age < 1 else _LATE
    return by_deadline * (need < _HOPELESS) + math.expm1(max(owed_ms, 0.0) / _OWED_MS)
