"""The modulation and coding schemes of 3GPP TS 38.214, Tables 5.1.3.1-1 and 5.1.3.1-2."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from blindbeam.numerics.jit import leaf
from blindbeam.numerics.types import Integers, Reals

McsTableName = Literal["qam64", "qam256"]

NOT_SENT = -1
"""The MCS index of a stream that is not sent."""

RUNG = np.dtype([("mcs", "<i8"), ("rate", "<f8"), ("sinr", "<f8")])


@leaf
def rung_for(ladder: NDArray[np.void], sinr: float) -> int:
    """The highest rung of a table's ladder that an SINR reaches, or -1."""
    reached, missed = -1, len(ladder)
    while missed - reached > 1:
        middle = (reached + missed) // 2
        reached, missed = (middle, missed) if ladder[middle]["sinr"] <= sinr else (reached, middle)
    return reached


def sinr_db_for(rates: Reals) -> Reals:
    """The SINR at which the mutual information is `rates`, in bit/s/Hz. No rate at all is -200 dB."""
    sinr_db: Reals = 10 * np.log10(np.maximum(np.expm1(np.log(2) * rates), 1e-20))
    return sinr_db


class McsTable:
    """One table, built from the code rates times 1024 of each modulation order.

    Attributes:
        rates: Spectral efficiency by MCS index. A last entry of 0 lets `NOT_SENT` index it too.
        thresholds_db: The SINR that each of those rates needs.
        ladder: The same by rising rate, for kernels: `RUNG` entries.
    """

    def __init__(self, code_rates: Mapping[int, Sequence[float]]) -> None:
        rates = [bits * rate / 1024 for bits, rates in code_rates.items() for rate in rates]
        self.rates: Reals = np.array([*rates, 0.0])
        self.thresholds_db = sinr_db_for(self.rates)
        order = np.argsort(rates)  # In the 64QAM table, MCS 17 carries a little less than MCS 16.
        self._steps_db = self.thresholds_db[order]
        self._by_step = np.concatenate([[NOT_SENT], order])
        self.ladder = np.array([(mcs, rates[mcs], 2 ** rates[mcs] - 1) for mcs in order], RUNG)

    @property
    def lowest_rate(self) -> float:
        return float(self.rates[0])

    @property
    def highest_rate(self) -> float:
        return float(self.rates[-2])

    def choose(self, sinr_db: Reals) -> Integers:
        """The MCS of the highest rate that each SINR carries, or `NOT_SENT`."""
        mcs: Integers = self._by_step[self._steps_db.searchsorted(sinr_db, side="right")]
        return mcs


MCS_TABLES: Mapping[McsTableName, McsTable] = {
    "qam64": McsTable(
        {
            2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
            4: (340, 378, 434, 490, 553, 616, 658),
            6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
        }
    ),
    "qam256": McsTable(
        {
            2: (120, 193, 308, 449, 602),
            4: (378, 434, 490, 553, 616, 658),
            6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
            8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
        }
    ),
}
