"""The rates that the base station expects of a set of beams."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from blindbeam.phy.csit import Csit
from blindbeam.phy.numerics.jit import kernel, leaf
from blindbeam.phy.numerics.lanes import abs2
from blindbeam.phy.numerics.types import Complexes, Reals
from blindbeam.phy.reception import Link, Reception, make_link, make_reception, receive, zero_beams

_LN2 = math.log(2)


@dataclass(frozen=True, eq=False)
class Rates:
    """Rates in bit/s/Hz.

    Attributes:
        common_rates: [K], the rate at which each user could decode the common stream.
        common_rate: The rate at which all of them can.
        private_rates: [K].
    """

    common_rates: Reals
    common_rate: float
    private_rates: Reals

    @property
    def sum_rate(self) -> float:
        """The common rate plus the private rates."""
        return self.common_rate + sum(self.private_rates.tolist(), 0.0)


def predict_rates(csit: Csit, beams: ArrayLike, snr_db: float) -> Rates:
    """The rates of beams, [K + 1, N] with the common one first, at the power that they have.

    With the `structured` covariance they are means over the fading, for users who learn their own effective
    channel from demodulation pilots. Otherwise they are the paper's lower bound.
    """
    given = np.asarray(beams, np.complex128)
    if given.shape != (len(csit) + 1, csit._antennas):
        raise ValueError(f"beams must have shape {(len(csit) + 1, csit._antennas)}, not {given.shape}")
    link = make_link(csit, snr_db)
    w = zero_beams(link)
    w[: len(given), : csit._antennas] = given
    return expected_rates(link._replace(noise=link.noise / (float(np.vdot(w, w).real) or 1.0)), w)


def expected_rates(link: Link, w: Complexes) -> Rates:
    """`predict_rates` in the kernels' layout, at unit power."""
    common, private = np.empty(len(link.moments)), np.empty(len(link.moments))
    return Rates(common, _expect(link, w, common, private), private)


@kernel
def _expect(link: Link, w: Complexes, common: Reals, private: Reals) -> float:
    at = make_reception(link)
    receive(link, w, at)
    return fill_rates(link, at, common, private)


@leaf
def fill_rates(link: Link, at: Reception, common: Reals, private: Reals) -> float:
    """Fill each user's rates, and return the common stream's."""
    least = least_variance = 0.0
    for k in range(len(common)):
        variance = 0.0
        if link.learns:
            steady, heard = link.steadiness[k], at.private_total[k]
            private[k], _ = _faded(heard, at.private_clutter[k], steady, at.private_gain[k])
            common[k], variance = _faded(at.common_total[k], heard, steady, at.common_gain[k])
        else:
            private[k] = math.log2(at.private_total[k] / at.private_clutter[k])
            common[k] = math.log2(at.common_total[k] / at.common_clutter[k])
        if k == 0:
            least, least_variance = common[k], variance
        else:
            least, least_variance = _least_of_two(least, least_variance, common[k], variance)
    return max(least, 0.0)


@leaf
def _faded(heard: float, clutter: float, steadiness: float, gain: complex) -> tuple[float, float]:
    """The mean and variance of log2(heard / clutter) when the signal in `heard` fades.

    The signal is Rayleigh but for its steady part along h. What is heard is taken as gamma distributed, with
    shape m, so that its logarithm has mean log(heard) + digamma(m) - log(m), and variance trigamma(m).
    """
    share, steady = 1 - clutter / heard, abs2(gain) / heard
    spread = max(share * share - steadiness * steady * steady, 0.0)  # 1 / m
    loss = spread / 2 + spread**2 * 0.0772
    variance = spread + spread**2 / 2 + spread**3 * 0.145
    return max(math.log(heard / clutter) - loss, 0.0) / _LN2, variance / _LN2**2


@leaf
def _least_of_two(a: float, a_variance: float, b: float, b_variance: float) -> tuple[float, float]:
    """The mean and variance of the smaller of two independent Gaussians (Clark, 1961)."""
    spread = math.sqrt(a_variance + b_variance)
    if spread < 1e-9:
        return min(a, b), 0.0
    gap = (b - a) / spread
    chance, density = (
        0.5 * math.erfc(-gap / math.sqrt(2)),
        spread * math.exp(-gap * gap / 2) / math.sqrt(2 * math.pi),
    )
    mean = a * chance + b * (1 - chance) - density
    square = (a * a + a_variance) * chance + (b * b + b_variance) * (1 - chance) - (a + b) * density
    return mean, max(square - mean * mean, 0.0)
