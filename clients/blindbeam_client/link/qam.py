"""What a symbol of Gray-coded QAM tells of each of its bits, in Gaussian noise."""

import functools
import math

import numpy as np

from blindbeam_client.arrays import Real

_SNRS = 10 ** (np.arange(-40, 45, 0.1) / 10)
_QPSK_RISES = _SNRS < 30  # beyond, its information is 1 to within rounding


def bit_information(order: int, sinrs: Real) -> Real:
    """The mutual information of each pair of a symbol's bits, as the mean over these SINRs, [order / 2].

    The pair that gives the signs, and is the safest, comes first.
    """
    means = [np.interp(sinrs, _SNRS, row, left=0).sum() / sinrs.size for row in _table(order)]
    return np.array(means)


def to_snr(information: Real) -> Real:
    """The SNR at which a bit of QPSK tells as much. Such SNRs add up when a bit is sent again."""
    return np.asarray(np.interp(information, *_qpsk()))


def from_snr(snr: Real) -> Real:
    """The inverse of `to_snr`."""
    return np.asarray(np.interp(snr, *_qpsk()[::-1]))


@functools.cache
def _qpsk() -> tuple[Real, Real]:
    return np.append(0, _table(2)[0, _QPSK_RISES]), np.append(0, _SNRS[_QPSK_RISES])


@functools.cache
def _table(order: int) -> Real:
    """`1 - E log2(p(y) / p(y, bit))` for each bit of one axis, by Gauss-Hermite quadrature."""
    labels = np.arange(2 ** (order // 2))
    points = 2.0 * labels - labels[-1]
    points /= math.sqrt(2 * np.mean(points**2))
    nodes, weights = np.polynomial.hermite.hermgauss(32)
    apart = np.sqrt(_SNRS)[:, None, None, None] * np.subtract.outer(points, points)
    likelihoods = np.exp(-((apart + nodes[:, None, None]) ** 2))  # [SNRs, nodes, sent, supposed]
    rows = []
    for place in reversed(range(order // 2)):
        bit = (labels ^ labels >> 1) >> place & 1
        doubt = np.log2(likelihoods.sum(axis=-1) / (likelihoods * (bit[:, None] == bit)).sum(axis=-1))
        rows.append(1 - doubt.mean(axis=-1) @ weights / math.sqrt(math.pi))
    return np.array(rows)
