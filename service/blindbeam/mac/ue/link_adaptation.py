"""Link adaptation: learning from ACK and NACK how far each predicted SINR is off, and how sure that is.

In dB, a transmission's SINR is taken to be

    predicted - 10 log10(1 + share (10^(noise / 10) - 1)) + offset + local offset + chance

`noise` is what a user hears above the noise that the caller states, which is that `share` of its disturbance.
It has an `offset` for one layer, for two, and for the common stream. The local offset is that of one beam.
The block is decoded if this SINR reaches what it needs, but for an *error floor* of failures that no MCS
would cure.

The belief in the noise and the offsets is Gaussian, and each report updates it by assumed-density filtering.
An MCS is chosen at the quantile of that belief which the target error rate names. Sudden changes break the
model, so they are looked for: a fall by a CUSUM test on the failures, and a rise by probing.
"""

import functools
import math
from statistics import NormalDist
from typing import Any

import numpy as np

from blindbeam.mac.tables import Table
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Reals

NOISE, ONE_LAYER, TWO_LAYERS, COMMON_STREAM = range(4)
"""The entries of a belief. The last three are the kinds of stream."""

OUTDATED = 0
"""In place of a kind: the transmission was on a beam that no longer fitted, and teaches nothing."""

COLUMNS = [
    ("belief_db", "<f4", 4),
    ("covariance", "<f4", (4, 4)),
    ("chance", "<f4"),  # the variance of an SINR from one slot to the next
    ("floor", "<f4"),
    ("caution_db", "<f4", 4),  # by kind: what the quantile has been found to lack
    ("usual_noise_db", "<f4"),
    ("alarm", "<f4"),  # the evidence of a fall, as a log-likelihood ratio
    ("luck", "<f4"),  # how many failures were expected since the last
    ("probe_db", "<f4"),  # how far above the belief the next probe goes
]
"""Those of a UE context."""

REPORT = [
    ("excess_db", "<f4"),  # the SINR that was predicted, less the one that was needed
    ("noise_share", "<f4"),
    ("variance", "<f4"),  # what a narrow allocation adds
    ("kind", "u1"),
    ("aimed", "?"),  # whether the MCS was chosen for the target, and not by the buffer or the table's ends
    ("probe", "?"),
]
"""The columns that say what was hoped of a transmission."""

BEAM_VARIANCE = 0.8
"""Of a local offset of which nothing is known."""

_START_DB = np.array([0.0, -2.0, -1.5, -1.5])
_START_COVARIANCE = 4 * np.outer([0, 1, 1, 1], [0, 1, 1, 1]) + np.diag([1.0, 2, 2, 3])
_GUESS_VARIANCE, _MOST_NOISE_DB = 12.0, 150.0
_SHARED_DRIFT, _OWN_DRIFT = 0.002, 0.001  # the variance that each slot adds
_UNUSED_DRIFT = 0.005  # the share by which that of two layers outgrows that of one, while they are unused
_LOCAL_DRIFT = 0.01  # with each report
_RELAX = 0.001  # of what an unused kind of stream lags, in each slot, so that it is tried again

_HOPE, _EXPLORATION = 0.3, 1.5  # standard deviations: of a rank's offset, and of its excess over one layer's
_HALF_STEP_DB = 0.6  # what rounding down to an MCS adds to a margin, on average
_CAUTION_STEP_DB, _MOST_CAUTION_DB = 0.08, 4.0  # A larger step would fight the belief's own moves.
_LEAST_FLOOR, _MOST_FLOOR, _FLOOR_STEP = 0.004, 0.5, 0.04
_CHANCE_STEP, _LEAST_CHANCE, _MOST_CHANCE = 0.15, 0.1, 9.0
_COMBINING_DOUBT, _COMBINING_VARIANCE = 0.04, 2.0  # a retransmission's chances are less well known

_ALARM, _ALARM_BY_CHANCE, _ALARM_BY_FLOOR, _FALL_DB = 6.0, 5.0, 20.0, 6.0
_LUCK, _LUCK_AFTER_A_FALL, _LUCK_WITHOUT_PROBES = 2.5, 0.6, 6.0
_FIRST_PROBE_DB, _MOST_PROBE_DB = 1.5, 12.0

_DB = 10 / math.log(10)


def start(contexts: Table) -> None:
    """Give these users a newcomer's belief."""
    contexts["belief_db"], contexts["covariance"] = _START_DB, _START_COVARIANCE
    contexts["chance"], contexts["floor"], contexts["probe_db"] = 0.7, _LEAST_FLOOR, _FIRST_PROBE_DB
    contexts["caution_db"] = contexts["usual_noise_db"] = contexts["alarm"] = contexts["luck"] = 0


def expect_noise(context: Table, factor: float) -> None:
    """Start one user anew, from a rough guess at the factor on its noise."""
    start(context)
    context["belief_db"][:, NOISE] = context["usual_noise_db"] = min(_DB * math.log(factor), _MOST_NOISE_DB)
    context["covariance"][:, NOISE, NOISE] = _GUESS_VARIANCE


@functools.lru_cache(maxsize=64)
def quantile(target: float) -> float:
    """How many standard deviations of margin let that share of transport blocks fail."""
    return -NormalDist().inv_cdf(target)


@leaf
def believed_db(ue: Any, local: Any, report: Any) -> tuple[float, float, float]:
    """The mean and the variance of a transmission's margin, and its slope by the noise.

    Args:
        local: The local offset and its variance.
    """
    kind, covariance, share = report["kind"], ue["covariance"], report["noise_share"]
    heard = share * math.exp(ue["belief_db"][NOISE] / _DB)
    slope = -heard / (1 - share + heard)
    mean = report["excess_db"] - _DB * math.log(1 - share + heard) + ue["belief_db"][kind] + local[0]
    own = covariance[kind, kind] + slope * (2 * covariance[kind, NOISE] + slope * covariance[NOISE, NOISE])
    return mean, max(own, 0.0) + local[1] + ue["chance"] + report["variance"], slope


@leaf
def back_off_db(ue: Any, kind: int, variance: float, deviations: float) -> float:
    """How far under its mean an SINR of this variance is taken to lie, when an MCS is chosen."""
    return float(deviations * math.sqrt(variance) - _HALF_STEP_DB + ue["caution_db"][kind])


@leaf
def fill_factors(ue: Any, deviations: float, out: Reals) -> None:
    """On a user's noise, and on the SINR of one layer and of two. A rank that is untried looks promising."""
    out[NOISE] = math.exp(ue["belief_db"][NOISE] / _DB)
    for kind in (ONE_LAYER, TWO_LAYERS):
        back_off = back_off_db(ue, kind, ue["chance"] + BEAM_VARIANCE / 2, deviations)
        out[kind] = math.exp((ue["belief_db"][kind] + _hope_db(ue, kind) - back_off) / _DB)


@leaf
def sober_factor(ue: Any, kind: int, variance: float, deviations: float) -> float:
    """From an SINR with `fill_factors` to about the one that sets an MCS, given a further variance."""
    own = ue["covariance"][kind, kind]
    spread = math.sqrt(own + ue["covariance"][NOISE, NOISE] / 2 + ue["chance"] + variance)
    back_off = deviations * (spread - math.sqrt(ue["chance"] + BEAM_VARIANCE / 2)) + _hope_db(ue, kind)
    return math.exp(-back_off / _DB)


@kernel
def factors(ues: Table, deviations: float) -> Reals:
    """Each user's, [users, 3]."""
    out = np.empty((len(ues), 3))
    for row, ue in enumerate(ues):
        fill_factors(ue, deviations, out[row])
    return out


@leaf
def wants_probe(ue: Any) -> bool:
    """Whether so long a run of ACKs suggests that the SINR has risen. It is sooner after a fall."""
    fallen = ue["belief_db"][NOISE] > ue["usual_noise_db"] + 3
    return bool(ue["luck"] > (_LUCK_AFTER_A_FALL if fallen else _LUCK))


@leaf
def learn(ue: Any, local: Any, report: Any, acked: bool, target: float) -> float:
    """Take in what became of a first transmission. Returns the probability that the floor made it fail."""
    kind = report["kind"]
    mean, variance, slope = believed_db(ue, local, report)
    if report["probe"] and acked:
        _doubt(ue, max(1 - mean, ue["probe_db"]) ** 2)
        mean, variance, slope = believed_db(ue, local, report)
    deviation = math.sqrt(variance)
    failure = _failure(ue, mean / deviation)
    likelihood = max(1 - failure, 1e-9) if acked else failure
    # The first derivative of the log-likelihood by the mean, and minus the second.
    density = (1 - ue["floor"]) * math.exp(-(mean**2) / variance / 2) / math.sqrt(2 * math.pi * variance)
    first = (density if acked else -density) / likelihood
    second = max(first * (first + mean / variance), -1 / variance)
    _update(ue, kind, slope, first, second)
    local[0] += local[1] * first
    local[1] += _LOCAL_DRIFT - local[1] ** 2 * second

    by_floor = 0.0 if acked else ue["floor"] / failure
    if report["aimed"]:
        caution_db = ue["caution_db"][kind] + _CAUTION_STEP_DB * (
            (not acked) - by_floor - target * (1 - ue["floor"])
        )
        ue["caution_db"][kind] = min(max(caution_db, -_MOST_CAUTION_DB), _MOST_CAUTION_DB)
    if kind == COMMON_STREAM:
        return by_floor
    chance = ue["chance"] * math.exp(_CHANCE_STEP * ue["chance"] * min(first**2 - second, 2.0) / 2)
    ue["chance"] = min(max(chance, _LEAST_CHANCE), _MOST_CHANCE)
    if not acked:
        ue["luck"], ue["probe_db"] = ue["luck"] * by_floor, _FIRST_PROBE_DB
        _suspect(ue, -math.log(failure), slope)
    elif report["probe"]:
        ue["luck"], ue["probe_db"], ue["alarm"] = 2 * _LUCK, min(2 * ue["probe_db"], _MOST_PROBE_DB), 0
    else:
        ue["luck"], ue["alarm"] = ue["luck"] + (target if report["aimed"] else failure - ue["floor"]), 0
        # Where no MCS is raised to probe, a belief that has fallen far is widened, so that ACKs can lift it.
        if ue["luck"] > _LUCK_WITHOUT_PROBES and ue["belief_db"][kind] < -2 * _FALL_DB:
            ue["luck"] = 0
            _doubt(ue, _FALL_DB**2 / 2)
    return by_floor


@leaf
def learn_from_retransmission(ue: Any, local: Any, report: Any, acked: bool) -> float:
    """Likewise. One should hardly fail. If it does, the SINR has fallen or there is an error floor."""
    mean, variance, slope = believed_db(ue, local, report)
    failure = min(_failure(ue, mean / math.sqrt(variance + _COMBINING_VARIANCE)) + _COMBINING_DOUBT, 1.0)
    by_floor = 0.0 if acked else ue["floor"] / failure
    # One step of expectation maximisation. A first transmission could not tell the floor from fading.
    ue["floor"] = min(max(ue["floor"] + _FLOOR_STEP * (by_floor - ue["floor"]), _LEAST_FLOOR), _MOST_FLOOR)
    _suspect(ue, -2.0 if acked else -math.log(failure), slope)
    return by_floor


@leaf
def age(ue: Any, slots: int) -> None:
    """Let so many slots pass. No belief grows vaguer than a newcomer's."""
    covariance, belief_db = ue["covariance"], ue["belief_db"]
    if min(covariance[ONE_LAYER, ONE_LAYER], covariance[TWO_LAYERS, TWO_LAYERS]) < _START_COVARIANCE[1, 1]:
        for i in range(1, 4):
            for k in range(1, 4):
                covariance[i, k] += slots * _SHARED_DRIFT
    for i in range(4):
        covariance[i, i] += slots * _OWN_DRIFT * (covariance[i, i] < _START_COVARIANCE[i, i])
    used = ONE_LAYER if covariance[ONE_LAYER, ONE_LAYER] < covariance[TWO_LAYERS, TWO_LAYERS] else TWO_LAYERS
    if covariance[TWO_LAYERS, TWO_LAYERS] < _START_COVARIANCE[TWO_LAYERS, TWO_LAYERS]:
        excess = covariance[TWO_LAYERS, TWO_LAYERS] - covariance[used, used]
        covariance[TWO_LAYERS, TWO_LAYERS] += slots * _UNUSED_DRIFT * excess
    for kind in range(1, 4):
        lag_db = belief_db[used] - _START_DB[used] - belief_db[kind] + _START_DB[kind]
        belief_db[kind] += slots * _RELAX * max(lag_db, 0.0)
    ue["usual_noise_db"] += slots * 5e-4 * (belief_db[NOISE] - ue["usual_noise_db"])


@leaf
def _hope_db(ue: Any, kind: int) -> float:
    """An upper confidence bound, by which a user who has settled on one layer tries two again."""
    covariance = ue["covariance"]
    own = math.sqrt(covariance[kind, kind])
    return _HOPE * own + _EXPLORATION * max(own - math.sqrt(covariance[ONE_LAYER, ONE_LAYER]), 0.0)


@leaf
def _failure(ue: Any, deviations: float) -> float:
    return float(1 - (1 - ue["floor"]) * math.erfc(-deviations / math.sqrt(2)) / 2)


@leaf
def _update(ue: Any, kind: int, slope: float, first: float, second: float) -> None:
    """m += C h first and C -= C h h^T C second, where h is the margin's gradient."""
    covariance, belief_db = ue["covariance"], ue["belief_db"]
    gains = (
        covariance[0, kind] + slope * covariance[0, NOISE],
        covariance[1, kind] + slope * covariance[1, NOISE],
        covariance[2, kind] + slope * covariance[2, NOISE],
        covariance[3, kind] + slope * covariance[3, NOISE],
    )
    for i in range(4):
        belief_db[i] += gains[i] * first
        for k in range(4):
            covariance[i, k] -= gains[i] * gains[k] * second
    belief_db[NOISE] = min(max(belief_db[NOISE], 0.0), _MOST_NOISE_DB)


@leaf
def _suspect(ue: Any, evidence: float, slope: float) -> None:
    """With enough evidence, take it that the disturbance has grown by `_FALL_DB`, give or take as much."""
    ue["alarm"] = max(ue["alarm"] + evidence, 0.0)
    # Failures come in runs for a user who fades, or whose missed grant leaves it unable to size the next.
    if ue["alarm"] > _ALARM + _ALARM_BY_CHANCE * ue["chance"] + _ALARM_BY_FLOOR * ue["floor"]:
        ue["alarm"], ue["floor"] = ue["alarm"] / 2, max(ue["floor"] / 2, _LEAST_FLOOR)
        if slope < 0:
            ue["belief_db"][NOISE] += _DB * math.log(1 + (math.exp(_FALL_DB / _DB) - 1) / max(-slope, 1e-4))
        else:
            for kind in range(1, 4):
                ue["belief_db"][kind] -= _FALL_DB
        _doubt(ue, _FALL_DB**2 / 2)


@leaf
def _doubt(ue: Any, variance: float) -> None:
    """Allow for a change: in the noise where that is raised, and else in all three offsets alike."""
    if ue["belief_db"][NOISE] > 1.5:
        ue["covariance"][NOISE, NOISE] += variance
    else:
        for i in range(1, 4):
            for k in range(1, 4):
                ue["covariance"][i, k] += variance
