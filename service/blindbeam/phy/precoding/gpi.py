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

from blindbeam.phy.arrays import Complexes, Reals
from blindbeam.phy.jit import kernel, leaf
from blindbeam.phy.numerics.lanes import (
    WIDTH,
    conj,
    fma,
    fma_parts,
    load,
    maximum,
    power,
    scratch,
    splat,
    store,
    total,
)
from blindbeam.phy.numerics.linalg import adjoint, back_substitute, clear, factor, multiply
from blindbeam.phy.precoding.linear import invert, starting_beams
from blindbeam.phy.precoding.problem import Problem, Solution
from blindbeam.phy.precoding.splitting import add_common_beam
from blindbeam.phy.precoding.systems import copy, make_system, mirror, mix, place_channels, solve_common
from blindbeam.phy.rates import expected_rates
from blindbeam.phy.reception import (
    Link,
    Reception,
    energy,
    in_precision,
    make_reception,
    objective,
    receive,
    set_energy,
)

_MOMENTUM = 0.7
_TRACE = (
    1e-5 + 1e-5j
)  # added and taken away, it rounds a dying beam to zero before it goes subnormal and slow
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
    regard: float  # of the other users in the starting beams: 1 is RZF and 0 is MRT


def sdma(problem: Problem) -> Solution:
    """Maximise the weighted sum of the private rates."""
    return _run(problem, None)


def rsma(problem: Problem) -> Solution:
    """Maximise the weighted sum of the private rates and the least common rate.

    It takes the better of two runs, with and without the common stream, so it never predicts below `sdma`.
    """
    if not problem.options.keep_best:
        return _run(problem, _fresh_split(problem, 1 / (len(problem.weights) + 1)))
    plain = sdma(problem)
    w, promise, plain_rates = add_common_beam(problem, plain.w)
    if problem.link.learns and promise < _WORTH_A_RUN:
        return Solution(plain.w, plain.iterations, plain.converged, plain_rates)
    split = _run(problem, w if problem.link.learns else _fresh_split(problem, 0.9))
    best, rates = max(
        (plain, plain_rates),
        (split, expected_rates(problem.link, split.w)),
        key=lambda run: run[1].common_rate + sum((problem.weights * run[1].private_rates).tolist()),
    )
    return Solution(best.w, plain.iterations + split.iterations, best.converged, rates)


def _fresh_split(problem: Problem, share: float) -> Complexes:
    return add_common_beam(problem, starting_beams(problem), share)[0]


def _run(problem: Problem, start: Complexes | None) -> Solution:
    link, options = problem.link, problem.options
    patience = _BOUND_PATIENCE if options.tolerance is None and not link.learns else 1
    settings = _Settings(
        problem.tolerance / patience,
        problem.max_iterations,
        float(options.damping),
        float(options.alpha),
        bool(options.keep_best),
        start is None,
        float(options.start == "rzf"),
    )
    single = (
        options.keep_best and settings.tolerance >= 1e-3 and 1e-3 < link.strongest / link.noise < _SINGLE_SNR
    )
    w = np.empty((1 + len(link.h), link.h.shape[1]), np.complex128) if start is None else start
    return Solution(w, *_iterate(link, problem.weights, settings, w, single or None))


@kernel
def _iterate(
    given: Link, weights: Reals, settings: _Settings, w: Complexes, single: bool | None
) -> tuple[int, bool]:
    """f <- B_KKT^-1 A_KKT f, normalised, in place.

    Args:
        single: None for double precision. Numba compiles the two cases apart.

    Returns:
        The steps taken, and whether the last was within the tolerance.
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
            _soften(at, settings, logits, focus)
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
        if not _step_private(link, at, gain_matrix, own, system, previous, current):
            break
        if split and not _step_common(
            link, at, focus, link.noise * sum_x, link.noise * sum_y, x, system, current
        ):
            break
        set_energy(current, 0, users + 1, 1.0)
        length, cosine = _turn(current, previous, heading, length)
        steps, converged = steps + 1, length <= settings.tolerance
        if settings.keep_best:
            _leap(current, stepped, _MOMENTUM * cosine * (1.0 if cosine > 0 else 0.4))
            set_energy(current, 0, users + 1, 1.0)
        receive(link, current, at)
        value = objective(at, weights)
        if value > best or (not settings.keep_best and math.isfinite(value)):
            best = value
            copy(current, w)
    set_energy(w, 0, users + 1, 1.0)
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
    """f_k <- (B - own_k h_k h_k^H)^-1 (A + own_k Phi_k) f_k, with B in `system`; Phi_k if users learn."""
    rows, width = link.h.shape
    multiply(old[1:], gain_matrix, width, w[1:])
    if link.learns:
        for k in range(len(link.moments)):
            for j in range(0, width, WIDTH):
                error = load(at.private_rows, (k, j)) - at.private_gain[k] * conj(load(link.h, (k, j)))
                store(w, (1 + k, j), fma(own[k], error, load(w, (1 + k, j))))
    adjoint(w[1:], 0, system, width, width, rows)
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
    adjoint(system, width, w[1:], 0, rows, width)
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
def _turn(new: Complexes, old: Complexes, heading: Complexes, last_length: float) -> tuple[float, float]:
    """The length of the step from `old` to `new`, and its cosine with `heading`, which it replaces."""
    squares, along = splat(0.0), splat(0j)
    for i in range(len(new)):
        for j in range(0, new.shape[1], WIDTH):
            move = load(new, (i, j)) - load(old, (i, j))
            squares, along = squares + power(move), fma_parts(move, load(heading, (i, j)), along)
            store(heading, (i, j), move)
    length, parts = math.sqrt(total(squares)), total(along)
    return length, (parts.real + parts.imag) / (length * last_length) if length * last_length > 0 else 0.0


@leaf
def _leap(w: Complexes, last: Complexes, momentum: float) -> None:
    """w += momentum (w - last), where `last` is the previous step's end and becomes this one's."""
    for i in range(len(w)):
        for j in range(0, w.shape[1], WIDTH):
            now = load(w, (i, j))
            store(w, (i, j), fma(momentum, now - load(last, (i, j)), now) + _TRACE - _TRACE)
            store(last, (i, j), now)
