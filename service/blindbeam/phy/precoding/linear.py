"""Precoders in closed form: regularised zero forcing, matched filtering, and where iterations start."""

import numpy as np

from blindbeam.phy.numerics.jit import kernel, leaf
from blindbeam.phy.numerics.types import Complexes, Reals
from blindbeam.phy.precoding.problem import Problem, Solution
from blindbeam.phy.precoding.systems import make_system, mix, solve_private
from blindbeam.phy.reception import Link, set_energy, zero_beams


def rzf(problem: Problem) -> Solution:
    """F = (H H^H + K sigma^2 / P I)^-1 H, scaled to unit power."""
    return Solution(_invert(problem.link, 1.0, np.empty(0), zero_beams(problem.link)))


def mrt(problem: Problem) -> Solution:
    """F = H, scaled to unit power."""
    return Solution(_invert(problem.link, 0.0, np.empty(0), zero_beams(problem.link)))


def starting_beams(problem: Problem, matched: bool = False) -> Complexes:
    """Private beams along (sum_j R_j + K sigma^2 / P I)^-1 h_k, or along h_k, with powers as the weights."""
    regard = 0.0 if matched or problem.options.start == "mrt" else 1.0
    return _invert(problem.link, regard, problem.weights, zero_beams(problem.link))


@kernel
def _invert(link: Link, regard: float, powers: Reals, w: Complexes) -> Complexes:
    invert(link, regard, powers, np.empty(len(link.moments)), make_system(link), w)
    return w


@leaf
def invert(link: Link, regard: float, powers: Reals, factors: Reals, system: Complexes, w: Complexes) -> None:
    """Set w from (regard sum_j R_j + K z I)^-1 H; `powers`, if any, weigh the users and their beams."""
    users = len(link.moments)
    for k in range(users):
        factors[k] = regard * (powers[k] if len(powers) else 1.0)
    mix(link, factors, users * link.noise, system)
    solve_private(link, system, w)
    for k in range(len(powers)):
        set_energy(w, k + 1, k + 2, powers[k])
    set_energy(w, 0, users + 1, 1.0)
