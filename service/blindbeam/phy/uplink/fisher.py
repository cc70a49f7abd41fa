"""The observed Fisher matrix of Lemma 1, equation (44), and the covariance of the paths that it gives.

With the model ybar_q = sum_l g_lq u_l and the residual r_q = y_q - ybar_q, the lemma reads

    I[i, j] = 2 / sigma^2 Re sum_q ( (d_i ybar_q)^H d_j ybar_q - r_q^H d_i d_j ybar_q ),

with d_i the derivative by one of the paths' points or gains. Without the 2 / sigma^2, its three blocks are

    points, points   H[la, kb] = Re sum_q ( conj(g_lq) g_kq (d_a u_l)^H d_b u_k
                                            - [l = k] conj(g_lq) (d_a d_b u_l)^H r_q )
    gains, points    B_q[l, kb] = g_kq u_l^H d_b u_k - [l = k] (d_b u_k)^H r_q
    gains, gains     G[l, k] = u_l^H u_k

where `la` is axis a of path l. The terms in r are the lemma's second term, and make it the *observed* matrix.
It is also half the Hessian of the squared error, and so serves Newton's method too.

Ours: the gains are eliminated, which leaves H - Re sum_q B_q^H G^-1 B_q, [3L, 3L] however many pairs there
are.
"""

from typing import NamedTuple

import numpy as np

from blindbeam.numerics.cholesky import cholesky, solve, solve_lower
from blindbeam.numerics.jit import leaf, step
from blindbeam.numerics.products import add_gram, subtract_real_gram
from blindbeam.numerics.sinusoids import Grid
from blindbeam.numerics.storage import COMPLEX, REAL, matrix
from blindbeam.numerics.types import Complexes, Reals
from blindbeam.phy.uplink.fit import Fit, factor_gram, gain_product


class Information(NamedTuple):
    """The Fisher matrix at a fit, times sigma^2 / 2. D is the grid's axes."""

    points: Reals  # the Cholesky factor of H - Re sum_q B_q^H G^-1 B_q, [DL, DL]
    gains: Complexes  # that of G, [L, L]
    residuals: Complexes  # the correlations of r_q with u_l, shaped as `Fit.data`
    observed: bool  # False if the second term was left out
    definite: bool  # False if the factors could not be found even so


@step
def information(grid: Grid, fit: Fit, count: int, prior: float, ridge: float, damping: float) -> Information:
    """Lemma 1. Where the observed matrix is indefinite, its first term stands in.

    Args:
        prior: Ours. Each point's block grows by this, in squared resolution cells, and G by `ridge`. That
            keeps the matrix definite when paths coincide.
        damping: The share by which the diagonal of H's first term grows, for Newton's method.
    """
    size, residuals = grid.axes * count, _correlate_residual(fit, count)
    gram, definite = factor_gram(fit.overlaps, count, ridge)
    points, coupling = matrix(size, size, REAL), matrix(count, size, COMPLEX)
    for observed in (True, False):
        _fill_points_block(fit, residuals, observed, 1 + damping, points)
        for j in range(size):
            points[j, j] += prior * grid.shape[j % grid.axes] ** 2
        for q in range(fit.gains.shape[1]):
            _fill_coupling(fit, residuals, q, observed, coupling)
            solve_lower(gram, count, coupling)
            subtract_real_gram(coupling, count, points)
        if definite and cholesky(points, size):
            return Information(points, gram, residuals, observed, True)
    return Information(points, gram, residuals, False, False)


@step
def _correlate_residual(fit: Fit, count: int) -> Complexes:
    """The correlations of r_q = y_q - sum_k g_kq u_k with each atom, equation (9)."""
    pairs, size = fit.data.shape[1:3]
    out = np.empty((count, pairs, size, size), COMPLEX)
    for i in range(count):
        for q in range(pairs):
            for a in range(size):
                for b in range(max(a, 1), size):
                    value = fit.data[i, q, a, b]
                    for k in range(count):
                        value -= fit.gains[k, q] * fit.overlaps[i, k, a, b]
                    out[i, q, a, b] = out[i, q, b, a] = value
    return out


@leaf
def _fill_points_block(fit: Fit, residuals: Complexes, observed: bool, diagonal: float, out: Reals) -> None:
    """The upper half of H, where (d_a u_l)^H d_b u_k is -overlaps[l, k, a, b]."""
    count, pairs, axes = len(residuals), residuals.shape[1], residuals.shape[2] - 1
    for i in range(count):
        for k in range(i, count):
            product = gain_product(fit.gains, i, k)
            for a in range(axes):
                for b in range(axes):
                    first, second = (product * -fit.overlaps[i, k, 1 + a, 1 + b]).real, 0.0
                    for q in range(pairs if observed and i == k else 0):
                        second += (fit.gains[i, q].conjugate() * residuals[i, q, 1 + a, 1 + b]).real
                    out[axes * i + a, axes * k + b] = (
                        diagonal if i == k and a == b else 1.0
                    ) * first - second


@leaf
def _fill_coupling(fit: Fit, residuals: Complexes, q: int, observed: bool, out: Complexes) -> None:
    """B_q, where u_l^H d_b u_k is -overlaps[l, k, 0, b]."""
    count, axes = len(residuals), residuals.shape[2] - 1
    for k in range(count):
        for b in range(axes):
            for i in range(count):
                out[i, axes * k + b] = fit.gains[k, q] * -fit.overlaps[i, k, 0, 1 + b]
            if observed:
                out[k, axes * k + b] -= residuals[k, q, 0, 1 + b]


@step
def covariance(
    grid: Grid, fit: Fit, count: int, noise: float, patterns: Complexes
) -> tuple[Reals, Complexes]:
    """The inverse of Lemma 1, for each path's point and the factor f_l in g_lq = f_l patterns[l, q].

    By the inverse of a block matrix, it is J^T C J + E: the errors of the points, of covariance
    C = sigma^2 / 2 (H - ...)^-1, move all parameters by the slopes J, and E is the gains' own error.

    Returns:
        The covariance, [(D + 2) L, (D + 2) L], of each path's (point, Re f, Im f); and sigma^2 G^-1, [L, L].
    """
    info = information(grid, fit, count, noise / 2, noise, 0.0)
    slopes = _slopes_by_points(fit, info, patterns, grid.axes)
    errors = _errors_from_points(info, slopes, count, grid.axes, noise)
    return errors, _add_errors_of_gains(info, patterns, grid.axes, noise, errors)


@step
def _slopes_by_points(fit: Fit, info: Information, patterns: Complexes, axes: int) -> Reals:
    """J = d(point, Re f, Im f) / d(points), [DL, (D + 2) L], from dg_q = -G^-1 B_q d(points).

    A factor follows its gains by df_l = mean_q conj(patterns[l, q]) dg_lq.
    """
    (count, pairs), size = patterns.shape, axes * len(patterns)
    slopes, coupling = matrix(size, (axes + 2) * count, REAL), matrix(count, size, COMPLEX)
    for path in range(count):
        for axis in range(axes):
            slopes[axes * path + axis, (axes + 2) * path + axis] = 1.0
    for q in range(pairs):
        _fill_coupling(fit, info.residuals, q, info.observed, coupling)
        solve(info.gains, count, coupling)
        for path in range(count):
            real, imag = _places_of_factor(path, axes)
            for j in range(size):
                slope = -patterns[path, q].conjugate() * coupling[path, j] / pairs
                slopes[j, real] += slope.real
                slopes[j, imag] += slope.imag
    return slopes


@step
def _errors_from_points(info: Information, slopes: Reals, count: int, axes: int, noise: float) -> Reals:
    """J^T C J = sigma^2 / 2 (U^-T J)^T (U^-T J), with U the factor `info.points`. It spoils J."""
    errors = matrix((axes + 2) * count, (axes + 2) * count, REAL)
    solve_lower(info.points, axes * count, slopes)
    add_gram(slopes, axes * count, noise / 2, errors)
    return errors


@step
def _add_errors_of_gains(
    info: Information, patterns: Complexes, axes: int, noise: float, errors: Reals
) -> Complexes:
    """E[df_l conj(df_k)] = (sigma^2 G^-1)[l, k] sum_q conj(patterns[l, q]) patterns[k, q] / Q^2.

    These errors are circular, so the real and the imaginary parts get half each. Returns sigma^2 G^-1.
    """
    count, pairs = patterns.shape
    of_gains = matrix(count, count, COMPLEX)
    for i in range(count):
        of_gains[i, i] = noise
    solve(info.gains, count, of_gains)
    for i in range(count):
        for k in range(count):
            (real_i, imag_i), (real_k, imag_k) = _places_of_factor(i, axes), _places_of_factor(k, axes)
            half = of_gains[i, k] * gain_product(patterns, i, k) / (2 * pairs**2)
            errors[real_i, real_k] += half.real
            errors[imag_i, imag_k] += half.real
            errors[imag_i, real_k] += half.imag
            errors[real_i, imag_k] -= half.imag
    return of_gains


@leaf
def _places_of_factor(path: int, axes: int) -> tuple[int, int]:
    """Where a path's Re f and Im f stand among the parameters."""
    return (axes + 2) * path + axes, (axes + 2) * path + axes + 1
