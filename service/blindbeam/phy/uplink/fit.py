"""A set of paths that is being fitted to a sounding, and its least-squares gains (16).

Ours: no atom or Jacobian is ever formed. All that the paper's steps need are the atoms' inner products with
the sounding and with each other, and their first two derivatives: the *correlations* of `numerics.sinusoids`.
"""

import math
from typing import NamedTuple

import numpy as np

from blindbeam.numerics.cholesky import cholesky, solve_lower, solve_upper
from blindbeam.numerics.jit import inlined, leaf, step
from blindbeam.numerics.sinusoids import (
    Grid,
    Point,
    Samples,
    correlate,
    correlate_waves,
    make_tables,
    tabulate,
)
from blindbeam.numerics.storage import COMPLEX, matrix
from blindbeam.numerics.types import Complexes, Reals
from blindbeam.numerics.vectors import abs2, squared_norm


class Fit(NamedTuple):
    """Space for some paths, of which the first L are in use. A is 1 more than the grid's axes."""

    points: Reals  # [L, 3]: t, v and w
    gains: Complexes  # [L, Q], at the middle of the grid
    data: Complexes  # [L, Q, A, A]: the correlations of y_q with u_l
    overlaps: Complexes  # [L, L, A, A]: at [l, k], those of u_k with u_l
    tables: Complexes
    energy: float  # |y|^2
    pairs: int  # how many of the Q were measured; the others are zero


@inlined
def make_fit(grid: Grid, y: Samples, pairs: int, capacity: int) -> Fit:
    """Space for this many paths."""
    size, tables = grid.axes + 1, make_tables(grid, capacity)
    overlaps = np.empty((capacity, capacity, size, size), COMPLEX)
    tabulate(grid, (0.0, 0.0, 0.0), tables[0])
    correlate_waves(grid, tables[0], tables[0], (0.0, 0.0, 0.0), overlaps[0, 0])
    for path in range(1, capacity):
        _reverse(overlaps[0, 0], overlaps[path, path])
    data = np.empty((capacity, len(y), size, size), COMPLEX)
    gains = np.empty((capacity, len(y)), COMPLEX)
    return Fit(np.empty((capacity, 3)), gains, data, overlaps, tables, squared_norm(y), pairs)


@leaf
def point_of(points: Reals, path: int) -> Point:
    """One row of `Fit.points`."""
    return points[path, 0], points[path, 1], points[path, 2]


@leaf
def offset_of(points: Reals, path: int, other: int) -> Point:
    """One point less another."""
    a, b = point_of(points, path), point_of(points, other)
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@leaf
def gain_product(gains: Complexes, path: int, other: int) -> complex:
    """sum_q conj(g_lq) g_kq."""
    product = 0j
    for q in range(gains.shape[1]):
        product += gains[path, q].conjugate() * gains[other, q]
    return product


@leaf
def power_of(gains: Complexes, path: int) -> float:
    """sum_q |g_lq|^2."""
    power = 0.0
    for q in range(gains.shape[1]):
        power += abs2(gains[path, q])
    return power


@leaf
def update_correlations(grid: Grid, y: Samples, fit: Fit, first: int, count: int) -> None:
    """Bring `data` and `overlaps` up to date, where the paths from `first` on are new or have moved."""
    for k in range(first, count):
        correlate(grid, y, point_of(fit.points, k), fit.data[k])
        tabulate(grid, point_of(fit.points, k), fit.tables[k])
        for i in range(k):
            correlate_waves(
                grid, fit.tables[i], fit.tables[k], offset_of(fit.points, i, k), fit.overlaps[i, k]
            )
            _reverse(fit.overlaps[i, k], fit.overlaps[k, i])


@step
def factor_gram(overlaps: Complexes, count: int, ridge: float) -> tuple[Complexes, bool]:
    """The Cholesky factor of U^H U + ridge I, [L, L], and whether there is one."""
    gram = matrix(count, count, COMPLEX)
    for i in range(count):
        for k in range(i, count):
            gram[i, k] = overlaps[i, k, 0, 0]
        gram[i, i] += ridge
    return gram, cholesky(gram, count)


@step
def solve_gains(fit: Fit, count: int, ridge: float) -> float:
    """Step 3, equation (16), with a ridge: g_q = (U^H U + ridge I)^-1 U^H y_q.

    Returns:
        The minimum of |y - U g|^2 + ridge |g|^2.
    """
    gram, definite = factor_gram(fit.overlaps, count, ridge)
    if not definite:
        return math.inf
    gains = matrix(count, fit.gains.shape[1], COMPLEX)
    for i in range(count):
        for q in range(fit.gains.shape[1]):
            gains[i, q] = fit.data[i, q, 0, 0]
    solve_lower(gram, count, gains)
    cost = fit.energy - squared_norm(gains)
    solve_upper(gram, count, gains)
    for i in range(count):
        for q in range(fit.gains.shape[1]):
            fit.gains[i, q] = gains[i, q]
    return cost


@leaf
def squared_error(fit: Fit, count: int, minimum: float, ridge: float) -> float:
    """|y - U g|^2, from the minimum that `solve_gains` found with this ridge."""
    for i in range(count):
        minimum -= ridge * power_of(fit.gains, i)
    return max(minimum, 0.0)


@leaf
def _reverse(correlation: Complexes, out: Complexes) -> None:
    """From the correlation of one atom with another, that of the other with the one."""
    for a in range(len(out)):
        for b in range(a, len(out)):
            value = correlation[a, b].conjugate()
            out[a, b] = out[b, a] = -value if a == 0 and b > 0 else value
