"""Weighted MMSE precoding (Christensen et al., 2008), which takes the channel estimates as exact."""

from blindbeam.phy.precoding.fp_hfpi import ascend
from blindbeam.phy.precoding.linear import starting_beams
from blindbeam.phy.precoding.problem import Problem, Solution


def wmmse(problem: Problem) -> Solution:
    """Alternate MMSE receivers and the transmit filter: fractional programming with no common stream."""
    return ascend(problem, starting_beams(problem))
