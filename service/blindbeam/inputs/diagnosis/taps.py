"""A sounding at a few delays. There the noise is far lower, and the waves come from few directions."""

from typing import NamedTuple

import numpy as np

from blindbeam.inputs.limits import Array

_TAPS = 5
_BESIDE = (1, -1, 2, -2)  # cells from the strongest path
_OVER_NOISE, _UNDER_PEAK = 3.0, 0.01


class Taps(NamedTuple):
    """For samples of unit power. The strongest paths' delays come first, then those beside the strongest.

    Attributes:
        values: [taps, ports * antennas].
        weights: [taps]: near 1 for a tap well above the noise and the strongest tap's sidelobes, else less.
        own: How many of the taps hold a path, and `own_weight` the sum of their weights.
    """

    values: Array
    weights: Array
    own: int
    own_weight: float


def taps_of(columns: Array, delays: list[float], noise: float) -> Taps:
    """The inverse DFT of [pilots, columns] at the cells nearest to `delays`. `noise` is per sample."""
    pilots = len(columns)
    own = list(dict.fromkeys(map(round, delays)))[:_TAPS]
    cells = list(dict.fromkeys([*own, *(own[0] + offset for offset in _BESIDE)]))[:_TAPS]
    values = np.exp(np.multiply.outer(cells, np.arange(pilots) * (2j * np.pi / pilots))) @ columns / pilots
    powers = np.vecdot(values, values).real / columns.shape[1]
    clear = np.maximum(powers - _OVER_NOISE * noise / pilots, 0.01 * powers)
    weights = clear / (powers + _UNDER_PEAK * powers.max() + 1e-30)
    return Taps(values, weights, len(own), float(weights[: len(own)].sum()))
