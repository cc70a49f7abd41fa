"""Who shares a group of blocks: a greedy search on a pairwise model of the users' SINRs.

With K users at equal power, the model gives user k

    SINR_k = (snr_k / K) prod_j (1 - c overlap_kj) / (1 + (snr_k / K) sum_j leak_kj)

The product is what steering around the others costs. The sum is what they cannot steer around, because
that much of k's channel is uncertain. The precoder then does the exact work, and may still turn a user off.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blindbeam.mac.fairness import FLOOR, FORGETTING
from blindbeam.phy import Cell, Ecm, PathEstimate, estimate_downlink
from blindbeam.phy.arrays import Integers, Reals
from blindbeam.phy.jit import kernel

_STEERING = 0.7
_LEAKAGE = 0.3
_LEAK_FLOOR = 0.01
_STRONGEST = 128


@dataclass(frozen=True, eq=False)
class Coupling:
    """The terms of the model for C users.

    Attributes:
        snrs: Each user's SNR if served alone, [C].
        log_gains: `log(1 - c overlap)`, [C, C].
        leaks: The share of a user's (row) power that another's (column) beam brings it, [C, C].
    """

    snrs: Reals
    log_gains: Reals
    leaks: Reals


def couple(estimates: Sequence[PathEstimate], cell: Cell, blocks: range, snr_db: float, ecm: Ecm) -> Coupling:
    """Weigh users against each other by the overlap `tr(R_j R_k) / (tr R_j tr R_k)` of their second moments."""
    csit = estimate_downlink(estimates, cell, blocks, ecm)
    moments = np.ascontiguousarray(csit.second_moments)
    powers = np.maximum(np.einsum("knn->k", moments).real, 1e-150)
    known = np.minimum((np.abs(csit.channels) ** 2).sum(axis=1) / powers, 1.0)
    flat = moments.reshape(len(estimates), -1).view(np.float64)
    products = flat @ flat.T / np.outer(powers, powers)
    norms = np.sqrt(np.maximum(products.diagonal(), 1e-12))
    overlaps = (products / np.outer(norms, norms)).clip(0.0, 1.0)
    return Coupling(
        snrs=(10 ** (snr_db / 10) * powers * known).clip(1e-12, 1e12),
        log_gains=np.log1p(-_STEERING * overlaps),
        leaks=(_LEAKAGE * (1 - known) + _LEAK_FLOOR)[:, None] * overlaps,
    )


def select(
    coupling: Coupling,
    factors: Reals,
    averages: Reals,
    widths: Reals,
    *,
    max_users: int,
    rates: tuple[float, float],
) -> Reals:
    """Fill the groups one after another, each by proportional fairness after those before it.

    Args:
        factors: What the outer loops multiply each user's SINR by in each group, [G, C].
        averages: The users' throughputs so far, [C].
        widths: Each group's share of the band, [G].
        rates: The lowest and the highest rate that can be sent.

    Returns:
        The fairness weight of each user in each group, [G, C]; 0 for those left out.
    """
    weights = np.zeros(factors.shape)
    lowest, highest = (math.log(2) * rate for rate in rates)
    credits = widths * (FORGETTING / math.log(2))
    terms = coupling.snrs, coupling.log_gains, coupling.leaks
    scratch = np.empty((6, len(averages)))
    _fill(*terms, factors, averages + FLOOR, credits, max_users, lowest, highest, scratch, weights)
    return weights


@kernel
def _fill(
    snrs: Reals,
    log_gains: Reals,
    leaks: Reals,
    factors: Reals,
    averages: Reals,
    credits: Reals,
    max_users: int,
    lowest: float,
    highest: float,
    scratch: Reals,
    weights: Reals,
) -> None:
    """Add the user that raises the weighted sum rate most, until none does. Rates are in nats."""
    count = len(snrs)
    log_gain, leak, rate, harm, gain = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for group in range(len(factors)):
        weight = weights[group]
        for k in range(count):
            log_gain[k] = leak[k] = 0.0
            gain[k] = 1.0
        value = 0.0
        for size in range(1, min(max_users, count) + 1):
            # The members' rates once the power is split `size` ways, and what each newcomer would take
            # from them, to first order.
            base = 0.0
            for k in range(count):
                harm[k] = 0.0
            for j in range(count):
                noise = size / snrs[j] + leak[j]
                sinr = factors[group, j] * gain[j] / noise
                rate[j] = min(math.log1p(sinr), highest)
                if weight[j] > 0:
                    base += weight[j] * rate[j]
                    slope = weight[j] * sinr / (1 + sinr)
                    for k in range(count):
                        crowding = leaks[j, k] / (noise + 0.5 * leaks[j, k])
                        harm[k] += slope * (crowding - log_gains[j, k])
            best, best_value = -1, value
            for k in range(count):
                if weight[k] == 0 and rate[k] >= lowest:
                    candidate = base + rate[k] / averages[k] - harm[k]
                    if candidate > best_value:
                        best, best_value = k, candidate
            if best < 0:
                break
            weight[best], value = 1 / averages[best], best_value
            for k in range(count):
                if k != best:
                    gain[k] *= math.exp(log_gains[best, k])
                    leak[k] += leaks[k, best]
        for k in range(count):
            if weight[k] > 0:
                averages[k] += credits[group] * rate[k]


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
    weights = select(coupling, ones, ones[0], np.ones(1), max_users=max_users, rates=(0.0, math.inf))
    return sorted(strongest[weights[0] > 0].tolist())


def warm_up() -> None:
    """Compile or load the selection kernel."""
    one = np.ones((1, 1))
    select(Coupling(one[0], -one, one), one, one[0], one[0], max_users=1, rates=(0.0, 1.0))
