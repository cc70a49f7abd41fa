"""Fractional programming with a hyperplane fixed-point iteration for the duals (Fang and Mao).

It maximises the paper's bound (24), as a baseline for the power iteration. Ours: the noise is made to scale
with the beams' power, which gives the power constraint's dual in closed form.
"""

import math

import numpy as np

from blindbeam.numerics.cholesky import cholesky, solve, solve_vector
from blindbeam.numerics.hermitian import weighted_sum
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.products import add_scaled_rows, scale_columns
from blindbeam.numerics.types import Complexes, Reals
from blindbeam.numerics.vectors import abs2, clear, copy, normalise, squared_norm
from blindbeam.phy.csit import Statistics
from blindbeam.phy.precoding.gpi_step import KktMatrix, Workspace, make_kkt_matrix, make_workspace
from blindbeam.phy.precoding.linear import starting_beams
from blindbeam.phy.precoding.problem import Problem, Solution
from blindbeam.phy.precoding.reception import (
    Powers,
    UnifiedPrecoder,
    make_precoder,
    make_reception,
    objective,
    read_beams,
    receive,
    write_beams,
)

MAX_PASSES = 20
_RHO, _DUAL_TOLERANCE = 0.5, 1e-4


def fp_hfpi(problem: Problem) -> Solution:
    """Start from 0.9 of the power on H's leading singular vector, and 0.1 on MRT."""
    h, beams = problem.csit.channels, starting_beams(problem, matched=True) * math.sqrt(0.1)
    beams[0] = math.sqrt(0.9) * np.linalg.svd(h, full_matrices=False)[2][0].conj() * h.any(axis=0)
    return ascend(problem, beams)


def ascend(problem: Problem, beams: Complexes) -> Solution:
    """Alternate between the receivers and the beams, from these. Without a common beam this is WMMSE."""
    known = problem.csit._statistics._replace(learns=False)
    limits = problem.tolerance, problem.max_iterations
    return Solution(beams, *_ascend(known, problem.noise, problem.weights, *limits, beams))


@kernel
def _ascend(
    known: Statistics, noise: float, weights: Reals, tolerance: float, max_iterations: int, beams: Complexes
) -> tuple[int, bool]:
    """Returns the outer steps taken, and whether the last moved the objective within the tolerance."""
    users, f = len(weights), make_precoder(known)
    (at, products), (trial, _) = make_reception(known), make_reception(known)
    b, work = make_kkt_matrix(known), make_workspace(known)
    best, duals, bounds = make_precoder(known), np.empty(users), np.empty(users)
    read_beams(beams, f)
    copy(f.whole, best.whole)
    split = squared_norm(f.common) > 0
    for k in range(users):
        duals[k] = 1 / users if split else 0.0
    receive(known, noise * (squared_norm(f.whole) or 1.0), f, at, products)
    highest = value = objective(at, weights)
    steps, converged, solved = 0, False, True
    while steps < max_iterations and not converged:
        for _pass in range(MAX_PASSES):
            solved = _maximise(known, noise, weights, at, products.channels, duals, split, b, work, f)
            if not (solved and split):
                break
            receive(known, noise * (squared_norm(f.whole) or 1.0), f, trial, products)
            if _move_duals(at, trial, duals, bounds) < _DUAL_TOLERANCE:
                break
        if not solved:
            break
        normalise(f.whole, 1.0)
        receive(known, noise, f, at, products)
        previous, value, steps = value, objective(at, weights), steps + 1
        if value > highest:
            highest = value
            copy(f.whole, best.whole)
        converged = abs(value - previous) <= tolerance
    write_beams(best, beams)
    return steps, converged


@leaf
def _maximise(
    known: Statistics,
    noise: float,
    weights: Reals,
    at: Powers,
    channels: Complexes,
    duals: Reals,
    split: bool,
    b: KktMatrix,
    work: Workspace,
    f: UnifiedPrecoder,
) -> bool:
    """The beams that maximise the Lagrangian for the receivers of `at`. False if a matrix is singular.

    For a stream with the gain g, total T and interference I, let b = weight |g|^2 / (T I), where the common
    stream's weights are the duals. With mu = noise sum_j (b_j + b_cj):

        f_k = (sum_j (b_j + b_cj) R_j + mu I)^-1 h_k weight_k g_k / I_k
        f_c = (sum_j b_cj R_j + mu I)^-1 sum_j h_j dual_j g_cj / I_cj
    """
    users, antennas, loading = len(weights), known.antennas, 0.0
    for k in range(users):
        b.private[k] = (
            weights[k] * abs2(at.private_gain[k]) / at.private_total[k] / at.private_interference[k]
        )
        b.common[k] = duals[k] * abs2(at.common_gain[k]) / at.common_total[k] / at.common_interference[k]
        b.both[k] = b.private[k] + b.common[k]
        work.channel_factors[k] = weights[k] / at.private_interference[k] * at.private_gain[k]
        loading += noise * b.both[k]
    loading = loading if loading > 0 else 1.0
    weighted_sum(known.moments, b.both, loading, b.block)
    if not cholesky(b.block, antennas):
        return False
    copy(channels, f.private)
    scale_columns(f.private, work.channel_factors)
    solve(b.block, antennas, f.private)
    if not split:
        return True

    for k in range(users):
        work.channel_factors[k] = duals[k] / at.common_interference[k] * at.common_gain[k]
    clear(f.common)
    add_scaled_rows(work.channel_factors, known.channels, users, f.common)
    weighted_sum(known.moments, b.common, loading, b.block)
    if not cholesky(b.block, antennas):
        return False
    solve_vector(b.block, antennas, f.common, work.spare_column)
    return True


@leaf
def _move_duals(at: Powers, trial: Powers, duals: Reals, bounds: Reals) -> float:
    """Shift the duals to the user whose surrogate common rate is least, and return how much moved."""
    weakest = 0
    for k in range(len(duals)):
        gain, total, interference = at.common_gain[k], at.common_total[k], at.common_interference[k]
        sinr = abs2(gain) / interference
        match = 2 * (gain.conjugate() * trial.common_gain[k]).real / interference
        bounds[k] = math.log1p(sinr) - sinr + match - sinr / total * trial.common_total[k]
        weakest = k if bounds[k] < bounds[weakest] else weakest
    least, moved = bounds[weakest], 0.0
    for k in range(len(duals)):
        loss = duals[k] * (bounds[k] - least) / (bounds[k] - least + abs(least) + _RHO)
        duals[k], moved = duals[k] - loss, moved + loss
    duals[weakest] += moved
    return moved
