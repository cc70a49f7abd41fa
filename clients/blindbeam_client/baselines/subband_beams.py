"""Multi-user beams on each subband from CSI reports, for cells alone or for cells that spare each other.

A reported layer is a stream with the second moment v v^H + d D on each subband: the part of its report that
will still hold, and the rest, spread like its user's earlier reports. A receiver parts that rest of its two
layers as far as their beams are uncorrelated in it. The streams' weighted sum rate is
raised by the fixed point of the service's joint design, with a beam for each subband. That also shares out
the power, and so picks the users and their ranks.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blindbeam_client.arrays import Integers, Real

_STEPS, _SELECTION_STEPS = 12, (5, 8, 10)


class Streams(NamedTuple):
    """Two for each of K users in each of C cells, on T subbands, over their users' noise and interference.

    Attributes:
        reported: v, [C, T, 2 K, N].
        moments: [C, K + V, N, N]: D for the cell's own users, then the moments of those whom it overhears.
        spread: d, which is the same for a user's two, [C, 2 K], like the next two.
        weights: 0 for a stream that does not exist.
        gains: What link adaptation multiplies an SINR by.
        overheard: [C, V], each as `c * K + k`.
    """

    reported: NDArray[np.complex64]
    moments: NDArray[np.complex64]
    spread: Real
    weights: Real
    gains: Real
    overheard: Integers


def subband_beams(
    streams: Streams, most_layers: int, most_users: int, sinr_range: tuple[float, float]
) -> tuple[NDArray[Any], Real, Real]:
    """The beams, [C, T, 2 K, N], and on each subband each stream's signal and disturbance.

    Args:
        sinr_range: Under the first a stream is not sent, and at the second its rate levels off.
    """
    reported, moments, spread, weights, gains, overheard = streams
    (cells, subbands, count, size), (least, top) = reported.shape, sinr_range
    users, spread, gains = count // 2, spread[:, None], gains[:, None]
    other = np.arange(count) ^ 1  # each stream's user's other layer
    flat = moments.reshape(cells, -1, size**2).view(np.float32)

    def hear(beams: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], Real, Real]:
        """R f; the part of d D f that a receiver keeps out of its other layer; signal; disturbance."""
        sent = np.ascontiguousarray(beams.mT @ beams.conj()).reshape(cells, subbands, -1).view(np.float32)
        powers, others = (sent @ flat.mT).clip(0), np.zeros((cells * users, subbands))
        np.add.at(others, overheard.ravel(), powers[..., users:].mT.reshape(-1, subbands))
        others = others.reshape(cells, users, subbands).mT.repeat(2, axis=2)
        by_user = beams.reshape(cells, subbands, users, 2, size).swapaxes(1, 2)
        diffuse = (by_user.reshape(cells, users, -1, size) @ moments[:, :users].mT).reshape(by_user.shape)
        diffuse = diffuse.swapaxes(1, 2).reshape(beams.shape) * spread[..., None].astype(np.float32)
        shared = np.vecdot(beams[:, :, other], diffuse) / np.vecdot(beams, diffuse).real[..., other].clip(
            1e-20
        )
        apart = diffuse - diffuse[:, :, other] * shared[..., None]
        along = reported.conj() @ beams.mT
        steered = diffuse + reported * along.diagonal(0, 2, 3)[..., None]
        signals = np.vecdot(beams, steered).real.astype(float).clip(0)
        own_cell = np.vecdot(along, along).real + spread * powers[..., :users].repeat(2, axis=2)
        own_cell -= signals + np.vecdot(beams, apart).real[..., other]
        return steered, apart, signals, 1 + others + own_cell.clip(0)

    beams = reported * (weights > 0)[:, None, :, None]
    beams /= np.linalg.norm(beams, axis=3, keepdims=True).clip(1e-20) * np.float32(np.sqrt(count))
    for step in range(_STEPS):
        steered, apart, signals, disturbances = hear(beams)
        floors = disturbances + gains * signals / top
        totals = floors + gains * signals
        if step in _SELECTION_STEPS:
            rates = np.log(totals / floors).mean(axis=1)
            enough = rates > np.log1p(least) * step / _SELECTION_STEPS[-1]
            weights = weights * _best(weights * rates * enough, most_layers, most_users)
            beams = beams * (weights > 0)[:, None, :, None]
        prices = weights[:, None] * (1 / floors - 1 / totals)
        drives = prices + gains * (weights[:, None] / totals - prices / top)
        by_user = (prices * spread).reshape(cells, subbands, users, 2).sum(axis=3)
        elsewhere = prices.reshape(cells, subbands, users, 2).sum(axis=3).mT.reshape(-1, subbands)
        heard = np.concatenate([by_user, elsewhere[overheard].mT], axis=2).astype(np.float32)
        priced = (heard @ flat).view(np.complex64).reshape(cells, subbands, size, size)
        priced += reported.mT @ (reported.conj() * prices[..., None].astype(np.float32))
        pulls = drives[..., None] * steered + prices[..., other, None] * apart
        pulls *= (weights > 0)[:, None, :, None]
        multipliers = np.vecdot(beams, pulls - beams @ priced.mT).real.sum(axis=2)
        multipliers = np.maximum(multipliers, 1e-4 * priced.trace(0, 2, 3).real / size + 1e-30)
        loaded = priced + multipliers[..., None, None] * np.eye(size)
        solved = np.linalg.solve(loaded, pulls.mT)
        solved /= np.linalg.norm(solved, axis=(2, 3), keepdims=True).clip(1)
        solved[abs(solved) < 1e-12] = 0  # Subnormal numbers are slow.
        beams = solved.mT.astype(np.complex64)
    return beams, *hear(beams)[2:]


def _best(metrics: Real, most_layers: int, most_users: int) -> NDArray[np.bool_]:
    """The streams with the highest metrics above 0, as far as the limits go, [C, 2 K]."""
    places = (-metrics.reshape(len(metrics), -1, 2).sum(axis=2)).argsort(axis=1).argsort(axis=1)
    metrics = metrics * (places < most_users).repeat(2, axis=1)
    return np.asarray((metrics > 0) & ((-metrics).argsort(axis=1).argsort(axis=1) < most_layers))
