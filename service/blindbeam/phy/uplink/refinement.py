"""Step 2 of 2D-NOMP, Newton refinement (13) to (15): of one new path alone, and of all paths together."""

import math

import numpy as np

from blindbeam.numerics.cholesky import cholesky, solve, solve_lower, solve_upper
from blindbeam.numerics.jit import inlined, leaf, step
from blindbeam.numerics.sinusoids import Grid, Point, Samples, correlate
from blindbeam.numerics.storage import COMPLEX, REAL, matrix
from blindbeam.numerics.types import Complexes, Reals
from blindbeam.numerics.vectors import abs2
from blindbeam.phy.uplink.fisher import information
from blindbeam.phy.uplink.fit import Fit, solve_gains, squared_error, update_correlations

_SETTLED_CELLS = 0.06  # after a Newton step this short, the Taylor series gives the peak to 1e-3
_EXTRA_STEPS = 8


@step
def climb(grid: Grid, residual: Samples, point: Point) -> tuple[Point, Complexes, float]:
    """Follow Newton steps (15) up the objective of (11), summed over the pairs: sum_q |u^H r_q|^2 / |u|^2.

    Returns:
        The top, its gains (12), [Q], and its height.
    """
    axes, pairs = grid.axes, len(residual)
    c, gains = np.empty((pairs, axes + 1, axes + 1), COMPLEX), np.empty(pairs, COMPLEX)
    curvature, move = matrix(axes, axes, REAL), matrix(axes, 1, REAL)
    for _ in range(4):
        correlate(grid, residual, point, c)
        _fill_derivatives(c, curvature, move)
        cells = 0.0
        concave = cholesky(curvature, axes)
        if concave:
            solve(curvature, axes, move)
            cells = _in_cells(grid, move, 1)
        length = min(1.0, 0.25 / (cells + 1e-9)) if concave else 0.0
        point = point[0] + length * move[0, 0], point[1] + length * move[1, 0], point[2] + length * move[2, 0]
        for q in range(pairs):
            gains[q] = _taylor(c[q], move, length) / grid.measured
        if cells < _SETTLED_CELLS:
            break
    height = 0.0
    for q in range(pairs):
        height += abs2(gains[q]) * grid.measured
    return point, gains, height


@leaf
def _fill_derivatives(c: Complexes, curvature: Reals, gradient: Reals) -> None:
    """Half the gradient of sum_q |u^H r_q|^2, and minus half its Hessian, from the correlations c."""
    axes = c.shape[1] - 1
    for a in range(axes):
        gradient[a, 0] = 0.0
        for b in range(axes):
            curvature[a, b] = 0.0
        for q in range(len(c)):
            value, slope = c[q, 0, 0].conjugate(), c[q, 0, 1 + a]
            gradient[a, 0] += (value * slope).real
            for b in range(a, axes):
                curvature[a, b] -= (value * c[q, 1 + a, 1 + b] + slope.conjugate() * c[q, 0, 1 + b]).real
            curvature[a, a] += 1e-6 * abs2(value)  # an axis with one live sample has none of its own


@leaf
def _taylor(c: Complexes, move: Reals, length: float) -> complex:
    """u^H r after a share of a move, to second order."""
    value = complex(c[0, 0])
    for a in range(len(c) - 1):
        value += length * move[a, 0] * c[0, 1 + a]
        for b in range(len(c) - 1):
            value += length**2 * move[a, 0] * move[b, 0] * c[1 + a, 1 + b] / 2
    return value


@step
def refine(
    grid: Grid, y: Samples, fit: Fit, count: int, noise: float, ridge: float, steps: int, least: float
) -> tuple[float, bool]:
    """Move all points by damped Newton steps, with the least-squares gains of step 3 after each.

    Ours: the paper refines one path at a time, in cycles, which is slow to part paths that overlap.

    Args:
        fit: The paths, with their correlations up to date. So they are afterwards.
        steps: How many to take; more follow for as long as each cuts the error by a quarter.
        least: The fall in squared error, in noise variances, that is not worth a step.

    Returns:
        The squared error, and whether it has stopped falling.
    """
    cost, before, damping, settled = solve_gains(fit, count, ridge), math.inf, 0.0, False
    for taken in range(steps + _EXTRA_STEPS):
        if taken >= steps and cost > 0.75 * before:
            break
        variance = max(noise, cost / (grid.measured * fit.pairs))
        move, fall = _newton_step(grid, fit, count, variance, ridge, damping)
        settled = not fall > least * variance
        if settled:
            break
        length, before, moved = min(1.0, 0.5 / (_in_cells(grid, move, count) + 1e-9)), cost, 0.0
        for attempt in (length, 0.3 * length, 0.0):
            for j in range(grid.axes * count):
                fit.points[j // grid.axes, j % grid.axes] += (attempt - moved) * move[j, 0]
            moved = attempt
            update_correlations(grid, y, fit, 0, count)
            cost = solve_gains(fit, count, ridge)
            if cost < before:
                break
        damping = damping / 10 if moved == 1 else max(10 * damping, 1e-3)
    return squared_error(fit, count, cost, ridge), settled


@inlined
def _newton_step(
    grid: Grid, fit: Fit, count: int, variance: float, ridge: float, damping: float
) -> tuple[Reals, float]:
    """The step (13) of all points, [DL, 1], and the fall in squared error that it predicts.

    Half the Hessian is Lemma 1's matrix, and minus half the gradient is Re sum_q conj(g_lq) (d_a u_l)^H r_q.
    """
    size, info = grid.axes * count, information(grid, fit, count, variance, ridge, damping)
    move, fall = matrix(size, 1, REAL), 0.0
    if info.definite:
        for j in range(size):
            path, axis = j // grid.axes, 1 + j % grid.axes
            for q in range(fit.gains.shape[1]):
                move[j, 0] += (fit.gains[path, q].conjugate() * info.residuals[path, q, 0, axis]).real
        solve_lower(info.points, size, move)
        for j in range(size):
            fall += move[j, 0] ** 2
        solve_upper(info.points, size, move)
    return move, fall


@leaf
def _in_cells(grid: Grid, move: Reals, count: int) -> float:
    """The longest move along any axis, in resolution cells."""
    cells = 0.0
    for j in range(grid.axes * count):
        cells = max(cells, abs(move[j, 0]) * grid.shape[j % grid.axes])
    return cells
