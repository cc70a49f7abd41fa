"""How well each pilot follows from its neighbours, by linear prediction along frequency.

One predictor serves all pilots, antennas and ports, since they share the channel's delays. Its error is then
even over the band, unless pilots are out of place or are not the channel's.
"""

import math
from typing import NamedTuple

import numpy as np

from blindbeam.inputs.limits import Array

_ORDER, _SHORT_ORDER, _SHORT_BAND = 4, 2, 24
_ENOUGH_COLUMNS = 32
_LOADING = 0.01  # of the power: the noise that is assumed at least, so that tiny errors are not compared


class Continuity(NamedTuple):
    """For samples of unit power. An error is infinite where gaps or the band's end leave it unknown.

    Attributes:
        errors: [2, pilots], the error power when a pilot is predicted from those below it, and those above.
        steps: [pilots - 1], the mean of each pilot's conjugate times the one above.
        predictor: The error filter: 1, and then the weights of the pilots below.
        mean: Of the errors, and `typical` their harmonic mean, which a few large ones do not move.
        seams: [pilots - 1], the error across each gap between pilots, in units of `typical`; 0 if unknown.
    """

    errors: Array
    steps: Array
    predictor: Array
    mean: float
    typical: float
    seams: Array


def seam_level(columns: int) -> float:
    """The seam that a sound channel seldom passes. Errors scatter more on fewer antennas and ports."""
    columns = min(columns, _ENOUGH_COLUMNS)
    return 1.5 + 4.5 / math.sqrt(columns) + 12 / columns


def continuity_of(columns: Array, order: int = _ORDER) -> Continuity:
    """Measure [pilots, columns] of unit power, with one least-squares filter for both directions."""
    pilots, y = len(columns), columns[:, :: max(columns.shape[1] // _ENOUGH_COLUMNS, 1)]
    order = order if pilots >= _SHORT_BAND else min(order, _SHORT_ORDER)
    lags = np.arange(order + 1)
    band = np.zeros((pilots, 2 * order + 1), complex)  # [m, order + lag] is the mean of y[m] conj(y[m - lag])
    for lag in range(order + 1):
        products = np.vecdot(y[: pilots - lag], y[lag:]) / y.shape[1]
        band[lag:, order + lag], band[: pilots - lag, order - lag] = products, products.conj()

    # A window is order + 1 live pilots in a row. Read backwards, it has its Gram matrix turned about.
    (ends,) = np.nonzero(np.convolve(band[:, order].real > 0, np.ones(order + 1)) > order)
    grams = band[:, order + lags - lags[:, None]][ends[:, None] - lags, lags]
    forward = grams.sum(axis=0) / max(len(ends), 1)
    inverse = np.linalg.inv((forward + forward[::-1, ::-1].T) / 2 + _LOADING * np.eye(order + 1))
    predictor = inverse[0] / inverse[0, 0]
    weights = predictor[:, None] * predictor.conj()
    both_ways = np.array([weights, weights[::-1, ::-1].T]).reshape(2, -1)
    known = (both_ways @ grams.reshape(-1, weights.size).T + _LOADING * weights.trace()).real

    errors = np.full((2, pilots), math.inf)
    errors[0, ends], errors[1, ends - order] = known
    mean, typical = (known.sum() / known.size, known.size / (1 / known).sum()) if known.size else (1.0, 1.0)
    seams = np.minimum(errors[0, 1:], errors[1, :-1]) / typical
    seams[seams == math.inf] = 0
    return Continuity(errors, band[1:, order + 1], predictor, mean, typical, seams)
