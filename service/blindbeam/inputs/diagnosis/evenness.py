"""Whether lines of antennas behave as evenly spaced elements do, by linear prediction along them.

At one delay, a line receives a few plane waves, so one predictor serves all along it. If a predictor for each
place in a repeating block does much better, the line is really several. If taking out one delay's phases
makes the others more predictable, those phases belong to the receive chains. Gains are in nats per antenna.
"""

import functools
from typing import NamedTuple

import numpy as np

from blindbeam.inputs.limits import Array

_LOADING = 0.003  # of a tap's power: errors under this are not compared
_LEAST_WEIGHT = 0.05


class Evenness(NamedTuple):
    """What each explanation gains, as a weighted mean over the taps.

    Attributes:
        blocks: Cutting the lines into blocks of the best length.
        shared_phases: Taking the first tap's phases out of the other taps.
        own_phases: Taking them out of that tap itself, which always gains a little.
        prediction: Predicting at all. Antennas in no order gain nothing by it.
    """

    blocks: float = 0.0
    shared_phases: float = 0.0
    own_phases: float = 0.0
    prediction: float = 0.0


def evenness_of(taps: Array, weights: Array, lines: Array) -> Evenness:
    """Measure [taps, columns] along `lines`, [lines, length], which index the columns."""
    weights = np.where(weights < _LEAST_WEIGHT, 0, weights)
    total, count = weights.sum() + 1e-30, len(taps)
    taps = taps / np.sqrt(np.vecdot(taps, taps).real[:, None] / lines.size + 1e-300)
    rephased = taps * np.exp(-1j * np.angle(taps[0]))
    both = np.concatenate([taps, rephased]).T[lines]
    first_order, second_order = _log_errors(both[..., :count], 1), _log_errors(both, 2)
    by_order = weights @ first_order, weights @ second_order[:count]
    blocks = max((errors[0] - errors.min() for errors in by_order if errors.size), default=0.0) / total
    if not second_order.size:
        return Evenness(blocks)
    gains = second_order[:count, 0] - second_order[count:, 0]
    shared = weights[1:] @ gains[1:] / (total - weights[0] + 0.1)
    return Evenness(blocks, shared, gains[0] if weights[0] else 0.0, -by_order[1][0] / total)


def _log_errors(x: Array, order: int) -> Array:
    """[taps, cuts]: the log of the error power per degree of freedom, on [lines, length, taps] of unit power.

    Each kind of place in a cut has its own predictor. Cuts that leave too few live antennas are left out.
    """
    length, size = x.shape[1], order + 1
    windows = np.array([x[:, order - lag : length - lag] for lag in range(size)])
    is_live = windows[..., 0].all(axis=0)
    windows[:, ~is_live] = 0
    kinds = _kinds_of_place(length, order)
    counts = kinds @ is_live.sum(axis=0)
    grams = kinds @ (windows[:, None] * windows.conj()).sum(axis=2)  # [size, size, cuts * size, taps]
    for lag in range(size):
        grams[lag, lag] += _LOADING * counts[:, None] + 1e-30
    for last in range(order, 0, -1):  # what is left of each antenna, once the farthest is taken out
        grams = grams[:last, :last] - grams[:last, last, None] * (grams[last, :last] / grams[last, last].real)
    is_used = counts > size
    errors = (grams[0, 0].real.T * is_used).reshape(x.shape[2], -1, size).sum(axis=2)
    freedom = ((counts - order) * is_used).reshape(-1, size).sum(axis=1)
    return np.asarray(np.log(errors[:, freedom > 2] / freedom[freedom > 2]))


@functools.lru_cache(maxsize=64)
def _kinds_of_place(length: int, order: int) -> Array:
    """[cuts * (order + 1), length - order]: 1 where a predicted place is of that kind in that cut.

    The first cut leaves the line whole. In the others, each of a block's first `order` places is a kind of
    its own, since it is predicted across a joint.
    """
    blocks = [block for block in range(2, length // 2 + 1) if length % block == 0 and length >= 3 * order]
    kinds = np.minimum(np.arange(order, length) % np.array([length, *blocks])[:, None], order)
    return np.asarray(kinds[:, None] == np.arange(order + 1)[:, None], float).reshape(-1, length - order)
