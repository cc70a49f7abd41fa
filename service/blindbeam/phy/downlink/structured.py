"""Ours: the terms of the second moment that follows the paths. With v_l the term of path l in (17),

    R = sum_lk G_lk v_l v_k^H + sum_l s_l d_l d_l^H + u I.

G says how much of two paths' relative phase survives the duplex gap. d_l is the derivative of v_l by a sine,
and s_l that sine's variance. u is the power that no path explains. Older soundings add terms with G = I.
"""

import math

from blindbeam.numerics.jit import leaf, step
from blindbeam.numerics.storage import REAL, matrix
from blindbeam.numerics.types import Complexes, Reals
from blindbeam.numerics.vectors import abs2, inner
from blindbeam.phy.array import Geometry
from blindbeam.phy.downlink.target import Target
from blindbeam.phy.layout import ETA, MOMENT, Paths, gain_of


@leaf
def fill_coherence(paths: Paths, target: Target, scale: float, slopes: Reals, out: Reals) -> None:
    """The upper half of G, [L, L]: G_ll = 1, and G_lk = eta_l eta_k exp(-(S_ll + S_kk - 2 S_lk) / 2).

    A path's phase at the array's centre is linear in the errors of its parameters, with the slopes T, [L, 5].
    The phases therefore have the covariance S = T C T^T, where C is `scale` times the inverse of Lemma 1.
    """
    count, each, array = len(paths.rows), paths.parameters, target.array
    by_delay, by_sine = -2 * math.pi * target.gap_hz, -math.pi * (array.columns - 1) * array.across
    by_elevation = -math.pi * (array.rows - 1) * array.down
    for k in range(count):
        gain = gain_of(paths, k) * (1 / (abs2(gain_of(paths, k)) + 1e-300))
        by_real, by_imag = -gain.imag, gain.real
        slopes[k, 0], slopes[k, 1], slopes[k, 4] = by_delay, by_sine, by_elevation
        slopes[k, 2], slopes[k, 3] = by_real, by_imag
        for i in range(k, -1, -1):
            kept = paths.rows[i, ETA] * paths.rows[k, ETA]
            if i < k and kept < 1e-3:
                out[i, k] = 0.0
                continue
            shared = 0.0
            for a in range(each):
                row = paths.covariance[each * i + a, each * k :]
                along = row[0] * by_delay + row[1] * by_sine + row[2] * by_real + row[3] * by_imag
                shared += slopes[i, a] * (along + row[4] * by_elevation if each > 4 else along)
            shared *= scale
            out[i, k] = shared if i == k else kept * math.exp(min(shared - (out[i, i] + out[k, k]) / 2, 0.0))
    for k in range(count):
        out[k, k] = 1.0


@step
def slopes_of(array: Geometry) -> Reals:
    """[2, E]: d_l is j v_l times the first row for the angle's sine, and the second for the elevation's."""
    out = matrix(2, array.columns * array.rows, REAL)
    for c in range(array.columns):
        for r in range(array.rows):
            out[0, c * array.rows + r] = 2 * math.pi * array.across * (c - (array.columns - 1) / 2)
            out[1, c * array.rows + r] = 2 * math.pi * array.down * (r - (array.rows - 1) / 2)
    return out


@leaf
def newest_share(paths: Paths, coherence: Reals) -> float:
    """The newest sounding's weight in R: an even share, and more as far as its phases can be trusted."""
    if paths.soundings == 1:
        return 1.0
    whole = coherent = 0.0
    for k in range(len(paths.rows)):
        for i in range(k):
            product = paths.rows[i, MOMENT] * paths.rows[k, MOMENT]
            whole, coherent = whole + product, coherent + product * coherence[i, k] ** 2
    trusted = math.sqrt(coherent / whole) if whole > 0 else 0.0
    return trusted + (1 - trusted) / paths.soundings


@leaf
def steadiness_along(
    paths: Paths, coherence: Reals, atoms: Complexes, beam: Complexes, shares: Reals
) -> float:
    """1 if the channel along a beam, [E], is sure of its amplitude, down to 0 if it is Rayleigh.

    It is sum_lk q_l q_k G_lk^2, for the paths' shares q of the power there. A path that is not reciprocal
    fades by itself too.
    """
    whole = steady = 0.0
    for k in range(len(paths.rows)):
        shares[k] = abs2(inner(beam, atoms[k])) * paths.rows[k, MOMENT]
        whole, steady = whole + shares[k], steady + (shares[k] * paths.rows[k, ETA] ** 2) ** 2
        for i in range(k):
            steady += 2 * shares[k] * shares[i] * coherence[i, k] ** 2
    return steady / whole**2 if whole**2 > 0 else 1.0
