"""Generalized power iteration (Theorem 1 of the paper), with and without the common stream.

The paper's N(K+1) matrices are block diagonal, and the private blocks differ by a term of rank one. So a
step takes one Cholesky factor for all private streams, Sherman-Morrison for each, and one more factor for the
common stream.

Two things speed it up without moving its fixed points, unless the plain iteration is asked for. The multiple
of the identity that both matrices share is taken out, since at low SNR it makes every step tiny. And each
step is carried on by momentum, as far as it keeps the last one's direction.
"""

import math
from typing import NamedTuple

import numpy as np

from blindbeam.phy.numerics.jit import kernel
from blindbeam.phy.numerics.lanes import scratch
from blindbeam.phy.numerics.linalg import clear
from blindbeam.phy.numerics.types import Complexes, Reals
from blindbeam.phy.precoding.gpi_step import leap, soften, step_common, step_private, turn
from blindbeam.phy.precoding.linear import invert, starting_beams
from blindbeam.phy.precoding.problem import Problem, Solution
from blindbeam.phy.precoding.splitting import add_common_beam, try_common_beam
from blindbeam.phy.precoding.systems import copy, make_system, mirror, mix
from blindbeam.phy.rates import Rates, fill_rates
from blindbeam.phy.reception import (
    Link,
    energy,
    in_precision,
    make_reception,
    objective,
    receive,
    set_energy,
)

_MOMENTUM = 0.7
_SINGLE_SNR = 5e3  # it bounds the condition number, and under this single precision is enough
_BOUND_PATIENCE = 4  # the paper's bound is flatter near its top: its default tolerance is this much less
_WORTH_A_RUN = -0.5  # bit/s/Hz that the common beam may cost before the private ones have adapted to it


class _Settings(NamedTuple):
    tolerance: float
    max_iterations: int
    damping: float
    alpha: float
    keep_best: bool
    fresh: bool  # whether to make the starting beams
    probe: bool  # whether to try a common beam on the result
    regard: float  # of the other users in the starting beams: 1 is RZF and 0 is MRT


class _Run(NamedTuple):
    w: Complexes
    iterations: int
    converged: bool
    predicted: Rates
    promise: float  # what a common beam would add, in bit/s/Hz, if the run was asked to probe


def sdma(problem: Problem) -> Solution:
    """Maximise the weighted sum of the private rates."""
    return Solution(*_run(problem, None)[:4])


def rsma(problem: Problem) -> Solution:
    """Maximise the weighted sum of the private rates and the least common rate.

    It takes the better of two runs, with and without the common stream, so it never predicts below `sdma`.
    """
    if not problem.options.keep_best:
        start = add_common_beam(problem, starting_beams(problem), 1 / (len(problem.weights) + 1))
        return Solution(*_run(problem, start)[:4])
    plain = _run(problem, None, probe=problem.link.learns)
    if not problem.link.learns:
        start = add_common_beam(problem, starting_beams(problem), 0.9)
    elif plain.promise >= _WORTH_A_RUN:
        start = add_common_beam(problem, plain.w)
    else:
        return Solution(*plain[:4])
    split = _run(problem, start)
    best = max(plain, split, key=lambda run: _weighted(problem, run.predicted))
    return Solution(best.w, plain.iterations + split.iterations, best.converged, best.predicted)


def _weighted(problem: Problem, rates: Rates) -> float:
    return rates.common_rate + sum((problem.weights * rates.private_rates).tolist(), 0.0)


def _run(problem: Problem, start: Complexes | None, probe: bool = False) -> _Run:
    link, options = problem.link, problem.options
    patience = _BOUND_PATIENCE if options.tolerance is None and not link.learns else 1
    settings = _Settings(
        problem.tolerance / patience,
        problem.max_iterations,
        float(options.damping),
        float(options.alpha),
        bool(options.keep_best),
        start is None,
        probe,
        float(options.start == "rzf"),
    )
    single = (
        options.keep_best and settings.tolerance >= 1e-3 and 1e-3 < link.strongest / link.noise < _SINGLE_SNR
    )
    w = np.empty((1 + len(link.h), link.h.shape[1]), np.complex128) if start is None else start
    common, private = np.empty(len(problem.weights)), np.empty(len(problem.weights))
    steps, converged, common_rate, promise = _iterate(
        link, problem.weights, settings, single or None, w, common, private
    )
    return _Run(w, steps, converged, Rates(common, common_rate, private), promise)


@kernel
def _iterate(
    given: Link,
    weights: Reals,
    settings: _Settings,
    single: bool | None,
    w: Complexes,
    common: Reals,
    private: Reals,
) -> tuple[int, bool, float, float]:
    """f <- B_KKT^-1 A_KKT f, normalised, in place; then each user's rates, in double precision.

    It is one kernel because every return to Python waits for the GIL.

    Args:
        single: None for double precision. Numba compiles the two cases apart.

    Returns:
        The steps taken, whether the last was within the tolerance, the common rate and the promise.
    """
    link = in_precision(given, single)
    users, (rows, width) = len(weights), link.h.shape
    at, system = make_reception(link), make_system(link)
    current, previous = scratch(w.shape, link.h.dtype), scratch(w.shape, link.h.dtype)
    stepped, heading = scratch(w.shape, link.h.dtype), scratch(w.shape, link.h.dtype)
    gain_matrix = scratch((width, width), link.h.dtype)
    logits, focus, x, y, own = np.empty(rows), np.empty(rows), np.empty(rows), np.empty(rows), np.empty(rows)
    for k in range(rows):
        logits[k] = focus[k] = own[k] = 0.0
    if settings.fresh:
        clear(current, len(current), width)
        invert(link, settings.regard, weights, x, system, current)
        copy(current, w)
    else:
        copy(w, current)
    copy(current, stepped)
    copy(current, heading)
    split = energy(current, 0, 1) > 0
    receive(link, current, at)
    best, steps, converged, length = objective(at, weights), 0, False, 0.0
    while steps < settings.max_iterations and not converged:
        if split:
            soften(at, settings.damping, settings.alpha, logits, focus)
        sum_x = sum_y = 0.0
        for k in range(users):
            own[k] = weights[k] / at.private_clutter[k]
            x[k] = weights[k] / at.private_total[k] + focus[k] / at.common_total[k]
            y[k] = own[k] + focus[k] / at.common_clutter[k]
            sum_x, sum_y = sum_x + x[k], sum_y + y[k]
        if settings.keep_best:
            sum_x, sum_y = 0.0, max(sum_y - sum_x, 1e-9 * sum_y)
        copy(current, previous)
        mix(link, x, link.noise * sum_x, gain_matrix)
        mirror(gain_matrix)
        mix(link, y, link.noise * sum_y, system)
        if not step_private(link, at, gain_matrix, own, system, previous, current):
            break
        if split and not step_common(
            link, at, focus, link.noise * sum_x, link.noise * sum_y, x, system, current
        ):
            break
        set_energy(current, 0, users + 1, 1.0)
        length, cosine = turn(current, previous, heading, length)
        steps, converged = steps + 1, length <= settings.tolerance
        if settings.keep_best:
            leap(current, stepped, _MOMENTUM * cosine * (1.0 if cosine > 0 else 0.4))
            set_energy(current, 0, users + 1, 1.0)
        receive(link, current, at)
        value = objective(at, weights)
        if value > best or (not settings.keep_best and math.isfinite(value)):
            best = value
            copy(current, w)
    set_energy(w, 0, users + 1, 1.0)
    final, promise = make_reception(given), 0.0
    receive(given, w, final)
    common_rate = fill_rates(given, final, common, private)
    if settings.probe:
        spare = scratch(w.shape)
        copy(w, spare)
        promise = try_common_beam(given, final, weights, 0.0, x, spare)
    return steps, converged, common_rate, promise
