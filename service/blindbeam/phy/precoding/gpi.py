"""Generalized power iteration (Theorem 1 of the paper), with and without the common stream.

The paper's N(K+1) matrices are block diagonal, and the private blocks differ by a term of rank one. So a step
takes one Cholesky factor for all private streams, Sherman-Morrison for each, and one more for the common stream.
"""

import math
from typing import NamedTuple

import numpy as np

from blindbeam.phy.arrays import Complexes, Reals
from blindbeam.phy.jit import kernel, leaf
from blindbeam.phy.numerics.lanes import WIDTH, conj, fma, load, maximum, power, scratch, splat, store, total
from blindbeam.phy.numerics.linalg import adjoint, back_substitute, factor, multiply
from blindbeam.phy.precoding.linear import starting_beams
from blindbeam.phy.precoding.problem import Problem, Solution
from blindbeam.phy.precoding.systems import copy, make_system, mirror, mix, place_channels, solve_common
from blindbeam.phy.rates import expected_rates
from blindbeam.phy.reception import Link, Reception, energy, make_reception, objective, receive, set_energy


class _Settings(NamedTuple):
    tolerance: float
    max_iterations: int
    damping: float
    alpha: float
    keep_best: bool


def sdma(problem: Problem) -> Solution:
    """Maximise the weighted sum of the private rates."""
    return _run(problem, starting_beams(problem))


def rsma(problem: Problem) -> Solution:
    """Maximise the weighted sum of the private rates and the least common rate."""
    if not problem.options.keep_best:
        return _run(problem, _with_common(starting_beams(problem), 1 / (len(problem.weights) + 1)))
    plain = sdma(problem)
    split = _run(problem, _with_common(starting_beams(problem), 0.1 if problem.link.learns else 0.9))
    best = max(plain, split, key=lambda solution: _value(problem, solution))
    return Solution(best.w, plain.iterations + split.iterations, best.converged)


def _value(problem: Problem, solution: Solution) -> float:
    rates = expected_rates(problem.link, solution.w)
    return rates.common_rate + float(problem.weights @ rates.private_rates)


def _with_common(w: Complexes, share: float) -> Complexes:
    common = w.sum(axis=0)
    w *= math.sqrt(1 - share)
    w[0] = common * math.sqrt(share / max(np.vdot(common, common).real, 1e-300))
    return w


def _run(problem: Problem, w: Complexes) -> Solution:
    options = problem.options
    settings = _Settings(
        problem.tolerance,
        problem.max_iterations,
        float(options.damping),
        float(options.alpha),
        options.keep_best,
    )
    return Solution(w, *_iterate(problem.link, problem.weights, settings, w))


@kernel
def _iterate(link: Link, weights: Reals, settings: _Settings, w: Complexes) -> tuple[int, bool]:
    """f <- B_KKT^-1 A_KKT f, normalised, in place. Returns the steps taken, and whether the last was short."""
    users, (rows, width) = len(weights), link.h.shape
    at, system = make_reception(link), make_system(link)
    current, previous = scratch(w.size).reshape(w.shape), scratch(w.size).reshape(w.shape)
    gain_matrix = scratch(width * width).reshape((width, width))
    logits, focus, x, y, own = np.empty(rows), np.empty(rows), np.empty(rows), np.empty(rows), np.empty(rows)
    for k in range(rows):
        logits[k] = focus[k] = own[k] = 0.0
    split = energy(w, np.int64(0), np.int64(1)) > 0
    copy(w, current)
    receive(link, current, at)
    best, steps, converged = objective(at, weights), 0, False
    while steps < settings.max_iterations and not converged:
        if split:
            _soften(at, settings, logits, focus)
        sum_x = sum_y = 0.0
        for k in range(users):
            own[k] = weights[k] / at.private_clutter[k]
            x[k] = weights[k] / at.private_total[k] + focus[k] / at.common_total[k]
            y[k] = own[k] + focus[k] / at.common_clutter[k]
            sum_x, sum_y = sum_x + x[k], sum_y + y[k]
        copy(current, previous)
        mix(link, x, link.noise * sum_x, gain_matrix)
        mirror(gain_matrix)
        mix(link, y, link.noise * sum_y, system)
        if not _step_private(link, at, gain_matrix, own, system, previous, current):
            break
        if split and not _step_common(
            link, at, focus, link.noise * sum_x, link.noise * sum_y, x, system, current
        ):
            break
        set_energy(current, np.int64(0), users + 1, 1.0)
        steps, converged = steps + 1, _distance(current, previous) <= settings.tolerance
        receive(link, current, at)
        value = objective(at, weights)
        if value > best or (not settings.keep_best and math.isfinite(value)):
            best = value
            copy(current, w)
    return steps, converged


@leaf
def _soften(at: Reception, settings: _Settings, logits: Reals, focus: Reals) -> None:
    """Move the soft-min weights towards exp(-common rate / alpha), normalised."""
    users, top, norm = len(at.common_total), -math.inf, 0.0
    for k in range(users):
        rate = math.log2(at.common_total[k] / at.common_clutter[k])
        logits[k] += settings.damping * (-rate / max(settings.alpha, 1e-100) - logits[k])
        top = max(top, logits[k])
    for k in range(users):
        focus[k] = math.exp(max(logits[k] - top, -50.0))
        norm += focus[k]
    for k in range(users):
        focus[k] /= norm


@leaf
def _step_private(
    link: Link,
    at: Reception,
    gain_matrix: Complexes,
    own: Reals,
    system: Complexes,
    old: Complexes,
    w: Complexes,
) -> bool:
    """f_k <- (B - own_k h_k h_k^H)^-1 (A + own_k Phi_k) f_k, with B in `system`; Phi_k only if users learn."""
    rows, width = link.h.shape
    multiply(old[1:], gain_matrix, width, w[1:])
    if link.learns:
        for k in range(len(link.moments)):
            for j in range(0, width, WIDTH):
                error = load(at.private_rows, (k, j)) - at.private_gain[k] * conj(load(link.h, (k, j)))
                store(w, (1 + k, j), fma(own[k], error, load(w, (1 + k, j))))
    adjoint(w[1:], np.int64(0), system, width, width, rows)
    place_channels(link, system, width + rows)
    if not factor(system, width, width + 2 * rows):
        return False
    for k in range(0, rows, WIDTH):
        along, length = splat(0j), splat(0.0)
        for n in range(width):
            channel = load(system, (n, width + rows + k))
            along, length = fma(conj(channel), load(system, (n, width + k)), along), length + power(channel)
        along = load(own, (k,)) / maximum(1.0 - load(own, (k,)) * length, splat(1e-14)) * along
        for n in range(width):
            store(
                system,
                (n, width + k),
                fma(along, load(system, (n, width + rows + k)), load(system, (n, width + k))),
            )
    back_substitute(system, width, width + rows)
    adjoint(system, width, w[1:], np.int64(0), rows, width)
    return True


@leaf
def _step_common(
    link: Link,
    at: Reception,
    focus: Reals,
    above: float,
    below: float,
    factors: Reals,
    system: Complexes,
    w: Complexes,
) -> bool:
    """f_c <- (sum_k focus_k / B_k Phi_k + below I)^-1 (sum_k focus_k / A_k R_k + above I) f_c."""
    users, width = len(link.moments), link.h.shape[1]
    for k in range(users):
        factors[k] = focus[k] / at.common_clutter[k]
    mix(link, factors, below, system)
    for j in range(0, width, WIDTH):
        for n in range(0, j + WIDTH, 2):
            even, odd = load(system, (n, j)), load(system, (n + 1, j))
            for k in range(users):
                channel = -factors[k] * conj(load(link.h, (k, j)))
                even, odd = fma(link.h[k, n], channel, even), fma(link.h[k, n + 1], channel, odd)
            store(system, (n, j), even)
            store(system, (n + 1, j), odd)
        row = above * load(w, (0, j))
        for k in range(users):
            row = fma(focus[k] / at.common_total[k], load(at.common_rows, (k, j)), row)
        store(w, (0, j), row)
    return solve_common(system, w)


@leaf
def _distance(a: Complexes, b: Complexes) -> float:
    squares = splat(0.0)
    for i in range(len(a)):
        for j in range(0, a.shape[1], WIDTH):
            squares = squares + power(load(a, (i, j)) - load(b, (i, j)))
    return math.sqrt(total(squares))
