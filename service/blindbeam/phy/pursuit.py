"""The loop of 2D-NOMP on a sounding of unit power: detect, refine, and stop at the false-alarm level."""

import math

import numpy as np

from blindbeam.phy.atoms import Grid, subtract
from blindbeam.phy.clusters import CLUSTER_NOISE, NOISE_FLOOR, cells_apart
from blindbeam.phy.likelihood import Fit, gain_of, take_moments
from blindbeam.phy.numerics.jit import leaf, step
from blindbeam.phy.numerics.lanes import abs2, scratch
from blindbeam.phy.numerics.types import Complexes, Reals
from blindbeam.phy.refinement import climb, refine
from blindbeam.phy.spectrum import OVERSAMPLING, false_alarm_level, find_peaks, make_spectrum, median_noise

_ROUND_STEPS, _FINAL_STEPS, _THOROUGH_STEPS = 1, 3, 12
_WORK = 6e9  # samples visited, after which no more paths are sought: a few seconds


@step
def pursue(
    grid: Grid,
    y: Complexes,
    fit: Fit,
    given_noise: float,
    false_alarm_rate: float,
    thorough: bool,
    room: Reals,
) -> tuple[int, float, float]:
    """Find the paths in y and leave them, with their moments, in `fit`.

    Once two atoms share a resolution cell, the noise floor rises to the misfit of a cluster: digging deeper
    would only split it wrongly. The noise is also the ridge on the gains, which are taken to be about 1.

    Args:
        given_noise: The noise variance; negative if unknown.
        thorough: Whether close atoms are true paths, and so worth refining to the end.

    Returns:
        The number of paths, the noise variance, and the variance of the final residual.
    """
    capacity, level = len(fit.paths), false_alarm_level(grid, false_alarm_rate)
    spectrum, peaks = make_spectrum(grid, OVERSAMPLING), np.empty((capacity + 4, 3))
    residual = scratch(y.shape)
    median = median_noise(grid, y) if given_noise < 0 else 0.0
    count, cost, settled, work, floor = 0, grid.samples, True, 0.0, NOISE_FLOOR
    while count < capacity and work < _WORK:
        noise, threshold = _noise_and_threshold(grid, count, cost, given_noise, median, level)
        threshold, source = max(threshold, floor * level), y
        for i in range(count):
            subtract(grid, source, fit.paths[i, 0], fit.paths[i, 1], gain_of(fit, i), residual)
            source = residual
        found = find_peaks(grid, source, spectrum, threshold, 1e-2 if 2 * count < capacity else 0.1, peaks)
        grown = _admit(grid, source, residual, peaks, found, threshold, fit, count)
        if grown == count:
            break
        for i in range(count, grown):
            for k in range(i):
                floor = CLUSTER_NOISE if cells_apart(grid, fit, i, k) < 1.25 else floor
        take_moments(grid, y, fit, count, grown)
        count = grown
        cost, settled = refine(grid, y, fit, count, noise, max(noise, floor), _ROUND_STEPS, room)
        work += 6 * count * grid.antennas * (grid.pilots + count / 2 * grid.gaps.shape[1])
    noise, threshold = _noise_and_threshold(grid, count, cost, given_noise, median, level)
    for steps in (_THOROUGH_STEPS if thorough and work < _WORK / 10 else _FINAL_STEPS, _ROUND_STEPS):
        kept = _prune(grid, fit, count, max(threshold, floor * level))
        if kept == count and settled:
            break
        take_moments(grid, y, fit, 0 if kept < count else kept, kept)
        cost, _ = refine(grid, y, fit, kept, noise, max(noise, floor), steps, room)
        count, settled = kept, True
        noise, _ = _noise_and_threshold(grid, count, cost, given_noise, median, level)
    return count, noise, cost / max(grid.samples - 2 * count, 1.0)


@leaf
def _noise_and_threshold(
    grid: Grid, count: int, cost: float, given: float, median: float, level: float
) -> tuple[float, float]:
    """The noise variance, and the power that a new path must reach.

    The residual's own power is the best estimate of unknown noise, unless the median of the periodogram
    shows that paths are left in it. A peak's share of it has a beta law rather than an exponential one.
    """
    freedom = max(grid.samples - 2 * count, 4.0)
    if given >= 0:
        noise, threshold = given, given * level
    elif cost / freedom > median * (1 + 8 / math.sqrt(grid.samples)):
        noise, threshold = median, median * level * (1 + level / grid.samples * 4)
    else:
        noise, threshold = cost / freedom, -cost * math.expm1(-level / (freedom - 2))
    return max(noise, NOISE_FLOOR), threshold


@leaf
def _admit(
    grid: Grid,
    source: Complexes,
    residual: Complexes,
    peaks: Reals,
    found: int,
    threshold: float,
    fit: Fit,
    old: int,
) -> int:
    """Add the peaks that hold up on the residual as paths, and return the new count.

    One spectrum serves for several paths. A peak that could be a sidelobe of one taken from the same spectrum
    waits for the next, as does a weak one once half the places are gone.
    """
    count, capacity = old, len(fit.paths)
    for i in range(found):
        height, t, v = peaks[i, 0], peaks[i, 1], peaks[i, 2]
        if count == capacity or (count > old and 2 * count >= capacity and height < 0.1 * peaks[0, 0]):
            break
        leakage = 0.0
        for k in range(old, count):
            lobe = _envelope(t - fit.paths[k, 0], grid.pilots) * _envelope(v - fit.paths[k, 1], grid.antennas)
            leakage += lobe * math.sqrt(abs2(gain_of(fit, k)) * grid.samples)
        if height < 4 * leakage**2:
            continue
        t, v, value = _climb_either_side(grid, source, t, v, fit.data[count])
        if abs2(value) / grid.samples > max(threshold, 0.25 * height):
            gain = value / grid.samples
            fit.paths[count, 0], fit.paths[count, 1] = t, v
            fit.paths[count, 2], fit.paths[count, 3] = gain.real, gain.imag
            count += 1
            if i + 1 < found:
                subtract(grid, source, t, v, gain, residual)
                source = residual
    return count


@leaf
def _prune(grid: Grid, fit: Fit, count: int, threshold: float) -> int:
    """Drop the paths that refinement has emptied, merge those that one explains, and return the count."""
    kept = min(count, 1)
    for i in range(1, count):
        needed = abs2(gain_of(fit, i)) * grid.samples > 0.8 * threshold
        for k in range(kept):
            needed = needed and not _absorb(grid, fit, k, i, threshold)
        if needed:
            for j in range(4):
                fit.paths[kept, j] = fit.paths[i, j]
            kept += 1
    return kept


@leaf
def _absorb(grid: Grid, fit: Fit, path: int, other: int, threshold: float) -> bool:
    """Move a path to its centroid with another, if the squared error would grow by less than the threshold.

    That growth follows from the atoms' Taylor series about the centroid, to second order.
    """
    lag = fit.paths[other, 0] - fit.paths[path, 0]
    wraps = np.rint(lag)
    extra = gain_of(fit, other) * (
        1 - 2 * (wraps * (grid.pilots - 1) % 2)
    )  # an alias can have the other sign
    apart, gain = cells_apart(grid, fit, path, other), gain_of(fit, path) + extra
    if apart > 0.5 or abs2(gain) == 0:
        return False
    share, angle = extra / gain, 2 * math.pi * apart
    growth = share.imag**2 * angle**2 / 12 + abs2(share * (1 - share)) * angle**4 / 720
    if growth * abs2(gain) * grid.samples >= threshold:
        return False
    fit.paths[path, 0] += share.real * (lag - wraps)
    fit.paths[path, 1] += share.real * (fit.paths[other, 1] - fit.paths[path, 1])
    fit.paths[path, 2], fit.paths[path, 3] = gain.real, gain.imag
    return True


@leaf
def _climb_either_side(
    grid: Grid, x: Complexes, t: float, v: float, mu: Complexes
) -> tuple[float, float, complex]:
    """Near end-fire the two ends of the angle axis meet, and only the squint tells which one a path is at."""
    t, v, value = climb(grid, x, t, v, mu)
    if abs(v) > 0.5 - 0.25 / grid.antennas:
        other_t, other_v, other = climb(grid, x, t, v - math.copysign(1.0, v), mu)
        outside = abs(v) >= 0.5 + 0.03 / grid.antennas
        if (outside or abs2(other) > abs2(value)) and abs(other_v) < 0.5 + 0.03 / grid.antennas:
            return other_t, other_v, other
    return t, v, value


@leaf
def _envelope(distance: float, samples: int) -> float:
    """A bound on the relative amplitude of the Dirichlet kernel."""
    return 1 / max(1.0, samples * abs(math.sin(math.pi * distance)))
