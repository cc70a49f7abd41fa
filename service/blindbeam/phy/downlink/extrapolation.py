"""Each stream's channel h (17) and second moment R = h h^H + Phi, in the array's standard order."""

import numpy as np

from blindbeam.numerics.hermitian import trace
from blindbeam.numerics.jit import inlined, kernel, leaf
from blindbeam.numerics.storage import COMPLEX, matrices, matrix
from blindbeam.numerics.types import Complexes, Integers, Reals
from blindbeam.numerics.vectors import conjugate
from blindbeam.phy.directions import covariance_scale, diffuse_power
from blindbeam.phy.downlink.diagonal import add_diagonal_ecm
from blindbeam.phy.downlink.moments import Terms, add_directions, find_channel, make_terms, sum_terms
from blindbeam.phy.downlink.structured import fill_coherence, newest_share, steadiness_along
from blindbeam.phy.downlink.target import EVERY_PAIR, Target, fill_atoms, stream_gains
from blindbeam.phy.layout import GIVEN_ETA, Paths, sizes_at, unpack

STRUCTURED, DIAGONAL, NONE = range(3)

_UNVOUCHED = 0.7  # the steadiness left where eta is unknown: even a lone atom may hide rays that fade


@kernel
def extrapolate(
    values: Reals, streams: Integers, target: Target, ecm: int
) -> tuple[Complexes, Complexes, Reals, int, float]:
    """The channels, moments, steadiness, antennas and strongest of `Statistics`.

    Args:
        values: An estimate for each stream, end to end.
        streams: What each stands for; see `target`. Either all or none are `EVERY_PAIR`.
    """
    array, most, directions, at = target.array, 1, 1, 0
    for _ in range(len(streams)):
        sizes = sizes_at(values, at)
        most, directions = max(most, sizes.paths), max(directions, sizes.paths + sizes.directions)
        at = sizes.end
    antennas = array.columns * array.rows * (1 if streams[0] == EVERY_PAIR else array.polarizations)
    terms = make_terms(array, antennas, most, directions)
    channels = matrix(len(streams), antennas, COMPLEX)
    moments = matrices(len(streams), antennas, antennas, COMPLEX)
    steadiness, strongest, at = np.empty(len(streams)), 0.0, 0
    for k in range(len(streams)):
        (paths, at), moment = unpack(values, at), moments[k]
        fill_atoms(paths, target, terms.vectors)
        gains = stream_gains(paths, terms.vectors, streams[k], ecm == STRUCTURED)
        if ecm == STRUCTURED:
            steadiness[k] = _structured(paths, target, gains, terms, moment)
        else:
            eta, steadiness[k] = paths.header[GIVEN_ETA] if paths.header[GIVEN_ETA] >= 0 else 1.0, 1.0
            _reconstruct(paths, target, gains, eta, terms, moment)
            if ecm == DIAGONAL:
                add_diagonal_ecm(paths, target, terms.vectors, gains, eta, moment)
        conjugate(terms.row, channels[k])
        strongest = max(strongest, trace(moment))
    return channels, moments, steadiness, antennas, strongest


@inlined
def _reconstruct(
    paths: Paths, target: Target, gains: Complexes, eta: float, terms: Terms, moment: Complexes
) -> None:
    """Equation (17), h = eta sum_l g_l a(theta_l) exp(-j 2 pi f tau_l), and h h^H over the blocks."""
    terms.coherence.fill(eta**2)
    sum_terms(paths, target, gains, 1.0, False, terms, moment)
    find_channel(gains, target.array, terms, moment)


@leaf
def _structured(paths: Paths, target: Target, gains: Complexes, terms: Terms, moment: Complexes) -> float:
    """Ours: the moment of `structured`, with its leading eigenvector as h. Returns the steadiness."""
    array, scale = target.array, covariance_scale(paths)
    fill_coherence(paths, target, scale, terms.per_path, terms.coherence)
    share = newest_share(paths, terms.coherence)
    add_directions(paths, scale, array, terms)
    sum_terms(paths, target, gains, share, True, terms, moment)
    diffuse = share * diffuse_power(paths, paths.soundings > 1) + (1 - share) * paths.diffuse
    for n in range(len(gains) * array.columns * array.rows):
        moment[n, n] += diffuse
    find_channel(gains, array, terms, moment)
    steadiness = steadiness_along(paths, terms.coherence, terms.vectors, terms.beam, terms.per_path[:, 0])
    return steadiness * (1.0 if paths.header[GIVEN_ETA] >= 0 else _UNVOUCHED)
