"""Each stream's channel h and second moment R = h h^H + Phi, in the array's standard order.

Every term of R is an outer product of vectors on the E elements. With their conjugates as the rows of V, the
block of R for polarisations p and p' is V^H C V, and C is diagonal but for the newest sounding's paths.
"""

import math
from typing import NamedTuple

import numpy as np

from blindbeam.phy import layout
from blindbeam.phy.array import Geometry, steer
from blindbeam.phy.directions import covariance_scale, polarization_kept, spread_of
from blindbeam.phy.downlink.diagonal import add_diagonal_ecm
from blindbeam.phy.downlink.structured import coherence_of, newest_share, slopes_of, steadiness_along
from blindbeam.phy.downlink.target import EVERY_PAIR, Target, band_coherence, fill_atoms, stream_gains
from blindbeam.phy.layout import GIVEN_ETA, POWER_0, Paths, unpack
from blindbeam.phy.numerics.hermitian import leading_root, mirror, trace
from blindbeam.phy.numerics.jit import kernel, leaf, step
from blindbeam.phy.numerics.products import add_scaled_rows, adjoint_product, multiply
from blindbeam.phy.numerics.storage import COMPLEX, matrices, matrix
from blindbeam.phy.numerics.types import Complexes, Integers, Reals
from blindbeam.phy.numerics.vectors import abs2, add_scaled, clear, conjugate, multiply_elements

STRUCTURED, DIAGONAL, NONE = range(3)

_UNVOUCHED = 0.7  # the steadiness left where eta is unknown: even a lone atom may hide rays that fade


class _Workspace(NamedTuple):
    """T is the most terms that any stream has."""

    terms: Complexes  # V, [T, E]: the paths, the older directions, and then the derivatives of both
    weighted: Complexes  # C V, [T, E]
    products: Complexes  # C's first corner, [L, L]
    spreads: Reals  # [T, 2]: the variances of each path's and direction's two sines
    slopes: Reals  # [2, E]
    block: Complexes  # [E, E]
    beam: Complexes  # [2, E]: h on one polarisation, conjugated; and room for a product
    row: Complexes  # [2, N]: the same on all antennas


@kernel
def extrapolate(
    values: Reals, streams: Integers, target: Target, ecm: int
) -> tuple[Complexes, Complexes, Reals, float]:
    """The channels, moments, steadiness and strongest of `Statistics`.

    Args:
        values: An estimate for each stream, end to end.
        streams: What each stands for; see `target`. Either all or none are `EVERY_PAIR`.
    """
    array, most, terms, at = target.array, 1, 1, 0
    for _ in streams:
        paths, at = unpack(values, at)
        most, terms = max(most, len(paths.rows)), max(terms, 3 * (len(paths.rows) + len(paths.directions)))
    elements = array.columns * array.rows
    antennas = elements * (1 if streams[0] == EVERY_PAIR else array.polarizations)
    work = _Workspace(
        matrix(terms, elements, COMPLEX),
        matrix(terms, elements, COMPLEX),
        matrix(most, most, COMPLEX),
        np.empty((terms, 2)),
        slopes_of(array),
        matrix(elements, elements, COMPLEX) if antennas > elements else matrix(1, 1, COMPLEX),
        matrix(2, elements, COMPLEX),
        matrix(2, antennas, COMPLEX),
    )
    channels, moments = matrix(len(streams), antennas, COMPLEX), matrices(len(streams), antennas, COMPLEX)
    steadiness, strongest, at = np.empty(len(streams)), 0.0, 0
    for k in range(len(streams)):
        paths, at = unpack(values, at)
        steadiness[k] = _estimate(paths, streams[k], target, ecm, work, moments[k])
        conjugate(work.row[0], channels[k])
        strongest = max(strongest, trace(moments[k]))
    return channels, moments, steadiness, strongest


@step
def _estimate(
    paths: Paths, stream: int, target: Target, ecm: int, work: _Workspace, moment: Complexes
) -> float:
    """Fill one stream's moment, leave its h^H in the workspace's row, and return its steadiness."""
    array, count, known = target.array, len(paths.rows), paths.header[GIVEN_ETA] >= 0
    fill_atoms(paths, target, work.terms)
    gains = stream_gains(paths, work.terms, stream, ecm == STRUCTURED)
    if ecm != STRUCTURED:
        eta, coherence = paths.header[GIVEN_ETA] if known else 1.0, np.empty((count, count))
        for i in range(count):
            for k in range(count):
                coherence[i, k] = eta**2  # (17) with the gains eta alpha
        _sum_terms(paths, target, gains, coherence, 1.0, False, work, moment)
        _find_channel(gains, array, work, moment)
        if ecm == DIAGONAL:
            add_diagonal_ecm(paths, target, work.terms, gains, eta, moment)
        return 1.0

    scale = covariance_scale(paths)
    coherence = coherence_of(paths, target, scale)
    share = newest_share(paths, coherence)
    _add_terms(paths, scale, array, work)
    _sum_terms(paths, target, gains, coherence, share, True, work, moment)
    for n in range(len(gains) * array.columns * array.rows):
        moment[n, n] += share * paths.header[layout.UNEXPLAINED] + (1 - share) * paths.diffuse
    _find_channel(gains, array, work, moment)
    return steadiness_along(paths, coherence, work.terms, work.beam[0]) * (1.0 if known else _UNVOUCHED)


@leaf
def _add_terms(paths: Paths, scale: float, array: Geometry, work: _Workspace) -> None:
    """After the paths, put the older directions in V, and then the derivatives of both."""
    count, older = len(paths.rows), paths.directions
    total = count + len(older)
    for i in range(count):
        work.spreads[i, 0], work.spreads[i, 1] = spread_of(paths, i, scale, array)
    for i in range(len(older)):
        steer(array, older[i, layout.ACROSS], older[i, layout.UP], 0.0, work.terms[count + i])
        work.spreads[count + i, 0] = older[i, layout.ACROSS_VARIANCE]
        work.spreads[count + i, 1] = older[i, layout.UP_VARIANCE]
    for axis in range(2 if array.rows > 1 else 1):
        for i in range(total):
            deviation = math.sqrt(work.spreads[i, axis])
            multiply_elements(work.slopes[axis], work.terms[i], deviation, work.terms[(1 + axis) * total + i])


@leaf
def _sum_terms(
    paths: Paths,
    target: Target,
    gains: Complexes,
    coherence: Reals,
    share: float,
    structured: bool,
    work: _Workspace,
    moment: Complexes,
) -> None:
    """moment = V^H C V, block by block. The newest sounding has this share, and the older ones the rest."""
    count, polarizations, elements = len(paths.rows), len(gains), target.array.columns * target.array.rows
    total = count + len(paths.directions) if structured else count
    copies = (3 if target.array.rows > 1 else 2) if structured else 1
    kept = polarization_kept(paths) if structured else 1.0
    if polarizations > 1:
        clear(moment)
    for p in range(polarizations):
        for other in range(p, polarizations):
            _fill_products(paths, target, gains, p, other, coherence, share, kept, work.products)
            multiply(work.products, work.terms, count, count, work.weighted)
            used = total * (copies if p == other else 1)
            for j in range(count, used):
                i = j % total
                if i < count:
                    power = work.products[i, i]
                else:
                    power = (1 - share) * _older_power(paths.directions[i - count], p, other, polarizations)
                clear(work.weighted[j])
                add_scaled(work.terms[j], power, work.weighted[j])
            adjoint_product(
                work.terms, work.weighted, used, p == other, work.block if polarizations > 1 else moment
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
    kept: float,
    out: Complexes,
) -> None:
    """out[l, k] = share E[g_lp conj(g_kp')], over the blocks. Only `kept` of the polarisation is trusted."""
    polarizations, count, branches = gains.shape
    vouched = 1.0 if paths.header[GIVEN_ETA] >= 0 else kept  # a given eta is in the coherence already
    for i in range(count):
        for k in range(i, count):
            factor = share * coherence[i, k] * (kept if i == k else vouched)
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
def _find_channel(gains: Complexes, array: Geometry, work: _Workspace, moment: Complexes) -> None:
    """h is R's leading eigenvector, at the root of its eigenvalue. It starts from (17), and keeps its phase.

    The workspace's row is left with h^H, and its beam with the stronger polarisation of that.
    """
    (polarizations, count, _), elements = gains.shape, array.columns * array.rows
    beam, row, factors = work.beam[0], work.row[0], work.products[0]
    for p in range(polarizations):
        for i in range(count):
            factors[i] = (gains[p, i, 0] if abs2(gains[p, i, 0]) > 0 else gains[p, i, -1]).conjugate()
        clear(beam)
        add_scaled_rows(factors, work.terms, count, beam)
        for n in range(elements):
            row[p * elements + n] = beam[n]
    leading_root(moment, row, work.row[1])
    excess = 0.0
    for n in range(elements if polarizations > 1 else 0):
        excess += abs2(row[elements + n]) - abs2(row[n])
    for n in range(elements):
        beam[n] = row[n + elements * (excess > 0)]
