"""The parts of one step of the generalized power iteration."""

import math

from blindbeam.phy.numerics.jit import leaf
from blindbeam.phy.numerics.lanes import (
    WIDTH,
    conj,
    fma,
    fma_parts,
    load,
    maximum,
    power,
    splat,
    store,
    total,
)
from blindbeam.phy.numerics.linalg import adjoint, back_substitute, factor, multiply
from blindbeam.phy.numerics.types import Complexes, Reals
from blindbeam.phy.precoding.systems import mix, place_channels, solve_common
from blindbeam.phy.reception import (
    Link,
    Reception,
)

# Added and taken away, it rounds a dying beam to zero before it goes subnormal and slow.
_TRACE = 1e-5 + 1e-5j


@leaf
def soften(at: Reception, damping: float, alpha: float, logits: Reals, focus: Reals) -> None:
    """Move the soft-min weights towards exp(-common rate / alpha), normalised."""
    users, top, norm = len(at.common_total), -math.inf, 0.0
    for k in range(users):
        rate = math.log2(at.common_total[k] / at.common_clutter[k])
        logits[k] += damping * (-rate / max(alpha, 1e-100) - logits[k])
        top = max(top, logits[k])
    for k in range(users):
        focus[k] = math.exp(max(logits[k] - top, -50.0))
        norm += focus[k]
    for k in range(users):
        focus[k] /= norm


@leaf
def step_private(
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
    multiply(old[1:], gain_matrix, width, w[1:], False)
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
def step_common(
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
def turn(new: Complexes, old: Complexes, heading: Complexes, last_length: float) -> tuple[float, float]:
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
def leap(w: Complexes, last: Complexes, momentum: float) -> None:
    """w += momentum (w - last), where `last` is the previous step's end and becomes this one's."""
    for i in range(len(w)):
        for j in range(0, w.shape[1], WIDTH):
            now = load(w, (i, j))
            store(w, (i, j), fma(momentum, now - load(last, (i, j)), now) + _TRACE - _TRACE)
            store(last, (i, j), now)
