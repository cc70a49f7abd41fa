"""Sums of outer products: the second moment R of one stream, and its leading eigenvector.

Every term of R is an outer product of vectors on the E elements. With their conjugates as the rows of V, the
block of R for the polarisations p and p' is V^H C V, and C is diagonal but for the newest sounding's paths.
"""

import math
from typing import NamedTuple

from blindbeam.phy import layout
from blindbeam.phy.array import Geometry, steer
from blindbeam.phy.directions import polarization_kept, spread_of
from blindbeam.phy.downlink.structured import slopes_of
from blindbeam.phy.downlink.target import Target, band_coherence
from blindbeam.phy.layout import POWER_0, Paths
from blindbeam.phy.numerics.hermitian import leading_root, mirror
from blindbeam.phy.numerics.jit import leaf, step
from blindbeam.phy.numerics.products import add_scaled_rows, adjoint_product, multiply
from blindbeam.phy.numerics.storage import COMPLEX, matrix, vector
from blindbeam.phy.numerics.types import Complexes, Reals
from blindbeam.phy.numerics.vectors import abs2, clear, multiply_elements, scale


class Terms(NamedTuple):
    """Space for one stream's moment. T is the most terms that any stream has."""

    vectors: Complexes  # V, [T, E]: the paths, the older directions, and then the derivatives of both
    weighted: Complexes  # C V, [T, E]
    products: Complexes  # C's first corner, [L, L]
    slopes: Reals  # [2, E]
    block: Complexes  # [E, E]
    beam: Complexes  # [E]: h^H on its stronger polarisation
    row: Complexes  # [N]: h^H
    row_product: Complexes  # [N]
    factors: Complexes  # [L]: the gains from which h starts


@step
def make_terms(array: Geometry, antennas: int, paths: int, directions: int) -> Terms:
    """Space for this many paths, and for so many of them and of older directions together."""
    elements = array.columns * array.rows
    block, rows = elements if antennas > elements else 0, matrix(2, antennas, COMPLEX)
    vectors, weighted = matrix(3 * directions, elements, COMPLEX), matrix(3 * directions, elements, COMPLEX)
    products, beam = matrix(paths, paths, COMPLEX), vector(elements, COMPLEX)
    return Terms(
        vectors,
        weighted,
        products,
        slopes_of(array),
        matrix(block, block, COMPLEX),
        beam,
        rows[0],
        rows[1],
        vector(paths, COMPLEX),
    )


@leaf
def add_terms(paths: Paths, error_scale: float, array: Geometry, work: Terms) -> None:
    """After the paths, put the older directions in V, and then the derivatives of both."""
    count, older = len(paths.rows), paths.directions
    total = count + len(older)
    for i in range(total):
        if i < count:
            variances = spread_of(paths, i, error_scale, array)
        else:
            direction = older[i - count]
            variances = direction[layout.ACROSS_VARIANCE], direction[layout.UP_VARIANCE]
            steer(array, direction[layout.ACROSS], direction[layout.UP], 0.0, work.vectors[i])
        for axis in range(2 if array.rows > 1 else 1):
            deviation, derivative = math.sqrt(variances[axis]), work.vectors[(1 + axis) * total + i]
            multiply_elements(work.slopes[axis], work.vectors[i], deviation, derivative)


@leaf
def sum_terms(
    paths: Paths,
    target: Target,
    gains: Complexes,
    coherence: Reals,
    share: float,
    structured: bool,
    work: Terms,
    moment: Complexes,
) -> None:
    """moment = V^H C V, block by block. The newest sounding has this share, and the older ones the rest."""
    count, polarizations, elements = len(paths.rows), len(gains), target.array.columns * target.array.rows
    total = count + len(paths.directions) if structured else count
    copies = (3 if target.array.rows > 1 else 2) if structured else 1
    if polarizations > 1:
        clear(moment)
    for p in range(polarizations):
        for other in range(p, polarizations):
            _fill_products(paths, target, gains, p, other, coherence, share, structured, work.products)
            multiply(work.products, work.vectors, count, count, work.weighted)
            used = total * (copies if p == other else 1)
            for i in range(total):
                if i < count:
                    power = work.products[i, i]
                else:
                    power = (1 - share) * _older_power(paths.directions[i - count], p, other, polarizations)
                for j in range(i + total if i < count else i, used, total):
                    scale(work.vectors[j], power, work.weighted[j])
            adjoint_product(
                work.vectors, work.weighted, used, p == other, work.block if polarizations > 1 else moment
            )
            for m in range(elements if polarizations > 1 else 0):
                for n in range(m if p == other else 0, elements):
                    moment[p * elements + m, other * elements + n] = work.block[m, n]
                    moment[other * elements + n, p * elements + m] = work.block[m, n].conjugate()
    if polarizations == 1:
        mirror(moment)


@leaf
def _fill_products(
    paths: Paths,
    target: Target,
    gains: Complexes,
    p: int,
    other: int,
    coherence: Reals,
    share: float,
    structured: bool,
    out: Complexes,
) -> None:
    """out[l, k] = share E[g_lp conj(g_kp')], over the blocks."""
    polarizations, count, branches = gains.shape
    for i in range(count):
        kept = polarization_kept(paths, i) if structured else 1.0
        for k in range(i, count):
            factor = share * coherence[i, k] * (kept if i == k else 1.0)
            if target.blocks > 1 and k > i and factor != 0:
                factor *= band_coherence(paths, target, i, k)
            forth = back = 0j
            for b in range(branches):
                forth += gains[p, i, b] * gains[other, k, b].conjugate()
                back += gains[p, k, b] * gains[other, i, b].conjugate()
            out[i, k], out[k, i] = factor * forth, factor * back
        for j in range(polarizations * branches if p == other and kept < 1 else 0):
            out[i, i] += share * (1 - kept) * abs2(gains[j // branches, i, j % branches]) / polarizations


@leaf
def _older_power(direction: Reals, p: int, other: int, polarizations: int) -> complex:
    if p != other:
        return complex(direction[layout.CROSS_REAL], direction[layout.CROSS_IMAG])
    return complex(
        direction[POWER_0 + p] if polarizations > 1 else (direction[POWER_0] + direction[POWER_0 + 1]) / 2
    )


@leaf
def find_channel(gains: Complexes, array: Geometry, work: Terms, moment: Complexes) -> None:
    """h is R's leading eigenvector, at the root of its eigenvalue. It starts from (17), and keeps its phase.

    It is left in `work.row` and `work.beam`.
    """
    (polarizations, count, _), elements = gains.shape, array.columns * array.rows
    beam, row, factors = work.beam, work.row, work.factors
    for p in range(polarizations):
        for i in range(count):
            factors[i] = (gains[p, i, 0] if abs2(gains[p, i, 0]) > 0 else gains[p, i, -1]).conjugate()
        clear(beam)
        add_scaled_rows(factors, work.vectors, count, beam)
        for n in range(elements):
            row[p * elements + n] = beam[n]
    leading_root(moment, row, work.row_product)
    excess = 0.0
    for n in range(elements if polarizations > 1 else 0):
        excess += abs2(row[elements + n]) - abs2(row[n])
    for n in range(elements):
        beam[n] = row[n + elements * (excess > 0)]
