"""One user's uplink sounding."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Sounding:
    """The received pilots, divided by the known sequence.

    Attributes:
        samples: [pilots, antennas]. Pilots and antennas that are zero throughout count as not measured.
        pilot_spacing_hz: None is the cell's.
        first_pilot_hz: From the uplink carrier; None is `-(pilots // 2) * pilot_spacing_hz`.
        noise_variance: Per sample, in the units of `samples`; None has it estimated.
        reciprocity: The paper's eta; None is the cell's.
        gain_db: Added to the level of the samples and their noise.
    """

    samples: NDArray[np.complex64] | NDArray[np.complex128]
    _: KW_ONLY
    pilot_spacing_hz: float | None = None
    first_pilot_hz: float | None = None
    noise_variance: float | None = None
    reciprocity: float | None = None
    gain_db: float = 0.0

    def __post_init__(self) -> None:
        if self.samples.ndim != 2:
            raise ValueError(f"samples must be [pilots, antennas], not of shape {self.samples.shape}")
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
