"""Fractional programming with a hyperplane fixed-point iteration for the duals (Fang and Mao).

The noise is made to scale with the beams' power, which gives the power constraint's dual in closed form.
"""

import math

import numpy as np

from blindbeam.phy.numerics.jit import kernel, leaf
from blindbeam.phy.numerics.lanes import WIDTH, abs2, conj, fma, load, scratch, splat, store
from blindbeam.phy.numerics.types import Complexes, Reals
from blindbeam.phy.precoding.linear import starting_beams
from blindbeam.phy.precoding.problem import Problem, Solution
from blindbeam.phy.precoding.systems import copy, make_system, mix, scale_row, solve_common, solve_private
from blindbeam.phy.reception import Link, Reception, energy, make_reception, objective, receive, set_energy

MAX_PASSES = 20
_RHO, _DUAL_TOLERANCE = 0.5, 1e-4


def fp_hfpi(problem: Problem) -> Solution:
    """Maximise the paper's bound, from 0.9 of the power on H's leading singular vector and 0.1 on MRT."""
    link = problem.link._replace(learns=False)
    w = starting_beams(problem, matched=True) * math.sqrt(0.1)
    w[0] = math.sqrt(0.9) * np.linalg.svd(link.h, full_matrices=False)[2][0].conj() * link.h.any(axis=0)
    return Solution(w, *ascend(link, problem.weights, problem.tolerance, problem.max_iterations, w))


@kernel
def ascend(
    link: Link, weights: Reals, tolerance: float, max_iterations: int, w: Complexes
) -> tuple[int, bool]:
    """Alternate between the receivers and the beams, in place. Without a common beam this is WMMSE.

    Returns the outer steps taken, and whether the last moved the objective by no more than the tolerance.
    """
    users = len(weights)
    at, trial, system = make_reception(link), make_reception(link), make_system(link)
    current = scratch(w.shape)
    duals, factors = np.empty(users), np.empty(users)
    split = energy(w, 0, 1) > 0
    for k in range(users):
        duals[k] = 1 / users if split else 0.0
    copy(w, current)
    receive(link, current, at)
    best = value = objective(at, weights)
    for steps in range(1, max_iterations + 1):
        for _ in range(MAX_PASSES):
            if not _maximise(link, weights, at, duals, split, factors, system, current):
                return steps - 1, False
            if not split:
                break
            receive(link, current, trial)
            if _move_duals(at, trial, duals, factors) < _DUAL_TOLERANCE:
                break
        set_energy(current, 0, users + 1, 1.0)
        receive(link, current, at)
        previous, value = value, objective(at, weights)
        if value > best:
            best = value
            copy(current, w)
        if abs(value - previous) <= tolerance:
            return steps, True
    return max_iterations, False


@leaf
def _maximise(
    link: Link,
    weights: Reals,
    at: Reception,
    duals: Reals,
    split: bool,
    factors: Reals,
    system: Complexes,
    w: Complexes,
) -> bool:
    """The beams that maximise the Lagrangian for the receivers of `at`.

    With gain g, total T and clutter C: |beta|^2 = |g|^2 / (T C), and sqrt(1 + alpha) beta = conj(g) / C.
    """
    users, loading = len(weights), 0.0
    for k in range(users):
        factors[k] = _common_factor(at, duals, k)
        factors[k] += weights[k] * abs2(at.private_gain[k]) / at.private_total[k] / at.private_clutter[k]
        loading += link.noise * factors[k]
    loading = loading if loading > 0 else 1.0
    mix(link, factors, loading, system)
    if not solve_private(link, system, w):
        return False
    for k in range(users):
        scale_row(w, 1 + k, weights[k] * at.private_gain[k] / at.private_clutter[k])
        factors[k] = _common_factor(at, duals, k)
    if not split:
        return True
    for j in range(0, w.shape[1], WIDTH):
        row = splat(0j)
        for k in range(users):
            row = fma(duals[k] * at.common_gain[k] / at.common_clutter[k], conj(load(link.h, (k, j))), row)
        store(w, (0, j), row)
    mix(link, factors, loading, system)
    return solve_common(system, w)


@leaf
def _common_factor(at: Reception, duals: Reals, k: int) -> float:
    return float(duals[k] * abs2(at.common_gain[k]) / at.common_total[k] / at.common_clutter[k])


@leaf
def _move_duals(at: Reception, trial: Reception, duals: Reals, bounds: Reals) -> float:
    """Shift the duals to the user whose surrogate common rate is least, and return how much moved."""
    weakest = 0
    for k in range(len(duals)):
        gain, whole, clutter = at.common_gain[k], at.common_total[k], at.common_clutter[k]
        sinr = abs2(gain) / clutter
        match = 2 * (gain.conjugate() * trial.common_gain[k]).real / clutter
        bounds[k] = math.log1p(sinr) - sinr + match - sinr / whole * trial.common_total[k]
        weakest = k if bounds[k] < bounds[weakest] else weakest
    least, moved = bounds[weakest], 0.0
    for k in range(len(duals)):
        loss = duals[k] * (bounds[k] - least) / (bounds[k] - least + abs(least) + _RHO)
        duals[k], moved = duals[k] - loss, moved + loss
    duals[weakest] += moved
    return moved
