"""The terms of the two error covariances: the paper's diagonal one, and the structured one."""

import math
from typing import NamedTuple

from blindbeam.phy.clusters import CLUSTER_NOISE, NOISE_FLOOR
from blindbeam.phy.numerics.jit import leaf
from blindbeam.phy.numerics.lanes import (
    WIDTH,
    abs2,
    conj,
    fma,
    fma_parts,
    imag,
    load,
    real,
    splat,
    store,
    total,
)
from blindbeam.phy.numerics.types import Complexes, Reals
from blindbeam.phy.paths import ETA, GAIN_IMAG, GAIN_REAL, GIVEN_ETA, NOISE, POWER, SINE, UNEXPLAINED

_TWO_PI = 2 * math.pi
_CLUSTERED = 0.7  # the judged reciprocity under which a path is taken for part of a cluster
_CLUSTER_SPREAD = 0.002  # the variance of the sine within a cluster, in squared resolution cells


class Target(NamedTuple):
    """The blocks for which channels are wanted."""

    antennas: int
    gap_hz: float  # from the uplink carrier to their centre
    turns_per_sine: float  # from one element to the next
    blocks: int
    block_spacing_hz: float


class Paths(NamedTuple):
    """One user's stored paths, and what they look like at the target."""

    rows: Reals  # [L, ROW]
    covariance: Reals  # [4L, 4L]
    atoms: Complexes  # [L, N], padded
    gains: Complexes  # [L], padded
    doubt: float  # what the structured covariance multiplies `covariance` by


@leaf
def doubt_of(header: Reals, rows: Reals) -> float:
    """How much too sure the Fisher matrix is. It counts only noise, but a cluster's atoms err without any."""
    if header[GIVEN_ETA] < 0:
        for i in range(len(rows)):
            if rows[i, ETA] < _CLUSTERED:
                counted = (header[NOISE] + header[UNEXPLAINED]) / header[POWER]
                return float(max(CLUSTER_NOISE / max(counted, NOISE_FLOOR), 1.0))
    return 1.0


@leaf
def fill_coherence(paths: Paths, target: Target, out: Reals, slopes: Reals) -> None:
    """The upper half of G: how much of two paths' relative phase survives the duplex gap.

    A path's phase at the array's centre is linear in its four errors, with `slopes`, so the phases have
    covariance S = T C T^T. G_ll = 1, and G_lk = eta_l eta_k exp(-(S_ll + S_kk - 2 S_lk) / 2).
    """
    count = len(paths.rows)
    for k in range(count):
        gain = complex(paths.rows[k, GAIN_REAL], paths.rows[k, GAIN_IMAG])
        slopes[k, 0] = -_TWO_PI * target.gap_hz
        slopes[k, 1] = -math.pi * (target.antennas - 1) * target.turns_per_sine
        slopes[k, 2], slopes[k, 3] = -gain.imag / (abs2(gain) + 1e-300), gain.real / (abs2(gain) + 1e-300)
        for i in range(k, -1, -1):
            kept = paths.rows[i, ETA] * paths.rows[k, ETA]
            if i < k and kept < 1e-3:
                out[i, k] = 0.0
                continue
            shared = 0.0
            for a in range(4):
                for b in range(4):
                    shared += slopes[i, a] * paths.covariance[4 * i + a, 4 * k + b] * slopes[k, b]
            shared *= paths.doubt
            out[i, k] = shared if i == k else kept * math.exp(min(shared - (out[i, i] + out[k, k]) / 2, 0.0))
    for k in range(count):
        out[k, k] = 1.0


@leaf
def add_spread(paths: Paths, target: Target, unexplained: float, lags: Complexes, moment: Complexes) -> None:
    """Add each path's angle error and spread, as d d^H of its derivative about the array's centre.

    The power that no path explains is added evenly. `lags` is room for three padded rows.
    """
    antennas, width = target.antennas, len(moment)
    cell = 1 / (antennas * target.turns_per_sine)
    for n in range(0, width, WIDTH):
        store(lags, (width + n,), 0.0)
    for i in range(len(paths.rows)):
        variance = paths.doubt * paths.covariance[4 * i + SINE, 4 * i + SINE]
        variance += _CLUSTER_SPREAD * (1 - paths.rows[i, ETA] ** 2) * cell**2
        slope = min(variance, cell**2 / 4) * (_TWO_PI * target.turns_per_sine) ** 2
        weight = slope * abs2(paths.gains[i]) * paths.atoms[i, 0]
        for n in range(0, width, WIDTH):
            store(lags, (width + n,), fma(weight, conj(load(paths.atoms, (i, n))), load(lags, (width + n,))))
    for n in range(width):
        lags[width - n] = lags[width + n].conjugate()
        lags[2 * width + n] = n - (antennas - 1) / 2 if n < antennas else 0.0
    for n in range(0, width, WIDTH):
        offsets = real(load(lags, (2 * width + n,)))
        for a in range(antennas):
            lag = offsets * load(lags, (width + n - a,))
            store(moment, (a, n), fma(lags[2 * width + a].real, lag, load(moment, (a, n))))
    for a in range(antennas):
        moment[a, a] += unexplained


@leaf
def steadiness_along(paths: Paths, coherence: Reals, h: Complexes, shares: Reals) -> float:
    """1 if the channel along h is sure of its amplitude, down to 0 if it is Rayleigh: sum q_l q_k G_lk^2.

    q is each path's share of the power along h. A path that is not reciprocal fades by itself too.
    """
    whole = steady = 0.0
    for k in range(len(paths.rows)):
        along = splat(0j)
        for n in range(0, len(h), WIDTH):
            along = fma(conj(load(h, (n,))), load(paths.atoms, (k, n)), along)
        shares[k, 0] = share = abs2(total(along)) * abs2(paths.gains[k])
        whole, steady = whole + share, steady + (share * paths.rows[k, ETA] ** 2) ** 2
        for i in range(k):
            steady += 2 * share * shares[i, 0] * coherence[i, k] ** 2
    return steady / whole**2 if whole**2 > 0 else 1.0


@leaf
def add_diagonal_ecm(
    paths: Paths, target: Target, eta: float, jacobian: Complexes, moment: Complexes
) -> None:
    """Add Proposition 1 with Corollary 1: eta^2 diag(J C J^H) + (1 - eta^2) sum |gain|^2 I."""
    count, width, fresh = len(paths.rows), len(moment), 0.0
    for i in range(count):
        fresh += (1 - eta**2) * abs2(paths.gains[i])
        for n in range(width):
            atom = paths.atoms[i, n]
            turned = -1j * _TWO_PI * paths.gains[i] * atom
            jacobian[4 * i, n], jacobian[4 * i + 1, n] = (
                target.gap_hz * turned,
                n * target.turns_per_sine * turned,
            )
            jacobian[4 * i + 2, n], jacobian[4 * i + 3, n] = atom, 1j * atom
    for n in range(0, width, WIDTH):
        variance = splat(0j)
        for i in range(4 * count):
            row = splat(0j)
            for k in range(4 * count):
                row = fma(paths.covariance[i, k], load(jacobian, (k, n)), row)
            variance = fma_parts(row, load(jacobian, (i, n)), variance)
        store(jacobian, (0, n), real(variance) + imag(variance))
    for n in range(target.antennas):
        moment[n, n] += eta**2 * max(jacobian[0, n].real, 0.0) + fresh
