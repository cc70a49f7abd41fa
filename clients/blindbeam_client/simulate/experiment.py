"""What to simulate."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from blindbeam_client.channels.model import Scenario
from blindbeam_client.channels.sources import FileUsers
from blindbeam_client.simulate.methods import PERFECT, Method, OwnPrecoder


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """Draws of users, each sounded once and then served by every method at every SNR.

    Attributes:
        methods: By name: a `Method`, its text form, or a function `(channels, error_covariances, snr_db)`
            that returns beams, [K, N] or, with the common one first, [K + 1, N].
        channels: The paper's model, or a channel file.
        snrs_db: The downlink's P / sigma^2.
        ul_snr_db: The soundings' SNR per sample; `math.inf` is noise-free.
        rb: The downlink block; None is the middle one.
        own_ecm: Which of the service's estimates a function is given.
        yardstick: Also score WMMSE on the true channels, under the name `perfect CSIT`.
        tell_noise: Send the true noise variance with the soundings.
        gain_db: Sent with the soundings, so the service believes the channels this much stronger.
        cell: Fields that replace the cell's, such as `max_paths` or `reciprocity`.
        gain_error_db: Standard deviation of each antenna's gain error, apart for receiving and sending.
        phase_error_deg: Likewise for its phase.
        calibrate: Give the cell the factors that undo those errors.
        bound: Also score every precoder by the paper's lower bound, on the `own_ecm` estimates.
    """

    methods: Mapping[str, Method | str | OwnPrecoder]
    channels: Scenario | FileUsers = field(default_factory=Scenario)
    snrs_db: Sequence[float] = (20.0,)
    draws: int = 50
    seed: int = 0
    ul_snr_db: float = 10.0
    rb: int | None = None
    own_ecm: str = "structured"
    yardstick: bool = True
    tell_noise: bool = False
    gain_db: float = 0.0
    cell: Mapping[str, object] = field(default_factory=dict)
    gain_error_db: float = 0.0
    phase_error_deg: float = 0.0
    calibrate: bool = False
    bound: bool = False

    def __post_init__(self) -> None:
        if self.draws < 1 or self.seed < 0:
            raise ValueError(f"need draws >= 1 and seed >= 0, not {self.draws} and {self.seed}")
        if not self.methods or PERFECT in self.methods:
            raise ValueError(f"name at least one method, and none {PERFECT!r}, which is the yardstick")
        if len(self.snrs_db) == 0 or not all(math.isfinite(snr_db) for snr_db in self.snrs_db):
            raise ValueError(f"snrs_db must hold one or more finite values, not {self.snrs_db}")
        if not self.ul_snr_db > -100:
            raise ValueError(f"ul_snr_db must be above -100, or inf for no noise, not {self.ul_snr_db}")
        if not 0 <= self.block < self.channels.resource_blocks:
            raise ValueError(f"rb must be 0 to {self.channels.resource_blocks - 1}, not {self.rb}")
        if not (0 <= self.gain_error_db <= 20 and 0 <= self.phase_error_deg <= 360):
            raise ValueError("gain_error_db must be 0 to 20, and phase_error_deg 0 to 360")
        parsed = {name: Method.parse(m) if isinstance(m, str) else m for name, m in self.methods.items()}
        object.__setattr__(self, "methods", parsed)
        object.__setattr__(self, "snrs_db", tuple(float(snr_db) for snr_db in self.snrs_db))

    @property
    def block(self) -> int:
        """The downlink block, given or by default."""
        return self.channels.resource_blocks // 2 if self.rb is None else self.rb

    @property
    def names(self) -> tuple[str, ...]:
        """Everything that is scored, the yardstick last."""
        return (*self.methods, PERFECT) if self.yardstick else tuple(self.methods)

    def settings(self) -> dict[str, Any]:
        """Everything that the results depend on, as plain values."""
        plain = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        plain["rb"] = self.block
        plain["ul_snr_db"] = self.ul_snr_db if math.isfinite(self.ul_snr_db) else "inf"
        plain["channels"] = dataclasses.asdict(self.channels)
        plain["cell"] = {**self.channels.cell_fields(), **self.cell}
        plain["methods"] = {
            name: dataclasses.asdict(m) if isinstance(m, Method) else getattr(m, "__qualname__", repr(m))
            for name, m in self.methods.items()
        }
        return plain
