"""From a fit on the grid to the stored estimate: seconds and sines, at the first element and the carrier."""

import math
from typing import NamedTuple

import numpy as np

from blindbeam.phy import layout
from blindbeam.phy.array import Geometry
from blindbeam.phy.layout import DELAY_S, ELEVATION, GAIN_IMAG, GAIN_REAL, HEADER, PATTERN, ROW, SINE
from blindbeam.phy.numerics.jit import leaf, step
from blindbeam.phy.numerics.phasors import phasor
from blindbeam.phy.numerics.products import add_scaled_rows
from blindbeam.phy.numerics.sinusoids import Grid
from blindbeam.phy.numerics.storage import COMPLEX, REAL, matrix
from blindbeam.phy.numerics.types import Complexes, Integers, Reals
from blindbeam.phy.numerics.vectors import abs2
from blindbeam.phy.uplink.clusters import judge_paths
from blindbeam.phy.uplink.fisher import covariance
from blindbeam.phy.uplink.fit import Fit, power_of


class Setting(NamedTuple):
    """What gives a grid's numbers their meaning, and which paths are wanted."""

    array: Geometry  # at the middle of the pilots
    spacing_hz: float
    centre_hz: float  # of the pilots, from the carrier
    window_start_s: float
    max_delay_s: float
    max_paths: int
    level: float  # the amplitude that the fit's 1 stands for
    eta: float  # negative if unknown
    extended: bool  # whether to write the extras


@step
def report(grid: Grid, fit: Fit, count: int, noise: float, residual: float, setting: Setting) -> Reals:
    """The header, rows, covariance and extras of `layout`. The header's last three are left to the caller."""
    pairs, each, level = fit.gains.shape[1], grid.axes + 2, setting.level
    factors, patterns = _split_gains(fit.gains, count)
    errors, gain_errors = covariance(grid, fit, count, max(noise, residual), patterns)
    etas, moments, shares = judge_paths(grid, fit, count, setting.eta)
    paths, jacobians = np.empty((count, 5)), np.empty((count, each, each))
    for i in range(count):
        deviation = math.sqrt(errors[each * i, each * i])
        _to_si_units(grid, setting, fit.points[i], factors[i], deviation, paths[i], jacobians[i])
    order = _strongest_first(paths, setting.max_delay_s)[: setting.max_paths]

    kept, extra = len(order), (PATTERN + 2 * pairs) * setting.extended
    values = np.empty(HEADER + (ROW + each * each * kept + extra) * kept)
    _change_variables(errors, jacobians, order, values[HEADER + ROW * kept :])
    unexplained = max(residual - noise, 0.0) if kept else 0.0
    power = fit.energy / (grid.measured * fit.pairs) - residual + unexplained
    for i in range(count):
        power -= shares[i] / fit.pairs if paths[i, DELAY_S] > setting.max_delay_s else 0.0
    values[layout.COUNT], values[layout.NOISE] = kept, noise * level**2
    values[layout.POWER] = max(power, 1e-9) * level**2 * fit.pairs / pairs if kept else 0.0
    values[layout.UNEXPLAINED] = unexplained * level**2 * fit.pairs / pairs
    for place in range(kept):
        i, row = order[place], values[HEADER + ROW * place :]
        for j in range(4):
            row[j] = paths[i, j]
        row[layout.ETA], row[layout.MOMENT] = etas[i], moments[i] * level**2 / pairs
        if extra:
            row = values[len(values) - extra * (kept - place) :]
            row[layout.VERTICAL] = paths[i, ELEVATION]
            row[layout.GAIN_VARIANCE] = gain_errors[i, i].real * level**2
            for q in range(pairs):
                row[PATTERN + 2 * q], row[PATTERN + 2 * q + 1] = patterns[i, q].real, patterns[i, q].imag
    return values


@step
def _split_gains(gains: Complexes, count: int) -> tuple[Complexes, Complexes]:
    """g_lq = factors[l] patterns[l, q], where a pattern has a mean power of 1 and a real first entry."""
    pairs = gains.shape[1]
    factors, patterns = np.empty(count, COMPLEX), np.empty((count, pairs), COMPLEX)
    for i in range(count):
        first, size = math.sqrt(abs2(gains[i, 0])), math.sqrt(power_of(gains, i) / pairs)
        factors[i] = size / first * gains[i, 0] if first > 0 else size
        for q in range(pairs):
            patterns[i, q] = gains[i, q] * factors[i].conjugate() * size**-2 if size > 0 else 1.0
    return factors, patterns


@leaf
def _to_si_units(
    grid: Grid, setting: Setting, point: Reals, gain: complex, deviation: float, out: Reals, jacobian: Reals
) -> None:
    """One path's five parameters in the order of `layout`, and their derivatives by its point and its gain.

    The delay's alias is the one inside the window. A path that is just before the window's start, by no more
    than its own error, stays there: wrapping it would change its phase at the downlink carrier. The
    elevation's alias is the one nearest the horizon.
    """
    (pilots, columns, rows), array, axes = grid.shape, setting.array, grid.axes
    to_middle = 0.0, (columns - 1) / 2, (rows - 1) / 2
    across = to_middle[1] * point[1] + to_middle[2] * point[2]
    t = point[0] - grid.squint * across
    wraps = np.floor(t + min(4 * deviation, 0.25 / pilots) - setting.window_start_s * setting.spacing_hz)
    lever = setting.centre_hz / setting.spacing_hz
    turn = setting.level * phasor(lever * (t - wraps) + across + wraps * (pilots - 1) / 2)
    gain *= turn
    out[DELAY_S], out[SINE] = (t - wraps) / setting.spacing_hz, point[1] / array.across
    out[GAIN_REAL], out[GAIN_IMAG] = gain.real, gain.imag
    out[ELEVATION] = (point[2] - np.rint(point[2])) / array.down

    for j in range(axes + 2):
        by_t, change = 0.0, turn if j == axes else 1j * turn
        if j < axes:
            by_t = 1.0 if j == 0 else -grid.squint * to_middle[j]
            change = 2j * math.pi * (lever * by_t + to_middle[j]) * gain
        jacobian[DELAY_S, j], jacobian[SINE, j] = by_t / setting.spacing_hz, (j == 1) / array.across
        jacobian[GAIN_REAL, j], jacobian[GAIN_IMAG, j] = change.real, change.imag
        if axes == 3:
            jacobian[ELEVATION, j] = (j == 2) / array.down


@step
def _strongest_first(paths: Reals, max_delay_s: float) -> Integers:
    """The indices of the paths that are not too late."""
    order, powers, count = np.empty(len(paths), np.int64), np.empty(len(paths)), 0
    for i in range(len(paths)):
        powers[i] = paths[i, GAIN_REAL] ** 2 + paths[i, GAIN_IMAG] ** 2
        if paths[i, DELAY_S] <= max_delay_s:
            at, count = count, count + 1
            while at and powers[order[at - 1]] < powers[i]:
                order[at] = order[at - 1]
                at -= 1
            order[at] = i
    return order[:count]


@step
def _change_variables(errors: Reals, jacobians: Reals, order: Integers, out: Reals) -> None:
    """out = T C T^T, flat, where T takes the paths in this order and applies the Jacobian of each."""
    each = jacobians.shape[1]
    size, count = each * len(order), each * len(jacobians)
    half, turned, whole = matrix(size, count, REAL), matrix(count, size, REAL), matrix(size, size, REAL)
    _apply_blocks(jacobians, order, errors, half)
    for i in range(size):
        for j in range(count):
            turned[j, i] = half[i, j]
    _apply_blocks(jacobians, order, turned, whole)
    for i in range(size):
        for j in range(size):
            out[i * size + j] = whole[i, j]


@leaf
def _apply_blocks(jacobians: Reals, order: Integers, x: Reals, out: Reals) -> None:
    each = jacobians.shape[1]
    for i in range(each * len(order)):
        path = order[i // each]
        add_scaled_rows(jacobians[path, i % each], x[each * path :], each, out[i])
