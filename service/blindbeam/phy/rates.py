"""The rates that the base station expects of a set of beams."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from blindbeam.phy.arrays import Complexes, Reals
from blindbeam.phy.csit import Csit
from blindbeam.phy.jit import kernel
from blindbeam.phy.reception import Link, make_link, make_reception, receive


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
    """The rates of beams, [K + 1, N] with the common one first, at the power that they have."""
    given = np.asarray(beams, np.complex128)
    if given.shape != (len(csit) + 1, csit._antennas):
        raise ValueError(f"beams must have shape {(len(csit) + 1, csit._antennas)}, not {given.shape}")
    link = make_link(csit, snr_db)
    w = np.zeros((1 + len(link.h), link.h.shape[1]), np.complex128)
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
    least = np.inf
    for k in range(len(common)):
        common[k] = np.log2(at.common_total[k] / at.common_clutter[k])
        private[k] = np.log2(at.private_total[k] / at.private_clutter[k])
        least = min(least, common[k])
    return least
