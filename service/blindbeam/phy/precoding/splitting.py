"""Where rate splitting starts from, and whether it is worth a run."""

import math

import numpy as np

from blindbeam.phy.numerics.jit import kernel, leaf
from blindbeam.phy.numerics.lanes import WIDTH, abs2, conj, fma, load, store
from blindbeam.phy.numerics.types import Complexes, Reals
from blindbeam.phy.precoding.problem import Problem
from blindbeam.phy.reception import Link, Reception, energy, gain, make_reception, receive, set_energy

_SHARES = (0.3, 0.6, 0.9, 0.99)
_ROUNDS = 6


def add_common_beam(problem: Problem, private: Complexes, share: float = 0.0) -> Complexes:
    """New beams, with a share of the power moved to a common one; by default the best of a few shares."""
    return _split(problem.link, problem.weights, share, private.copy())


@kernel
def _split(link: Link, weights: Reals, share: float, w: Complexes) -> Complexes:
    at = make_reception(link)
    receive(link, w, at)
    try_common_beam(link, at, weights, share, np.empty(len(weights)), w)
    return w


@leaf
def try_common_beam(
    link: Link, at: Reception, weights: Reals, share: float, room: Reals, w: Complexes
) -> float:
    """Give private beams, received as in `at`, a common beam that serves the worst user best, in place.

    Returns what this adds to the weighted sum rate, counting only the common stream's power along each h.
    """
    users = len(weights)
    _aim(link, at.private_total, w, at.common_gain, room)
    best, best_share = -math.inf, _SHARES[0]
    for candidate in _SHARES:
        odds = share / (1 - share) if share else candidate / (1 - candidate)
        extra, change, least = link.noise * odds, 0.0, math.inf
        for k in range(users):
            heard, clutter = at.private_total[k], at.private_clutter[k]
            change += weights[k] * math.log2((heard + extra) / (clutter + extra) * (clutter / heard))
            least = min(least, abs2(at.common_gain[k]) / (heard + extra))
        change += math.log2(1 + least * odds)
        if change > best:
            best, best_share = change, odds / (1 + odds)
    set_energy(w, 0, 1, best_share)
    set_energy(w, 1, users + 1, 1 - best_share)
    return best


@leaf
def _aim(link: Link, clutter: Reals, w: Complexes, gains: Complexes, pull: Reals) -> None:
    """Sum the users' matched beams into w[0], each in phase with the sum, favouring who hears least."""
    users, width = len(clutter), w.shape[1]
    for k in range(users):
        pull[k], gains[k] = math.sqrt(clutter[k]) / (energy(link.h, k, k + 1) + 1e-12 * link.noise), 1.0
    for _ in range(_ROUNDS):
        for j in range(0, width, WIDTH):
            store(w, (0, j), 0.0)
        for k in range(users):
            factor = pull[k] * gains[k] / math.sqrt(abs2(gains[k])) if abs2(gains[k]) > 0 else pull[k] + 0j
            for j in range(0, width, WIDTH):
                store(w, (0, j), fma(factor, conj(load(link.h, (k, j))), load(w, (0, j))))
        set_energy(w, 0, 1, 1.0)
        least = math.inf
        for k in range(users):
            gains[k] = gain(link, k, w, 0)
            least = min(least, abs2(gains[k]) / clutter[k])
        for k in range(users):
            pull[k] *= math.sqrt(max(math.sqrt(least * clutter[k] / (abs2(gains[k]) + 1e-300)), 0.1))
