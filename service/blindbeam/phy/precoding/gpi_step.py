"""Theorem 1: one step f <- B_KKT^-1 A_KKT f of the generalized power iteration, equation (55).

With the user weights o_k, which the paper sets to 1, and the soft-min weights w_k, (52) and (53) are

    A_KKT = sum_k ( o_k A_k / (f^H A_k f) + w_k A_c(k) / (f^H A_c(k) f) )
    B_KKT = sum_k ( o_k B_k / (f^H B_k f) + w_k B_c(k) / (f^H B_c(k) f) )

but for the factors lambda_num and lambda_den, which normalising removes. Call the four fractions' factors
a_k, a_ck, b_k and b_ck. By (27) to (30) both matrices are block diagonal, with z = sigma^2 / P and the blocks

    for f_k   A = sum_j (a_j + a_cj) R_j + z sum_j (a_j + a_cj) I
              B = sum_j (b_j + b_cj) R_j + z sum_j (b_j + b_cj) I - b_k h_k h_k^H
    for f_c   A = sum_j a_cj R_j         + z sum_j (a_j + a_cj) I
              B = sum_j b_cj Phi_j       + z sum_j (b_j + b_cj) I

So one Cholesky factor serves all private streams, with Sherman and Morrison for each one's own term.
"""

import math
from typing import NamedTuple

from blindbeam.numerics.cholesky import cholesky, solve_rank_one_downdates, solve_vector
from blindbeam.numerics.hermitian import mirror, subtract_outer_products, weighted_sum
from blindbeam.numerics.jit import leaf, step
from blindbeam.numerics.products import add_scaled_columns, add_scaled_rows, adjoint, multiply
from blindbeam.numerics.storage import COMPLEX, REAL, matrix, vector
from blindbeam.numerics.types import Complexes, Reals
from blindbeam.numerics.vectors import conjugate, copy, scale
from blindbeam.phy.csit import Statistics
from blindbeam.phy.precoding.reception import Powers, Products, UnifiedPrecoder, array_gain


class Factors(NamedTuple):
    """The factors of (52) and (53), [K]."""

    a: Reals  # a_k
    a_common: Reals  # a_ck
    a_both: Reals  # a_k + a_ck
    b: Reals
    b_common: Reals
    b_both: Reals


class Workspace(NamedTuple):
    """Space for a step."""

    a: Complexes  # a block of A_KKT, [N, N]
    b: Complexes  # a block of B_KKT, and then its Cholesky factor
    columns: Complexes  # [N, K]
    column: Complexes  # [N, 1]
    scales: Complexes  # [K]


@step
def make_step(known: Statistics) -> tuple[Factors, Workspace]:
    """Space for `weigh` and the two steps."""
    users, antennas, dtype = len(known.moments), known.antennas, known.channels.dtype
    rows = matrix(6, users, REAL)
    return Factors(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]), Workspace(
        matrix(antennas, antennas, dtype),
        matrix(antennas, antennas, dtype),
        matrix(antennas, users, dtype),
        matrix(antennas, 1, dtype),
        vector(users, COMPLEX),
    )


@leaf
def update_softmin(at: Powers, damping: float, alpha: float, logits: Reals, softmin_weights: Reals) -> None:
    """w_k = exp(-R_c(k) / alpha) / sum_j exp(-R_c(j) / alpha), the slope of the LogSumExp (31).

    The paper prints the numerator without its log2. Ours: the exponents move only by the share `damping`.
    """
    users, top, norm = len(at.common_total), -math.inf, 0.0
    for k in range(users):
        rate = math.log2(at.common_total[k] / at.common_interference[k])
        logits[k] += damping * (-rate / max(alpha, 1e-100) - logits[k])
        top = max(top, logits[k])
    for k in range(users):
        softmin_weights[k] = math.exp(max(logits[k] - top, -50.0))
        norm += softmin_weights[k]
    for k in range(users):
        softmin_weights[k] /= norm


@leaf
def weigh(at: Powers, weights: Reals, softmin_weights: Reals, out: Factors) -> tuple[float, float]:
    """Fill the factors, and return sum_j (a_j + a_cj) and sum_j (b_j + b_cj)."""
    a_sum = b_sum = 0.0
    for k in range(len(weights)):
        out.a[k], out.a_common[k] = weights[k] / at.private_total[k], softmin_weights[k] / at.common_total[k]
        out.b[k] = weights[k] / at.private_interference[k]
        out.b_common[k] = softmin_weights[k] / at.common_interference[k]
        out.a_both[k], out.b_both[k] = out.a[k] + out.a_common[k], out.b[k] + out.b_common[k]
        a_sum, b_sum = a_sum + out.a_both[k], b_sum + out.b_both[k]
    return a_sum, b_sum


@leaf
def step_private(
    known: Statistics,
    at: Powers,
    products: Products,
    factors: Factors,
    loadings: tuple[float, float],
    old: UnifiedPrecoder,
    new: UnifiedPrecoder,
    work: Workspace,
) -> bool:
    """f_k <- (B - b_k h_k h_k^H)^-1 A f_k, for all k. `loadings` are the multiples of I in A and in B.

    Returns:
        False if B is singular.
    """
    users, antennas = len(known.moments), known.antennas
    weighted_sum(known.moments, factors.a_both, loadings[0], work.a)
    mirror(work.a)
    multiply(work.a, old.private, antennas, antennas, new.private)
    if known.learns:
        # Ours. With the signal G_k f_k^H R_k f_k, A f_k gains b_k Phi_k f_k + (G_k - 1) a_k R_k f_k.
        adjoint(products.private, work.columns)
        for k in range(users):
            work.scales[k] = factors.b[k] + (array_gain(known, k) - 1) * factors.a[k]
        add_scaled_columns(work.columns, work.scales, new.private)
        for k in range(users):
            work.scales[k] = -factors.b[k] * at.private_gain[k]
        add_scaled_columns(products.channels, work.scales, new.private)

    weighted_sum(known.moments, factors.b_both, loadings[1], work.b)
    if not cholesky(work.b, antennas):
        return False
    copy(products.channels, work.columns)
    solve_rank_one_downdates(work.b, antennas, work.columns, factors.b, new.private)
    return True


@leaf
def step_common(
    known: Statistics,
    products: Products,
    factors: Factors,
    loadings: tuple[float, float],
    new: UnifiedPrecoder,
    work: Workspace,
) -> bool:
    """f_c <- B^-1 A f_c, where `products` has f_c^H and each (R_j f_c)^H already. False if B is singular."""
    users, antennas = len(known.moments), known.antennas
    scale(products.common_row, loadings[0], new.common)
    add_scaled_rows(factors.a_common, products.common, users, new.common)
    conjugate(new.common, new.common)

    weighted_sum(known.moments, factors.b_common, loadings[1], work.b)
    subtract_outer_products(known.channels, factors.b_common, users, work.b)  # Phi_j = R_j - h_j h_j^H
    if not cholesky(work.b, antennas):
        return False
    solve_vector(work.b, antennas, new.common, work.column)
    return True
