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

import math
from typing import NamedTuple

import numpy as np

from blindbeam.numerics.cholesky import cholesky, solve, solve_lower, solve_upper
from blindbeam.numerics.jit import inlined, leaf, step
from blindbeam.numerics.products import add_gram, add_scaled_rows, subtract_real_gram, subtract_scaled
from blindbeam.numerics.sinusoids import Grid
from blindbeam.numerics.storage import COMPLEX, REAL, matrices, matrix
from blindbeam.numerics.types import Complexes, Integers, Reals
from blindbeam.numerics.vectors import clear
from blindbeam.phy.layout import GAIN_IMAG, GAIN_REAL
from blindbeam.phy.uplink.fit import Fit, factor_gram, gain_product


class Information(NamedTuple):
    """The Fisher matrix at a fit, times sigma^2 / 2. D is the grid's axes."""

    points: Reals  # the Cholesky factor of H - Re sum_q B_q^H G^-1 B_q, [DL, DL]
    gains: Complexes  # that of G, [L, L]
    couplings: Complexes  # each B_q, whitened by that, [Q, L, DL]
    residuals: Complexes  # the correlations of r_q with u_l, shaped as `Fit.data`
    definite: bool  # False if the factors could not be found, even from the first term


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
    points, couplings = matrix(size, size, REAL), matrices(fit.gains.shape[1], count, size, COMPLEX)
    clear(couplings)
    for observed in (True, False):
        _fill_points_block(fit, residuals, observed, 1 + damping, points)
        for j in range(size):
            points[j, j] += prior * grid.shape[j % grid.axes] ** 2
        for q in range(len(couplings)):
            _fill_coupling(fit, residuals, q, observed, couplings[q])
            solve_lower(gram, count, couplings[q])
            subtract_real_gram(couplings[q], count, points)
        if definite and cholesky(points, size):
            return Information(points, gram, couplings, residuals, True)
    return Information(points, gram, couplings, residuals, False)


@step
def _correlate_residual(fit: Fit, count: int) -> Complexes:
    """The correlations of r_q = y_q - sum_k g_kq u_k with each atom, equation (9)."""
    pairs, size = fit.data.shape[1:3]
    out = np.empty((count, pairs, size, size), COMPLEX)
    for i in range(count):
        for q in range(pairs):
            subtract_scaled(fit.data[i, q], fit.gains[:count, q], fit.overlaps[i], out[i, q])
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


@inlined
def delay_deviations(info: Information, count: int, axes: int, noise: float) -> Reals:
    """The standard deviation of each path's t, [L]."""
    whitened, deviations = matrix(axes * count, count, REAL), np.empty(count)
    for path in range(count):
        whitened[axes * path, path] = 1.0
    solve_lower(info.points, axes * count, whitened)
    for path in range(count):
        squares = 0.0
        for j in range(axes * count):
            squares += whitened[j, path] ** 2
        deviations[path] = math.sqrt(noise / 2 * squares)
    return deviations


@inlined
def covariance(
    info: Information, noise: float, patterns: Complexes, jacobians: Reals, order: Integers, out: Reals
) -> Complexes:
    """The inverse of Lemma 1, for the parameters of the paths in `order`. Returns sigma^2 G^-1, [L, L].

    By the inverse of a block matrix, it is J^T C J + E: the errors of the points, of covariance
    C = sigma^2 / 2 (H - ...)^-1, move all parameters by the slopes J, and E is the gains' own error.

    Args:
        jacobians: Of each path's parameters by its point and by the real and imaginary parts of f_l, where
            g_lq = f_l patterns[l, q]. Only the gain may depend on f_l, and as its product with a constant.
    """
    size = (jacobians.shape[1] - 2) * len(patterns)
    slopes, errors = _slopes_by_points(info, patterns, jacobians, order), matrix(len(out), len(out), REAL)
    solve_lower(info.points, size, slopes)
    add_gram(slopes, size, noise / 2, errors)
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = errors[i, j]
    return _add_errors_of_gains(info, noise, patterns, jacobians, order, out)


@inlined
def _slopes_by_points(info: Information, patterns: Complexes, jacobians: Reals, order: Integers) -> Reals:
    """J = d(parameters) / d(points), from dg_q = -G^-1 B_q d(points). It spoils the couplings.

    A factor follows its gains by df_l = mean_q conj(patterns[l, q]) dg_lq.
    """
    (count, pairs), each, axes = patterns.shape, jacobians.shape[1], jacobians.shape[1] - 2
    slopes = matrix(axes * count, each * len(order), REAL)
    of_gains, factor = matrix(len(order), axes * count, COMPLEX), np.empty(1, COMPLEX)
    for q in range(pairs):
        solve_upper(info.gains, count, info.couplings[q])
        for place, path in enumerate(order):
            factor[0] = -_turn(jacobians, path) * patterns[path, q].conjugate() / pairs
            add_scaled_rows(factor, info.couplings[q, path:], 1, of_gains[place])
    for place, path in enumerate(order):
        for j in range(axes * count):
            slopes[j, each * place + GAIN_REAL] = of_gains[place, j].real
            slopes[j, each * place + GAIN_IMAG] = of_gains[place, j].imag
        for axis in range(axes):
            for parameter in range(each):
                slopes[axes * path + axis, each * place + parameter] += jacobians[path, parameter, axis]
    return slopes


@step
def _add_errors_of_gains(
    info: Information, noise: float, patterns: Complexes, jacobians: Reals, order: Integers, out: Reals
) -> Complexes:
    """E[df_l conj(df_k)] = (sigma^2 G^-1)[l, k] sum_q conj(patterns[l, q]) patterns[k, q] / Q^2.

    These errors are circular, so the real and the imaginary parts get half each. Returns sigma^2 G^-1.
    """
    (count, pairs), each = patterns.shape, jacobians.shape[1]
    of_gains = matrix(count, count, COMPLEX)
    for i in range(count):
        of_gains[i, i] = noise
    solve(info.gains, count, of_gains)
    for first, i in enumerate(order):
        for second, k in enumerate(order):
            row, column = each * first, each * second
            turns = _turn(jacobians, i) * _turn(jacobians, k).conjugate()
            half = of_gains[i, k] * gain_product(patterns, i, k) * (turns * (0.5 / pairs**2))
            out[row + GAIN_REAL, column + GAIN_REAL] += half.real
            out[row + GAIN_IMAG, column + GAIN_IMAG] += half.real
            out[row + GAIN_IMAG, column + GAIN_REAL] += half.imag
            out[row + GAIN_REAL, column + GAIN_IMAG] -= half.imag
    return of_gains


@leaf
def _turn(jacobians: Reals, path: int) -> complex:
    """A path's gain over its factor."""
    return complex(jacobians[path, GAIN_REAL, -2], jacobians[path, GAIN_IMAG, -2])
