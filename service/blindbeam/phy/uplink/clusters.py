"""Ours: telling true paths from atoms that stand for a cluster of unresolved rays.

The paper is given each path's reciprocity eta (4). A true path keeps its phase across the duplex gap, and a
cluster does not. A cluster gives itself away by taking several atoms close together, often with gains that
are too large and cancel each other.
"""

import math

import numpy as np

from blindbeam.numerics.jit import leaf, step
from blindbeam.numerics.sinusoids import Grid
from blindbeam.numerics.types import Reals
from blindbeam.numerics.vectors import abs2
from blindbeam.phy.uplink.fit import Fit, gain_product, offset_of, power_of

_REACH_CELLS = 4.0  # how far a neighbour lowers a path's reciprocity
_HEADROOM = 2.0  # true neighbours seldom cancel to less than half of their power


@leaf
def cells_apart(grid: Grid, points: Reals, path: int, other: int) -> float:
    """The distance between two paths, in resolution cells. Delays and elevations alias."""
    (t, v, w), (pilots, columns, rows) = offset_of(points, path, other), grid.shape
    return math.sqrt(((t - np.rint(t)) * pilots) ** 2 + (v * columns) ** 2 + ((w - np.rint(w)) * rows) ** 2)


@step
def judge_paths(grid: Grid, fit: Fit, count: int, eta: float) -> tuple[Reals, Reals, Reals]:
    """Each path's reciprocity, its power in the second moment, and its share of the fitted power; each [L].

    Powers are summed over the pairs.

    Args:
        eta: The reciprocity, if it is given; else negative.
    """
    etas, moments, shares, fitted, kept = np.empty(count), np.empty(count), np.empty(count), 0.0, 0.0
    for i in range(count):
        shares[i] = 0.0
        for k in range(count):
            shares[i] += (gain_product(fit.gains, i, k) * fit.overlaps[i, k, 0, 0]).real / grid.measured
        fitted += shares[i]
    for i in range(count):
        own = power_of(fit.gains, i) + 1e-300
        crowd = together = apart = 0.0
        for k in range(count):
            other = power_of(fit.gains, k) + 1e-300
            nearness = abs2(fit.overlaps[i, k, 0, 0]) / grid.measured**2
            together, apart = together + nearness * shares[k], apart + nearness * other
            closeness = 1 - (cells_apart(grid, fit.points, i, k) / _REACH_CELLS) ** 2
            if k != i and closeness > 0:
                crowd += closeness**2 * math.sqrt(min(1.0, other / own))
        etas[i] = math.exp(-crowd) if eta < 0 else eta
        moments[i] = own * min(1.0, max(_HEADROOM * together / apart, 0.0))
        kept += moments[i]
    for i in range(count):
        trusted = etas[i] ** 2 if eta >= 0 or etas[i] == 1 else 0.0
        capped = moments[i] * min(1.0, max(fitted, 0.0) / (kept + 1e-300))
        moments[i] = trusted * power_of(fit.gains, i) + (1 - trusted) * capped
    return etas, moments, shares
