"""Proportional fairness: a bit is worth the inverse of its user's recent throughput."""

import numpy as np

from blindbeam.phy.arrays import Reals

FORGETTING = 0.01
"""The weight of one slot in a user's average throughput."""

FLOOR = 1e-3
"""Added to every average, in bit/s/Hz, so that a newcomer's weight is finite."""


def share_out(averages: Reals, amount: float) -> Reals:
    """The shares of `amount` that maximise the sum of the averages' logarithms: the lowest are levelled up."""
    ascending = np.sort(averages)
    level = np.min((amount + ascending.cumsum()) / np.arange(1, len(averages) + 1))
    gifts: Reals = np.maximum(level - averages, 0.0)
    return gifts / float(gifts.sum())
