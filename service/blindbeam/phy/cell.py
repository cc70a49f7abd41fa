"""A cell: its array, its two bands and the rules by which its soundings are read."""

import math
from dataclasses import dataclass

SPEED_OF_LIGHT_M_S = 299_792_458.0


@dataclass(frozen=True, kw_only=True)
class Cell:
    """An FDD cell with a uniform linear array.

    Attributes:
        element_spacing_m: None is half the uplink wavelength.
        min_delay_s: Start of the delay window; None is an eighth of the window before zero.
        reciprocity: The paper's eta, 0 to 1; None is unknown.
        max_age_s: Older estimates are not served; None keeps them.
        ul_calibration: Per antenna, the factor that corrects a received sample.
        dl_calibration: Per antenna, the factor that corrects a transmitted sample.
    """

    antennas: int = 32
    ul_carrier_hz: float = 7.25e9
    dl_carrier_hz: float = 7.75e9
    element_spacing_m: float | None = None
    resource_blocks: int = 51
    rb_spacing_hz: float = 360e3
    pilot_spacing_hz: float = 360e3
    min_delay_s: float | None = None
    reciprocity: float | None = None
    max_paths: int = 16
    false_alarm_rate: float = 0.01
    max_age_s: float | None = None
    ul_calibration: tuple[complex, ...] | None = None
    dl_calibration: tuple[complex, ...] | None = None

    def __post_init__(self) -> None:
        for name in (
            "antennas",
            "ul_carrier_hz",
            "dl_carrier_hz",
            "element_spacing_m",
            "resource_blocks",
            "rb_spacing_hz",
            "pilot_spacing_hz",
            "max_paths",
        ):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {value}")
        if not 0 < self.false_alarm_rate < 1:
            raise ValueError(f"false_alarm_rate must lie between 0 and 1, not {self.false_alarm_rate}")
        if self.reciprocity is not None and not 0 <= self.reciprocity <= 1:
            raise ValueError(f"reciprocity must be 0 to 1, not {self.reciprocity}")
        if self.block_frequency_hz(0) <= 0:
            raise ValueError(
                "the downlink band reaches below 0 Hz: give dl_carrier_hz and rb_spacing_hz in Hz"
            )
        for name in ("ul_calibration", "dl_calibration"):
            factors = getattr(self, name)
            if factors is None:
                continue
            if len(factors) != self.antennas:
                raise ValueError(f"{name} has {len(factors)} factors; send one per antenna, {self.antennas}")
            if not all(1e-6 <= math.hypot(factor.real, factor.imag) <= 1e6 for factor in factors):
                raise ValueError(f"every factor of {name} must have a magnitude from 1e-6 to 1e6")

    @property
    def spacing_m(self) -> float:
        """The distance between elements, given or by default."""
        if self.element_spacing_m is not None:
            return self.element_spacing_m
        return SPEED_OF_LIGHT_M_S / self.ul_carrier_hz / 2

    def window_start_s(self, pilot_spacing_hz: float) -> float:
        """The least delay that a sounding with this pilot spacing can report."""
        return self.min_delay_s if self.min_delay_s is not None else -1 / (8 * pilot_spacing_hz)

    def block_frequency_hz(self, rb: float) -> float:
        """The centre of a downlink resource block; a fraction lies between blocks."""
        return self.dl_carrier_hz + (rb - (self.resource_blocks - 1) / 2) * self.rb_spacing_hz
