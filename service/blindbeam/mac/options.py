"""What a caller asks of the scheduler."""

from dataclasses import dataclass

from blindbeam.mac.nr.mcs import MCS_TABLES, McsTable, McsTableName
from blindbeam.phy import Ecm


@dataclass(kw_only=True)
class Options:
    """The fields of that name in `api.slot_fields`.

    Attributes:
        max_iterations: Of each precoder; None is the method's.
    """

    snr_db: float = 20.0
    method: str = "sdma"
    ecm: Ecm = "structured"
    max_users: int | None = None
    levelling: float = 1.0
    target_bler: float = 0.1
    mcs_table: McsTableName = "qam256"
    max_iterations: int | None = None
    layers: int = 1
    policy: str = "qos"

    @property
    def table(self) -> McsTable:
        return MCS_TABLES[self.mcs_table]

    @property
    def noise(self) -> float:
        """sigma^2 / P."""
        return float(10 ** (-self.snr_db / 10))

    def most_paired(self, antennas: int) -> int:
        """How many users may share a resource block."""
        return self.max_users or min(64, max(4, antennas // 2))
