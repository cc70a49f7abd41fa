"""The squared error of a set of paths against a sounding, with its first and second derivatives.

No residual or Jacobian is formed. All follows from the moments of the sounding against each atom, and of the
atoms against each other.
"""

import math
from typing import NamedTuple

import numpy as np

from blindbeam.phy.atoms import MOMENTS, ONE, PP, PQ, QQ, Grid, P, Q, correlate, overlap, tabulate
from blindbeam.phy.numerics.jit import leaf, step
from blindbeam.phy.numerics.lanes import WIDTH, abs2, padded, scratch
from blindbeam.phy.numerics.linalg import back_substitute, factor, prepare
from blindbeam.phy.numerics.types import Complexes, Reals

TWO_PI = 2 * math.pi


class Fit(NamedTuple):
    """Paths, and the moments last taken at them."""

    paths: Reals  # [capacity, 4]: t, v, and the real and imaginary gain at the grid's centre
    data: Complexes  # [capacity, MOMENTS] of the sounding
    gram: Complexes  # [capacity, capacity, MOMENTS]: atom k against atom l, for l <= k
    own: Complexes  # [MOMENTS] of any atom against itself
    tables: Complexes
    system: Complexes  # room for the least-squares gains


@step
def make_fit(grid: Grid, capacity: int) -> Fit:
    """Room for this many paths."""
    size, width = padded(capacity), len(grid.offsets)
    own = scratch((MOMENTS,))
    for j in range(MOMENTS):
        own[j] = 0
    correlate(grid, grid.live_pilots, 0, 0.0, 0.0, own)
    return Fit(
        np.empty((capacity, 4)),
        scratch((capacity, MOMENTS)),
        scratch((capacity, capacity, MOMENTS)),
        own,
        scratch((capacity, 3, width)),
        scratch((size, 2 * size)),
    )


@leaf
def gain_of(fit: Fit, path: int) -> complex:
    """A path's gain."""
    return complex(fit.paths[path, 2], fit.paths[path, 3])


@leaf
def take_moments(grid: Grid, y: Complexes, fit: Fit, first: int, count: int) -> None:
    """Bring `fit.data` and `fit.gram` up to date, where the paths from `first` on are new or have moved."""
    for k in range(first, count):
        t, v = fit.paths[k, 0], fit.paths[k, 1]
        for j in range(MOMENTS):
            fit.data[k, j] = 0
            fit.gram[k, k, j] = fit.own[j]
        correlate(grid, y, 0, t, v, fit.data[k])
        tabulate(grid, t, v, fit.tables[k])
        for i in range(k):
            for j in range(MOMENTS):
                fit.gram[i, k, j] = 0
            overlap(
                grid, fit.tables[i], fit.tables[k], fit.paths[i, 0] - t, fit.paths[i, 1] - v, fit.gram[i, k]
            )


@leaf
def solve_gains(grid: Grid, fit: Fit, count: int, ridge: float) -> float:
    """Set the gains g that minimise |y - U g|^2 + ridge |g|^2, and return the minimum. y has unit power."""
    system, size = fit.system, padded(count)
    prepare(system, count, size, size + WIDTH)
    for i in range(count):
        for k in range(i, count):
            system[i, k] = fit.gram[i, k, ONE]
        system[i, i] += ridge
        system[i, size] = fit.data[i, ONE]
    if not factor(system, size, size + WIDTH):
        return math.inf
    cost = grid.samples
    for i in range(count):
        cost -= abs2(system[i, size])
    back_substitute(system, size, size + WIDTH)
    for i in range(count):
        fit.paths[i, 2], fit.paths[i, 3] = system[i, size].real, system[i, size].imag
    return cost


@leaf
def residual_moment(fit: Fit, count: int, path: int, moment: int) -> complex:
    """One moment of y - U g against a path's atom."""
    value = complex(fit.data[path, moment])
    for k in range(path):
        value -= fit.gram[k, path, moment].conjugate() * gain_of(fit, k)
    for k in range(path, count):
        value -= fit.gram[path, k, moment] * gain_of(fit, k)
    return value


@leaf
def fill_gradient(fit: Fit, count: int, m: Reals, column: int) -> None:
    """Put Re(J^H r), minus half the gradient of the squared error, in a column of m."""
    for i in range(count):
        slope = (-1j * TWO_PI * gain_of(fit, i)).conjugate()
        plain = residual_moment(fit, count, i, ONE)
        m[4 * i, column] = (slope * residual_moment(fit, count, i, P)).real
        m[4 * i + 1, column] = (slope * residual_moment(fit, count, i, Q)).real
        m[4 * i + 2, column], m[4 * i + 3, column] = plain.real, plain.imag


@leaf
def fill_gauss_newton(fit: Fit, count: int, m: Reals) -> None:
    """Put Re(J^H J), the first term of Lemma 1 without its 2 / sigma^2, in the upper half of m."""
    for i in range(count):
        left = (-1j * TWO_PI * gain_of(fit, i)).conjugate()
        for k in range(i, count):
            right, gram = -1j * TWO_PI * gain_of(fit, k), fit.gram[i, k]
            both, r, c = left * right, 4 * i, 4 * k
            m[r, c], m[r + 1, c + 1] = (both * gram[PP]).real, (both * gram[QQ]).real
            m[r, c + 1] = m[r + 1, c] = (both * gram[PQ]).real
            for axis in range(2):
                row, column = left * gram[P + axis], right * gram[P + axis]
                m[r + axis, c + 2], m[r + axis, c + 3] = row.real, -row.imag
                m[r + 2, c + axis], m[r + 3, c + axis] = column.real, column.imag
            m[r + 2, c + 2] = m[r + 3, c + 3] = gram[ONE].real
            m[r + 2, c + 3], m[r + 3, c + 2] = -gram[ONE].imag, gram[ONE].imag


@leaf
def add_curvature(fit: Fit, count: int, m: Reals) -> None:
    """Add -Re(r^H d^2 y), the second term of Lemma 1, to the upper half of m. It couples no two paths."""
    for i in range(count):
        bend, r = TWO_PI**2 * gain_of(fit, i).conjugate(), 4 * i
        m[r, r] += (bend * residual_moment(fit, count, i, PP)).real
        m[r, r + 1] += (bend * residual_moment(fit, count, i, PQ)).real
        m[r + 1, r + 1] += (bend * residual_moment(fit, count, i, QQ)).real
        for axis in range(2):
            mixed = -1j * TWO_PI * residual_moment(fit, count, i, P + axis)
            m[r + axis, r + 2] += mixed.real
            m[r + axis, r + 3] += mixed.imag
