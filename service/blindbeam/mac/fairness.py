"""Proportional fairness: a bit is worth the inverse of its user's recent throughput.

Where some users' channels are far better known than others', that alone leaves the throughputs very
uneven. So the weight is `exp(-levelling * average / typical) / average`, which holds back those who are
ahead. A steeper power of the average would instead spend the cell on its most hopeless user.

A weak user is always behind, and needs much of the power for each bit. So nobody is owed more than its *due*,
the rate that an equal share of the power would bring it without interference. Past that its weight plunges.
"""

import math

import numpy as np

from blindbeam.mac.mcs import McsTable
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Reals

FORGETTING = 0.01
"""The weight of one slot in a user's average throughput."""

FLOOR = 1e-3
"""Added to every average, in bit/s/Hz, so that a newcomer's weight is finite."""

OVERDRAFT = 6
"""Past its due, a user's weight is multiplied by this power of `due / average`."""

PROBE_AFTER = 32
"""A user whom this many plans have passed over is tried alone, at the lowest MCS if need be."""

PROBE_EVERY = 8
"""At most one plan in this many gives blocks away like that."""


@leaf
def weight_of(average: float, due: float, tilt: float) -> float:
    """What a bit of this user is worth. `average` includes `FLOOR`."""
    weight = math.exp(-tilt * average) / average
    return weight * (due / average) ** OVERDRAFT if average > due else weight


def dues_for(snrs: Reals, table: McsTable) -> Reals:
    """Each user's due in bit/s/Hz a layer, from as much of its SNR, if served alone, as an MCS can use."""
    rates = table.rates[table.choose(10 * np.log10(snrs))]
    usable = np.where(rates < table.highest_rate, 2 ** np.maximum(rates, table.lowest_rate) - 1, snrs)
    dues: Reals = np.log2(1 + usable / max(np.count_nonzero(rates), 1))
    return dues


@kernel
def tilt_for(averages: Reals, levelling: float) -> float:
    """`levelling / typical`. The typical average is weighted by throughput, so idle users do not count."""
    squares, total = 0.0, FLOOR
    for average in averages:
        squares, total = squares + average**2, total + average
    return levelling / max(squares / total, FORGETTING * 10)


def share_out(averages: Reals, amount: float) -> Reals:
    """The fairest shares of `amount`: the lowest averages are levelled up."""
    ascending = np.sort(averages)
    level = np.min((amount + ascending.cumsum()) / np.arange(1, len(averages) + 1))
    gifts: Reals = np.maximum(level - averages, 0.0)
    return gifts / float(gifts.sum())
