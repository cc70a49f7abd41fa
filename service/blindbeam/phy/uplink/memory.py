"""Ours: pooling a user's soundings, which may be weak, or hops over part of the band.

Timing and phase jump from one sounding to the next, so only directions and powers are pooled. An estimate
holds the newest sounding's paths whole, and the mean of the older ones as a bounded list of *directions*.
"""

import math

import numpy as np

from blindbeam.numerics.jit import kernel, leaf, step
from blindbeam.numerics.types import Reals
from blindbeam.numerics.vectors import abs2
from blindbeam.phy import layout
from blindbeam.phy.array import Geometry
from blindbeam.phy.cell import Cell
from blindbeam.phy.directions import covariance_scale, diffuse_power, polarization_kept, spread_of
from blindbeam.phy.layout import (
    ACROSS,
    ACROSS_VARIANCE,
    CROSS_IMAG,
    CROSS_REAL,
    DIRECTION,
    POWER_0,
    POWER_1,
    UP,
    UP_VARIANCE,
    Paths,
    pattern_of,
    unpack,
    vertical_of,
)
from blindbeam.phy.paths import PathEstimate

MAX_DIRECTIONS = 32

# The least likeness of two spatial covariances that is taken for one place. Those of soundings that are above
# the noise, and have two polarisations to steady their fading, can be held to more.
_ALIKE, _ALIKE_IF_STEADY = 0.25, 0.5
_LEVEL_JUMP = 10 ** (12 / 10)  # more than fading explains


def remember(older: PathEstimate, newer: PathEstimate, cell: Cell) -> PathEstimate:
    """The newer estimate, with the older one pooled in so that about `cell.memory` soundings count.

    Either may be pooled already. The newer one comes back alone if the user's directions, level or antennas
    have plainly changed: it has moved, or its id has gone to someone else.
    """
    if (
        cell.memory == 1
        or not len(older)
        or not len(newer)
        or older.receive_antennas != newer.receive_antennas
    ):
        return newer
    soundings = min(older.soundings + newer.soundings, cell.memory)
    if soundings <= newer.soundings or not 1 / _LEVEL_JUMP < older.power / newer.power < _LEVEL_JUMP:
        return newer
    values = np.concatenate([older.values, newer.values])
    directions, diffuse, likeness = _pool(values, float(soundings), cell.uplink_geometry)
    steady = cell.panel.polarizations > 1 and all(each.power > each.noise_variance for each in (older, newer))
    if likeness < (_ALIKE_IF_STEADY if steady else _ALIKE):
        return newer
    return newer._with_directions(soundings, directions, diffuse)


@kernel
def _pool(values: Reals, soundings: float, array: Geometry) -> tuple[Reals, float, float]:
    """The directions and diffuse power of all but the newest sounding, and the two estimates' likeness."""
    older, end = unpack(values, 0)
    newer, _ = unpack(values, end)
    before, after = _all_directions(older, array), _all_directions(newer, array)
    likeness = _overlap(before, after, array)
    likeness /= math.sqrt(_overlap(before, before, array) * _overlap(after, after, array))

    carried = (newer.soundings - 1) / (soundings - 1)
    pooled = np.empty((len(before) + len(newer.directions), DIRECTION))
    _copy_weighted(before, 1 - carried, pooled)
    _copy_weighted(newer.directions, carried, pooled[len(before) :])
    diffuse = older.diffuse + (diffuse_power(older, True) - older.diffuse) / older.soundings
    count = _merge(pooled, array)
    return pooled[:count], (1 - carried) * diffuse + carried * newer.diffuse, likeness


@step
def _all_directions(paths: Paths, array: Geometry) -> Reals:
    """The mean of all of an estimate's soundings, as directions."""
    count, scale = len(paths.rows), covariance_scale(paths)
    out = np.empty((count + len(paths.directions), DIRECTION))
    for i in range(count):
        power, first, cross = paths.rows[i, layout.MOMENT] / paths.soundings, 0.0, 0j
        kept = polarization_kept(paths, i)
        for port in range(paths.ports):
            pattern = pattern_of(paths, i, port, 0)
            first += abs2(pattern) / paths.ports
            if paths.polarizations > 1:
                cross += pattern * pattern_of(paths, i, port, 1).conjugate() * (power * kept / paths.ports)
        out[i, ACROSS], out[i, UP] = paths.rows[i, layout.SINE], vertical_of(paths, i)
        out[i, ACROSS_VARIANCE], out[i, UP_VARIANCE] = spread_of(paths, i, scale, array)
        out[i, POWER_0], out[i, POWER_1] = power * (1 + kept * (first - 1)), power * (1 - kept * (first - 1))
        out[i, CROSS_REAL], out[i, CROSS_IMAG] = cross.real, cross.imag
    _copy_weighted(paths.directions, 1 - 1 / paths.soundings, out[count:])
    return out


@leaf
def _copy_weighted(directions: Reals, weight: float, out: Reals) -> None:
    for i in range(len(directions)):
        for j in range(DIRECTION):
            out[i, j] = directions[i, j] * (weight if j >= POWER_0 else 1.0)


@leaf
def _cells(a: Reals, b: Reals, array: Geometry) -> float:
    """The squared distance between two directions, in resolution cells."""
    across, up = (a[ACROSS] - b[ACROSS]) * array.across, (a[UP] - b[UP]) * array.down
    return float((across * array.columns) ** 2 + (up * array.rows) ** 2)


@leaf
def _overlap(a: Reals, b: Reals, array: Geometry) -> float:
    """About tr(R_a R_b) of the two spatial covariances, with a bell in place of the beam's shape."""
    total = 1e-300
    for i in range(len(a)):
        for k in range(len(b)):
            powers = (a[i, POWER_0] + a[i, POWER_1]) * (b[k, POWER_0] + b[k, POWER_1])
            total += powers / (1 + _cells(a[i], b[k], array)) ** 2
    return total


@leaf
def _merge(directions: Reals, array: Geometry) -> int:
    """Merge two directions at a time, those that add least to the spread (Ward), and return the count."""
    count = len(directions)
    while count > MAX_DIRECTIONS:
        least, first, second = math.inf, 0, 1
        for k in range(count):
            for i in range(k):
                a, b = directions[i], directions[k]
                p, q = a[POWER_0] + a[POWER_1], b[POWER_0] + b[POWER_1]
                cost = p * q * _cells(a, b, array)
                if cost < least * (p + q) or p + q == 0:
                    least, first, second = cost / (p + q + 1e-300), i, k
        a, b, count = directions[first], directions[second], count - 1
        share = (b[POWER_0] + b[POWER_1]) / (a[POWER_0] + a[POWER_1] + b[POWER_0] + b[POWER_1] + 1e-300)
        for sine, variance in ((ACROSS, ACROSS_VARIANCE), (UP, UP_VARIANCE)):
            apart = b[sine] - a[sine]
            a[variance] += share * (b[variance] - a[variance]) + share * (1 - share) * apart**2
            a[sine] += share * apart
        for j in range(DIRECTION):
            a[j] += b[j] if j >= POWER_0 else 0.0
            b[j] = directions[count, j]
    return count
