"""How well each pilot follows from its neighbours, by linear prediction along frequency.

One predictor serves all pilots, antennas and ports, since they share the channel's delays. Its error is then
even over the band, unless pilots are out of place or are not the channel's.
"""

import math
from typing import NamedTuple

import numpy as np

from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Complexes, Reals

_ORDER, _SHORT_ORDER, _SHORT_BAND = 4, 2, 24
_ENOUGH_COLUMNS = 32
_LOADING = 0.01  # of the power: the noise that is assumed at least, so that tiny errors are not compared

_Quarters = tuple[complex, complex, complex, complex]


class Continuity(NamedTuple):
    """For samples of unit power. An error is infinite where gaps or the band's end leave it unknown.

    Attributes:
        errors: [2, pilots], the error power when a pilot is predicted from those below it, and those above.
        band: [pilots, lags], the mean of each pilot times the conjugate of the one so far below.
        predictor: The error filter: 1, and then the weights of the pilots below.
        mean: Of the errors, and `typical` their harmonic mean, which a few large ones do not move.
        worst_seam: The largest of `seams`.
        quarters: For k from 0 to 3, the mean of `band[4 i + k, 1]`.
    """

    errors: Reals
    band: Complexes
    predictor: Complexes
    mean: float
    typical: float
    worst_seam: float
    quarters: _Quarters

    @property
    def seams(self) -> Reals:
        """[pilots - 1]: the error across each gap between two pilots, in units of `typical`; 0 if unknown."""
        errors = np.minimum(self.errors[0, 1:], self.errors[1, :-1])
        return np.where(errors < math.inf, errors / self.typical, 0.0)


def seam_level(columns: int) -> float:
    """The seam that a sound channel seldom passes. Errors scatter more on fewer antennas and ports."""
    columns = min(columns, _ENOUGH_COLUMNS)
    return 1.5 + 4.5 / math.sqrt(columns) + 12 / columns


def continuity_of(columns: Complexes, scale: float = 1.0, order: int = _ORDER) -> Continuity:
    """Measure [pilots, columns], which `scale` brings to unit power, with a predictor of up to 4 pilots."""
    return Continuity(
        *_predict(columns, scale, order if len(columns) >= _SHORT_BAND else min(order, _SHORT_ORDER))
    )


@kernel
def _predict(
    columns: Complexes, scale: float, order: int
) -> tuple[Reals, Complexes, Complexes, float, float, float, _Quarters]:
    pilots, size = len(columns), order + 1
    band, errors = np.empty((pilots, _ORDER + 1), np.complex128), np.empty((2, pilots))
    _correlate(columns, scale, band)
    work = np.empty((size + 1, size), np.complex128)
    for i in range(size + 1):
        for k in range(size):
            work[i, k] = 0
    run = windows = 0
    for m in range(pilots):
        errors[0, m] = errors[1, m] = math.inf
        run = run + 1 if band[m, 0].real > 0 else 0
        if run >= size:
            errors[0, m], windows = 0.0, windows + 1
    for i in range(size):
        for k in range(i, size):
            total_product = 0j
            for m in range(size - 1, pilots):
                total_product += (
                    band[np.uint64(m - i), np.uint64(k - i)] if errors[0, np.uint64(m)] == 0 else 0j
                )
            work[i, k] += total_product
            work[size - 1 - k, size - 1 - i] += total_product  # the same, read backwards
    floor = _solve(work, (2 * windows + 1e-9) * _LOADING)

    for m in range(size - 1, pilots):
        errors[0, m] = errors[1, m - size + 1] = errors[0, m] + floor
    for i in range(size):
        for k in range(i, size):
            forward, backward = work[i, k], work[size - 1 - k, size - 1 - i]
            for first_pilot in range(pilots - order):
                product = band[np.uint64(first_pilot + order - i), np.uint64(k - i)]
                errors[0, np.uint64(first_pilot + order)] += (forward * product).real
                errors[1, first_pilot] += (backward * product).real
    total, inverse, worst = 1e-9, 1e-9, 0.0
    for m in range(pilots):
        for way in range(2):
            if errors[way, m] < math.inf:
                total, inverse = total + errors[way, m], inverse + 1 / errors[way, m]
    for m in range(1, pilots):
        seam = errors[0, m] if errors[0, m] < errors[1, m - 1] else errors[1, m - 1]
        worst = seam if worst < seam < math.inf else worst
    typical = (2 * windows + 1e-9) / inverse
    first = second = third = fourth = 0j
    for m in range(4, pilots, 4):
        first, second, third, fourth = (
            first + band[m, 1],
            second + band[m - 3, 1],
            third + band[m - 2, 1],
            fourth + band[m - 1, 1],
        )
    share = 1 / ((pilots - 1) // 4)
    quarters = share * first, share * second, share * third, share * fourth
    return errors, band, work[size], total / (2 * windows + 1e-9), typical, worst / typical, quarters


@leaf
def _correlate(columns: Complexes, scale: float, band: Complexes) -> None:
    """band[m, lag] = mean over n of y[m, n] conj(y[m - lag, n]). Lags past the first pilot wrap round."""
    stride = columns.shape[1] // _ENOUGH_COLUMNS or 1
    count = columns.shape[1] // stride
    share = scale * scale / count
    for m in range(len(columns)):
        power, lag1, lag2, lag3, lag4 = 0.0, 0j, 0j, 0j, 0j
        for i in range(count):
            n = np.uint64(i * stride)  # unsigned, which spares a test for negative indices
            y = columns[m, n]
            power += y.real * y.real + y.imag * y.imag
            lag1 += y * columns[m - 1, n].conjugate()
            lag2 += y * columns[m - 2, n].conjugate()
            lag3 += y * columns[m - 3, n].conjugate()
            lag4 += y * columns[m - 4, n].conjugate()
        band[m, 0], band[m, 1], band[m, 2] = share * power, share * lag1, share * lag2
        band[m, 3], band[m, 4] = share * lag3, share * lag4


@leaf
def _solve(work: Complexes, loading: float) -> float:
    """Turn the upper triangle of a covariance into the weights that its entries have in the error power.

    The last row gets the filter a that minimises the loaded error, with a[0] = 1. Returns the error that the
    loading stands for.
    """
    size = work.shape[1]
    for i in range(size):
        work[i, i] += loading
    for pivot in range(size - 1, 0, -1):
        for i in range(pivot):
            for k in range(i, pivot):
                work[i, k] -= work[i, pivot] * work[k, pivot].conjugate() * (1 / work[pivot, pivot].real)
    a, gain = work[size], 1.0
    a[0] = 1
    for k in range(1, size):
        for i in range(k):
            a[k] -= a[i] * work[i, k] * (1 / work[k, k].real)
        gain += (a[k] * a[k].conjugate()).real
    for i in range(size):
        for k in range(i, size):
            work[i, k] = (1 if i == k else 2) * a[i] * a[k].conjugate()
    return _LOADING * gain
