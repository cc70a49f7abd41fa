"""Newton refinement of 2D-NOMP: of one new path alone, and of all paths together."""

import math

from blindbeam.phy.atoms import MOMENTS, ONE, PP, PQ, QQ, Grid, P, Q, correlate
from blindbeam.phy.likelihood import (
    TWO_PI,
    Fit,
    add_curvature,
    fill_gauss_newton,
    fill_gradient,
    gain_of,
    solve_gains,
    take_moments,
)
from blindbeam.phy.numerics.jit import leaf
from blindbeam.phy.numerics.lanes import WIDTH, abs2, padded
from blindbeam.phy.numerics.linalg import back_substitute, factor, prepare
from blindbeam.phy.numerics.types import Complexes, Reals

_SETTLED_CELLS = 0.06  # after a Newton step this short, the Taylor series gives the peak to 1e-3
_EXTRA_STEPS = 8
_CONVERGED = 0.02  # the fall in squared error, in noise variances, that is not worth another step


@leaf
def climb(grid: Grid, residual: Complexes, t: float, v: float, mu: Complexes) -> tuple[float, float, complex]:
    """Follow Newton steps up |u^H r|^2 from (t, v). Returns the top's t, v and u^H r; `mu` is work space."""
    value = 0j
    for _ in range(4):
        for j in range(MOMENTS):
            mu[j] = 0
        correlate(grid, residual, 0, t, v, mu)
        value, back = mu[ONE], mu[ONE].conjugate()
        slope_t, slope_v = -(back * mu[P]).imag, -(back * mu[Q]).imag
        tt, vv = (back * mu[PP]).real - abs2(mu[P]), (back * mu[QQ]).real - abs2(mu[Q])
        tv = (back * mu[PQ]).real - (mu[P].conjugate() * mu[Q]).real
        determinant = tt * vv - tv * tv
        if not (tt > 0 and determinant > 0):
            break
        a, b = (vv * slope_t - tv * slope_v) / determinant, (tt * slope_v - tv * slope_t) / determinant
        cells = max(abs(a) * grid.pilots, abs(b) * grid.antennas) / TWO_PI
        if cells > 0.25:
            a, b = a * 0.25 / cells, b * 0.25 / cells
        t, v = t + a / TWO_PI, v + b / TWO_PI
        value += 1j * (a * mu[P] + b * mu[Q]) - 0.5 * (a * a * mu[PP] + 2 * a * b * mu[PQ] + b * b * mu[QQ])
        if cells < _SETTLED_CELLS:
            break
    return t, v, value


@leaf
def refine(
    grid: Grid, y: Complexes, fit: Fit, count: int, noise: float, ridge: float, steps: int, room: Reals
) -> tuple[float, bool]:
    """Move all paths by damped Newton steps on their 4 L parameters, with least-squares gains after each.

    Args:
        fit: The paths, with their moments taken.
        steps: How many to take; more follow for as long as each cuts the error by a quarter.

    Returns:
        The squared error, and whether it has stopped falling. `fit` holds the moments at the result.
    """
    size = padded(4 * count)
    cost, before, damping, settled = solve_gains(grid, fit, count, ridge), math.inf, 0.0, False
    for taken in range(steps + _EXTRA_STEPS):
        if taken >= steps and cost > 0.75 * before:
            break
        variance = max(noise, cost / grid.samples)
        settled = not _newton_step(grid, fit, count, variance, ridge, damping, room) > _CONVERGED * variance
        if settled:
            break
        length = 1.0
        for i in range(count):
            cells = max(abs(room[4 * i, size]) * grid.pilots, abs(room[4 * i + 1, size]) * grid.antennas)
            length = min(length, 0.5 / (cells + 1e-9))
        before, moved = cost, 0.0
        for attempt in (length, 0.3 * length, 0.0):
            for i in range(count):
                fit.paths[i, 0] += (attempt - moved) * room[4 * i, size]
                fit.paths[i, 1] += (attempt - moved) * room[4 * i + 1, size]
            moved = attempt
            take_moments(grid, y, fit, 0, count)
            cost = solve_gains(grid, fit, count, ridge)
            if cost < before:
                break
        damping = damping / 10 if moved == 1 else max(10 * damping, 1e-3)
    for i in range(count):
        cost -= ridge * abs2(gain_of(fit, i))
    return max(cost, 0.0), settled


@leaf
def _newton_step(
    grid: Grid, fit: Fit, count: int, variance: float, ridge: float, damping: float, m: Reals
) -> float:
    """Leave the step in the column after m's matrix, and return the fall in squared error that it predicts.

    The full Hessian is used where it is positive definite, and else its Gauss-Newton part.
    """
    size = padded(4 * count)
    for attempt in range(2):
        prepare(m, 4 * count, size, size + WIDTH)
        fill_gauss_newton(fit, count, m)
        fill_gradient(fit, count, m, size)
        for i in range(count):
            m[4 * i, 4 * i] += damping * m[4 * i, 4 * i] + variance * grid.pilots**2
            m[4 * i + 1, 4 * i + 1] += damping * m[4 * i + 1, 4 * i + 1] + variance * grid.antennas**2
            for j in range(2, 4):
                m[4 * i + j, 4 * i + j] += ridge
                m[4 * i + j, size] -= ridge * fit.paths[i, j]
        if attempt == 0:
            add_curvature(fit, count, m)
        if factor(m, size, size + WIDTH):
            fall = 0.0
            for i in range(4 * count):
                fall += m[i, size] ** 2
            back_substitute(m, size, size + WIDTH)
            return fall
    return math.nan
