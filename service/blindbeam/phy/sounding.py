"""One user's uplink sounding."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import NDArray

MAX_PORTS = 4


@dataclass(frozen=True, eq=False)
class Sounding:
    """The received pilots, divided by the known sequence.

    Attributes:
        samples: [pilots, antennas] or, for up to four of the user's ports, [pilots, ports, antennas]. Pilots,
            ports and antennas that are zero throughout count as not measured.
        pilot_spacing_hz: None is the cell's.
        first_pilot_hz: From the uplink carrier; None is `-(pilots // 2) * pilot_spacing_hz`.
        noise_variance: Per sample, in the units of `samples`; None has it estimated.
        reciprocity: The paper's eta; None is the cell's.
        gain_db: Added to the level of the samples and their noise.
        receive_antennas: How many antennas the user listens on, 1, 2 or 4; None is the ports sounded.
    """

    samples: NDArray[np.complex64] | NDArray[np.complex128]
    _: KW_ONLY
    pilot_spacing_hz: float | None = None
    first_pilot_hz: float | None = None
    noise_variance: float | None = None
    reciprocity: float | None = None
    gain_db: float = 0.0
    receive_antennas: int | None = None

    def __post_init__(self) -> None:
        if self.samples.ndim not in (2, 3):
            raise ValueError(
                "samples must be [pilots, antennas] or [pilots, ports, antennas], "
                f"not of shape {self.samples.shape}"
            )
        if not 1 <= self.ports <= MAX_PORTS:
            raise ValueError(f"the sounding has {self.ports} ports; send 1 to {MAX_PORTS}")
        if self.receive_antennas not in (None, 1, 2, 4):
            raise ValueError(f"receive_antennas must be 1, 2 or 4, not {self.receive_antennas}")
        if (self.receive_antennas or self.ports) < self.ports:
            raise ValueError(
                f"receive_antennas is {self.receive_antennas}, but {self.ports} ports were sounded; "
                "leave it out, or send only the ports that the user listens on"
            )
        if self.pilot_spacing_hz is not None and not 0 < self.pilot_spacing_hz < math.inf:
            raise ValueError(f"pilot_spacing_hz must be positive and finite, not {self.pilot_spacing_hz}")
        if self.first_pilot_hz is not None and not math.isfinite(self.first_pilot_hz):
            raise ValueError(f"first_pilot_hz must be finite, not {self.first_pilot_hz}")
        if self.noise_variance is not None and not 0 <= self.noise_variance < math.inf:
            raise ValueError(f"noise_variance must be finite and not negative, not {self.noise_variance}")
        if self.reciprocity is not None and not 0 <= self.reciprocity <= 1:
            raise ValueError(f"reciprocity must be 0 to 1, not {self.reciprocity}")
        if not abs(self.gain_db) <= 400:
            raise ValueError(f"gain_db must be -400 to 400, not {self.gain_db}")

    @property
    def ports(self) -> int:
        """How many of the user's ports were sounded."""
        return self.samples.shape[1] if self.samples.ndim == 3 else 1
