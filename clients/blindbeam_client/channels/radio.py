"""What every cell of a network is equipped with: its panel of stacked elements, its power and its band."""

import math
from dataclasses import dataclass

import numpy as np

from blindbeam_client.arrays import Real
from blindbeam_client.channels.site import Panel, Site, panel_spacings_m

_THERMAL_DBM_PER_HZ = -174.0
# The element of TR 38.901, table 7.3-1.
_ELEMENT_DBI, _BEAMWIDTH_DEG, _FLOOR_DB = 8.0, 65.0, 30.0
_LIMITS = {
    "stack": (1, 64),
    "stack_spacing": (0.1, 10),
    "tilt_deg": (-90, 90),
    "power_dbm": (-50, 100),
    "noise_figure_db": (0, 100),
    "resource_blocks": (1, 275),
    "rb_spacing_hz": (1e3, 1e8),
    "pilots": (1, 4096),
    "pilot_spacing_hz": (1e3, 1e8),
}


@dataclass(frozen=True, kw_only=True)
class Radio:
    """A cell's equipment. The defaults suit ITU-R M.2412's Dense Urban-eMBB A, with 10 MHz at 15 kHz.

    Attributes:
        array: The ports, as columns, rows and polarisations. Two are slanted by 45 degrees; one is vertical.
        stack: How many elements above each other make one port.
        stack_spacing: The distance between those, in downlink wavelengths. Rows lie a whole stack apart.
        tilt_deg: How far below the horizon a stack is steered.
        power_dbm: What a cell transmits over all its ports and resource blocks.
        noise_figure_db: That of a user's receiver.
    """

    array: str = "8x2x2"
    stack: int = 4
    stack_spacing: float = 0.8
    tilt_deg: float = 14.0
    power_dbm: float = 41.0
    noise_figure_db: float = 7.0
    resource_blocks: int = 51
    rb_spacing_hz: float = 180e3
    pilots: int = 96
    pilot_spacing_hz: float = 90e3

    def __post_init__(self) -> None:
        Panel.parse(self.array)
        for name, (low, high) in _LIMITS.items():
            value = getattr(self, name)
            if not low <= value <= high:
                raise ValueError(f"{name} must be {low:g} to {high:g}, not {value:g}")
            if isinstance(getattr(Radio, name), int):
                if value % 1:
                    raise ValueError(f"{name} must be a whole number, not {value:g}")
                object.__setattr__(self, name, int(value))

    @property
    def noise_dbm(self) -> float:
        """The noise at one antenna of a user, over all resource blocks."""
        bandwidth_hz = self.resource_blocks * self.rb_spacing_hz
        return _THERMAL_DBM_PER_HZ + 10 * math.log10(bandwidth_hz) + self.noise_figure_db

    def site(self, ul_carrier_hz: float, dl_carrier_hz: float) -> Site:
        """The ports and the bands, with columns half a downlink wavelength apart."""
        half_wavelength_m, _ = panel_spacings_m(dl_carrier_hz)
        return Site(
            panel=Panel.parse(self.array),
            element_spacing_m=half_wavelength_m,
            row_spacing_m=2 * half_wavelength_m * self.stack_spacing * self.stack,
            ul_carrier_hz=ul_carrier_hz,
            dl_carrier_hz=dl_carrier_hz,
            pilots=self.pilots,
            pilot_spacing_hz=self.pilot_spacing_hz,
            resource_blocks=self.resource_blocks,
            rb_spacing_hz=self.rb_spacing_hz,
        )

    def port_field(self, azimuth_deg: Real, zenith_deg: Real, relative_frequency: float = 1.0) -> Real:
        """A port's amplitude gain: the element's pattern times the stack's, which delay lines steer.

        Args:
            azimuth_deg: From the cell's boresight.
            relative_frequency: The frequency over the downlink carrier.
        """
        off_deg = np.hypot((azimuth_deg + 180) % 360 - 180, zenith_deg - 90)
        element_db = _ELEMENT_DBI - np.minimum(12 * (off_deg / _BEAMWIDTH_DEG) ** 2, _FLOOR_DB)
        above_beam = np.cos(np.radians(zenith_deg)) + math.sin(math.radians(self.tilt_deg))
        step = 2 * np.pi * self.stack_spacing * relative_frequency * above_beam
        stack = sum(np.cos((element - (self.stack - 1) / 2) * step) for element in range(self.stack))
        return np.asarray(10 ** (element_db / 20) * stack / math.sqrt(self.stack))
