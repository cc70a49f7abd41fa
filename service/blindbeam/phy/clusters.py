"""Telling true paths from atoms that stand for a cluster of unresolved rays.

A true path keeps its phase across the duplex gap, and a cluster does not. A cluster gives itself away by
taking several atoms close together, often with gains that are too large and cancel each other.
"""

import math

import numpy as np

from blindbeam.phy.atoms import ONE, Grid
from blindbeam.phy.likelihood import Fit, gain_of
from blindbeam.phy.numerics.jit import leaf
from blindbeam.phy.numerics.lanes import abs2
from blindbeam.phy.numerics.types import Reals

NOISE_FLOOR = 1e-4  # of the sounding's power: people send noise-free channels
CLUSTER_NOISE = 0.02  # the noise that a cluster's misfit is as bad as
_REACH_CELLS = 4.0  # how far a neighbour casts doubt on a path
_HEADROOM = 2.0  # true neighbours seldom cancel to less than half of their power


@leaf
def cells_apart(grid: Grid, fit: Fit, i: int, k: int) -> float:
    """The distance between two paths, in resolution cells."""
    t, v = fit.paths[i, 0] - fit.paths[k, 0], fit.paths[i, 1] - fit.paths[k, 1]
    return math.sqrt(((t - np.rint(t)) * grid.pilots) ** 2 + (v * grid.antennas) ** 2)


@leaf
def judge_paths(grid: Grid, fit: Fit, count: int, eta: float, out: Reals) -> None:
    """Fill a row per path: its reciprocity, its power in the second moment, and its part of the fit's.

    Args:
        eta: The reciprocity, if it is given; else negative.
    """
    fitted = kept = 0.0
    for i in range(count):
        along = 0j
        for k in range(count):
            along += (fit.gram[i, k, ONE] if i <= k else fit.gram[k, i, ONE].conjugate()) * gain_of(fit, k)
        out[i, 2] = (gain_of(fit, i).conjugate() * along).real / grid.samples
        fitted += out[i, 2]
    for i in range(count):
        own = abs2(gain_of(fit, i)) + 1e-300
        crowd = together = apart = 0.0
        for k in range(count):
            other = abs2(gain_of(fit, k)) + 1e-300
            nearness = abs2(fit.gram[min(i, k), max(i, k), ONE]) / grid.samples**2
            together, apart = together + nearness * out[k, 2], apart + nearness * other
            closeness = 1 - (cells_apart(grid, fit, i, k) / _REACH_CELLS) ** 2
            if k != i and closeness > 0:
                crowd += closeness**2 * math.sqrt(min(1.0, other / own))
        out[i, 0] = math.exp(-crowd) if eta < 0 else eta
        out[i, 1] = own * min(1.0, max(_HEADROOM * together / apart, 0.0))
        kept += out[i, 1]
    for i in range(count):
        trusted = out[i, 0] ** 2 if eta >= 0 or out[i, 0] == 1 else 0.0
        doubted = out[i, 1] * min(1.0, max(fitted, 0.0) / (kept + 1e-300))
        out[i, 1] = trusted * abs2(gain_of(fit, i)) + (1 - trusted) * doubted
