"""Whether lines of antennas behave as evenly spaced elements do, by linear prediction along them.

At one delay, a line receives a few plane waves, so one predictor serves all along it. If a predictor for each
place in a repeating block does much better, the line is really several. If taking out one delay's phases
makes the others more predictable, those phases belong to the receive chains. Gains are in nats per antenna.
"""

import math
from typing import NamedTuple

import numpy as np

from blindbeam.inputs.limits import Array
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Complexes, Integers, Reals
from blindbeam.numerics.vectors import abs2

_LOADING = 0.003  # of a tap's power: errors under this are not compared
_LEAST_WEIGHT = 0.05
# The moments of x[n], x[n - 1] and x[n - 2], and the number of such windows; then those of pairs.
_X0X0, _X1X1, _X2X2, _X0X1, _X0X2, _X1X2, _WINDOWS, _PAIR00, _PAIR11, _PAIR01, _PAIRS = range(11)
_MOMENTS = 11


class Evenness(NamedTuple):
    """What each explanation gains, as a weighted mean over the taps.

    Attributes:
        blocks: Cutting the lines into blocks of the best length.
        shared_phases: Taking the first tap's phases out of the other taps.
        own_phases: Taking them out of that tap itself, which always gains a little.
        prediction: Predicting at all. Antennas in no order gain nothing by it.
        unlike_pairs: The difference in power between lines 2 i and 2 i + 1, as a share of their sum.
    """

    blocks: float
    shared_phases: float
    own_phases: float
    prediction: float
    unlike_pairs: float


def evenness_of(taps: Array, weights: Reals, lines: Integers) -> Evenness:
    """Measure complex64 [taps, columns] along `lines`, [lines, length], which index the columns."""
    return Evenness(*_gains(taps, weights, lines))


@kernel
def _gains(taps: Array, weights: Reals, lines: Integers) -> tuple[float, float, float, float, float]:
    length = lines.shape[1]
    moments, gains = np.empty((length + 4, _MOMENTS), np.complex128), np.empty((length, 2))
    for block in range(length):
        gains[block, 0] = gains[block, 1] = 0
    shared = own = prediction = unlike = best = 0.0
    total = 1e-30
    for tap in range(len(taps)):
        weight = weights[tap]
        if weight < _LEAST_WEIGHT:
            continue
        power, difference = _take_moments(taps, tap, False, lines, moments)
        loading, whole = _LOADING * power, 0.0
        for order in range(1, 3):
            whole = _error(moments, order, 0, loading)
            for block in range(2, length // 2 + 1):
                if length % block == 0 and length >= 3 * order:
                    gains[block, order - 1] += weight * _log_ratio(
                        whole, _error(moments, order, block, loading)
                    )
        total, unlike = total + weight, unlike + weight * difference
        prediction += weight * _log_ratio(power, whole)
        _take_moments(taps, tap, True, lines, moments)
        gain = _log_ratio(whole, _error(moments, 2, 0, loading))
        own, shared = (own, shared + weight * gain) if tap else (gain, 0.0)
    for block in range(length):
        for order in range(2):
            best = gains[block, order] if gains[block, order] > best else best
    return best / total, shared / (abs(total - weights[0]) + 0.1), own, prediction / total, unlike / total


@leaf
def _take_moments(
    taps: Array, tap: int, rephase: bool, lines: Integers, moments: Complexes
) -> tuple[float, float]:
    """Sum each place's moments over the lines, and all places' in the last row, without dead antennas.

    Returns the tap's power, and its `unlike_pairs`.
    """
    for n in range(len(moments)):
        for moment in range(_MOMENTS):
            moments[n, moment] = 0
    total, power, difference = 1e-300, 0.0, 0.0
    for line in range(len(lines)):
        x1 = x2 = 0j
        before, power, p1, p2 = power, 0.0, 0.0, 0.0
        for n in range(lines.shape[1]):
            x0, turn = complex(taps[tap, lines[line, n]]), complex(taps[0, lines[line, n]])
            p0 = abs2(x0)
            if rephase:
                x0 *= turn.conjugate() * (1 / math.sqrt(abs2(turn) + 1e-300))
            if p0 * p1 > 0:
                step = x0 * x1.conjugate()
                moments[n, _PAIR00] += p0
                moments[n, _PAIR11] += p1
                moments[n, _PAIR01] += step
                moments[n, _PAIRS] += 1
                if p2 > 0:
                    moments[n, _X0X0] += p0
                    moments[n, _X1X1] += p1
                    moments[n, _X2X2] += p2
                    moments[n, _X0X1] += step
                    moments[n, _X0X2] += x0 * x2.conjugate()
                    moments[n, _X1X2] += x1 * x2.conjugate()
                    moments[n, _WINDOWS] += 1
            x1, x2, p1, p2, power = x0, x1, p0, p1, power + p0
        total, difference = total + power, difference + line % 2 * abs(power - before)
    for n in range(1, lines.shape[1]):
        for moment in range(_MOMENTS):
            moments[lines.shape[1] + 3, moment] += moments[n, moment]
    return total / lines.size, difference / total


@leaf
def _error(moments: Complexes, order: int, block: int, loading: float) -> float:
    """The error power per degree of freedom, with a predictor of their own for a block's first places.

    A `block` of 0 is the whole line. Three spare rows of `moments` gather the kinds of place. Returns 0
    if too few antennas are left.
    """
    length = len(moments) - 4
    first, last = (_X0X0, _WINDOWS) if order == 2 else (_PAIR00, _PAIRS)
    kinds = order if block else 0
    for moment in range(first, last + 1):
        rest = moments[length + 3, moment]
        for kind in range(kinds):
            part, n = 0j, kind
            while n < length:
                part, n = part + moments[n, moment], n + block
            moments[length + kind, moment], rest = part, rest - part
        moments[length + kinds, moment] = rest
    error = freedom = 0.0
    for row in range(length, length + kinds + 1):
        count = moments[row, last].real
        if count <= order + 1:
            continue
        p0, p1 = moments[row, first].real + count * loading, moments[row, first + 1].real + count * loading
        step = moments[row, _PAIR01]
        if order == 2:  # take x[n - 2] out of the other two
            inverse = 1 / (moments[row, _X2X2].real + count * loading)
            p0 -= abs2(moments[row, _X0X2]) * inverse
            p1 -= abs2(moments[row, _X1X2]) * inverse
            step = moments[row, _X0X1] - moments[row, _X0X2] * moments[row, _X1X2].conjugate() * inverse
        error, freedom = error + p0 - abs2(step) / p1, freedom + count - order
    return error / freedom if freedom > 2 else 0.0


@leaf
def _log_ratio(before: float, after: float) -> float:
    return math.log(before / after) if before > 0 and after > 0 else 0.0
