"""Who shares a group of blocks: a greedy search on a pairwise model of the users' SINRs.

With K users at equal power, the model gives user k

    SINR_k = (snr_k / K) prod_j (1 - c overlap_kj) / (1 + (snr_k / K) sum_j leak_kj)

The product is what steering around the others costs. The sum is what they cannot steer around, because
that much of k's channel is uncertain. The precoder then does the exact work, and may still turn a user off.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blindbeam.mac.fairness import FLOOR, FORGETTING, tilt_for, weight_of
from blindbeam.numerics.jit import kernel
from blindbeam.numerics.types import Integers, Reals
from blindbeam.phy import Cell, Csit, Ecm, PathEstimate, estimate_downlink

UNREACHABLE = 1e-12
"""The SNR of a user whose estimate gives no direction to send in."""

_STEERING = 0.7  # c
_LEAKAGE = 0.2  # of a user's uncertain power, at full overlap
_LEAK_FLOOR = 0.03  # of all its power, since no estimate is exact
_STRONGEST = 128  # how many users `choose_users` weighs


class Coupling(NamedTuple):
    """The terms of the model for C users.

    Attributes:
        snrs: Each user's SNR if served alone, [C].
        log_gains: `log(1 - c overlap)`, [C, C].
        leaks: The share of a user's (row) power that another's (column) beam brings it, [C, C].
    """

    snrs: Reals
    log_gains: Reals
    leaks: Reals


def couple(
    estimates: Sequence[PathEstimate],
    cell: Cell,
    blocks: range,
    snr_db: float,
    ecm: Ecm = "structured",
    layers: int = 1,
) -> Coupling:
    """Weigh users against each other by the overlap `tr(R_j R_k) / (|R_j| |R_k|)` of their second moments.

    These are the structured ones whatever the precoder is given: a diagonal covariance makes all uncertain
    users look alike, and too few would be served. But no user is credited with a higher SNR than `ecm` will
    predict for it. It would be chosen for a rate that it is never granted, and so stay first in line.
    """
    csit = estimate_downlink(estimates, cell, blocks, "structured", layers)
    if len(csit.second_moments) > len(estimates):  # Each layer has its own, and the first must do.
        csit = estimate_downlink(estimates, cell, blocks, "structured")
    moments = np.ascontiguousarray(csit.second_moments)
    powers = np.maximum(np.einsum("knn->k", moments).real, 1e-150)
    known = np.minimum((np.abs(csit.channels) ** 2).sum(axis=1) / powers, 1.0)
    flat = moments.reshape(len(estimates), -1).view(np.float64)
    products = flat @ flat.T / np.outer(powers, powers)
    norms = np.sqrt(np.maximum(products.diagonal(), 1e-12))
    overlaps = (products / np.outer(norms, norms)).clip(0.0, 1.0)
    snrs = 10 ** (snr_db / 10) * powers * known
    if ecm != "structured":
        snrs = np.minimum(snrs, _sinrs_alone(estimate_downlink(estimates, cell, blocks, ecm), snr_db))
    return Coupling(
        snrs=snrs.clip(UNREACHABLE, 1e12),
        log_gains=np.log1p(-_STEERING * overlaps),
        leaks=(_LEAKAGE * (1 - known) + _LEAK_FLOOR)[:, None] * overlaps,
    )


def _sinrs_alone(csit: Csit, snr_db: float) -> Reals:
    """With all the power along each user's channel, and an error that is alike in every direction."""
    channels = csit.channels
    signals = np.vecdot(channels, channels).real
    errors = np.maximum(np.einsum("knn->k", csit.second_moments).real - signals, 0.0) / channels.shape[1]
    sinrs: Reals = signals / (errors + 10 ** (-snr_db / 10))
    return sinrs


class _Rules(NamedTuple):
    max_users: int
    tilt: float
    dues: Reals
    lowest_nats: float
    highest_nats: float


def select(
    coupling: Coupling,
    factors: Reals,
    averages: Reals,
    widths: Reals,
    *,
    max_users: int,
    levelling: float = 0.0,
    dues: Reals | None = None,
    rates: tuple[float, float] = (0.0, math.inf),
) -> tuple[Reals, Reals]:
    """Fill the groups one after another, each in the knowledge of what those before it granted.

    Args:
        factors: What the outer loops multiply each user's SINR by in each group, [G, C].
        averages: The users' throughputs so far, [C].
        widths: Each group's share of the band, [G].
        levelling: See `fairness`.
        dues: Likewise, [C]; None holds nobody back.
        rates: The lowest and the highest rate that can be sent.

    Returns:
        Each user's fairness weight in each group, 0 if it is left out, and the average behind it; [G, C].
    """
    weights, standing = np.zeros(factors.shape), np.tile(averages + FLOOR, (len(factors) + 1, 1))
    dues = np.full(len(averages), math.inf) if dues is None else dues
    rules = _Rules(
        max_users,
        tilt_for(averages.copy(), float(levelling)),
        dues,
        math.log(2) * rates[0],
        math.log(2) * rates[1],
    )
    credits, scratch = widths * (FORGETTING / math.log(2)), np.empty((5, len(averages)))
    _fill(coupling, np.ascontiguousarray(factors), credits, rules, scratch, standing, weights)
    return weights, standing[:-1]


@kernel
def _fill(
    coupling: Coupling,
    factors: Reals,
    credits: Reals,
    rules: _Rules,
    scratch: Reals,
    standing: Reals,
    weights: Reals,
) -> None:
    """Add the user that raises the weighted sum rate most, until none does."""
    snrs, log_gains, leaks = coupling
    count = len(snrs)
    weight, gain, leak, rate, harm = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for group in range(len(factors)):
        averages, chosen = standing[group], weights[group]
        for k in range(count):
            weight[k] = weight_of(averages[k], rules.dues[k], rules.tilt)
            gain[k], leak[k] = factors[group, k], 0.0
        value = 0.0
        for size in range(1, min(rules.max_users, count) + 1):
            # Everyone's rate once the power is split `size` ways, and what each newcomer would take from
            # the members, to first order.
            base = 0.0
            for k in range(count):
                harm[k] = 0.0
            for j in range(count):
                noise = size / snrs[j] + leak[j]
                sinr = gain[j] / noise
                rate[j] = min(math.log(1 + sinr), rules.highest_nats)
                if chosen[j] > 0:
                    base += weight[j] * rate[j]
                    slope = weight[j] * sinr / (1 + sinr)
                    for k in range(count):
                        harm[k] += slope * (leaks[j, k] / (noise + 0.5 * leaks[j, k]) - log_gains[j, k])
            best = -1
            for k in range(count):
                candidate = base + weight[k] * rate[k] - harm[k]
                if candidate > value and rate[k] >= rules.lowest_nats and chosen[k] == 0:
                    best, value = k, candidate
            if best < 0:
                break
            chosen[best] = weight[best]
            for k in range(count):
                if k != best:
                    gain[k] *= math.exp(log_gains[best, k])
                    leak[k] += leaks[k, best]
        for k in range(count):
            standing[group + 1, k] = averages[k] + (chosen[k] > 0) * credits[group] * rate[k]


def choose_users(
    estimates: Sequence[PathEstimate],
    cell: Cell,
    blocks: int | range,
    snr_db: float,
    *,
    ecm: Ecm = "structured",
    max_users: int = 64,
) -> list[int]:
    """The users to serve together when all count alike, as ascending indices into `estimates`."""
    strongest: Integers = np.argsort([-estimate.power for estimate in estimates], kind="stable")[:_STRONGEST]
    blocks = blocks if isinstance(blocks, range) else range(blocks, blocks + 1)
    coupling = couple([estimates[index] for index in strongest], cell, blocks, snr_db, ecm)
    ones = np.ones((1, len(strongest)))
    weights, _ = select(coupling, ones, ones[0], np.ones(1), max_users=max_users)
    return sorted(strongest[weights[0] > 0].tolist()) or [int(strongest[0])]
