"""The paper's multipath model (its section II-A), in the plain `h @ w` convention."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from blindbeam_client.arrays import Complex
from blindbeam_client.channels.site import (
    BANDS,
    SPEED_OF_LIGHT_M_S,
    Panel,
    Site,
    antennas_by_user,
    panel_spacings_m,
)
from blindbeam_client.channels.truth import Rays, keep_antennas

_ELEVATION_SINE = 0.3  # on a panel, paths lie within about 17 degrees of the horizon


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A cell and the law of its users' paths. The defaults are the `paper` scenario.

    Attributes:
        dl_paths: How many of the paths exist downlink; None is all.
        element_spacing_m: None is half the uplink wavelength or, with `array`, half the downlink's.
        max_delay_s: Delays are uniform from 0 to this; None is the whole window, `1 / pilot_spacing_hz`.
        centre_sine: Each user has a centre, uniform within this of broadside.
        sine_spread: The sines of a user's paths are uniform within this of its centre.
        rician_factor: The paper's kappa.
        eta2_min: Each path's squared correlation between uplink and downlink gain is uniform from this
            to `eta2_max`.
        normalise: `exact` scales each user's path powers to a sum of 1 / N; `mean` leaves them to fade
            about that sum.
        speed_m_s: Each path's Doppler shift is that of this speed along a uniformly drawn direction.
        array: Columns, rows and polarisations, such as `8x2x2`, in place of one row of `antennas`. Each
            pair of a user's antenna and a polarisation then has gains of its own, on the same paths.
        order: How its antennas are listed, as in a cell's `array.order`.
        row_spacing_m: None is 0.8 downlink wavelengths.
        user_antennas: 1, 2 or 4, or several of those, which users get in turn.
    """

    antennas: int = 32
    users: int = 16
    paths: int = 4
    dl_paths: int | None = None
    pilots: int = 128
    pilot_spacing_hz: float = 400e3
    ul_carrier_hz: float = 7.25e9
    dl_carrier_hz: float = 7.75e9
    element_spacing_m: float | None = None
    resource_blocks: int = 51
    rb_spacing_hz: float = 360e3
    max_delay_s: float | None = None
    centre_sine: float = 0.8
    sine_spread: float = 0.1
    rician_factor: float = 0.0
    eta2_min: float = 1.0
    eta2_max: float = 1.0
    normalise: Literal["exact", "mean"] = "exact"
    speed_m_s: float = 0.0
    array: str | None = None
    order: str | None = None
    row_spacing_m: float | None = None
    user_antennas: int | Sequence[int] = 1

    def __post_init__(self) -> None:
        if self.array is not None:
            antennas = Panel.parse(self.array, self.order).antennas
            if self.antennas not in (Scenario.antennas, antennas):
                raise ValueError(f"an array of {self.array} has {antennas} antennas, not {self.antennas}")
            object.__setattr__(self, "antennas", antennas)
        for name in ("antennas", "users", "paths", "element_spacing_m", *BANDS):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {value}")
        for name in ("max_delay_s", "centre_sine", "sine_spread", "rician_factor", "speed_m_s"):
            value = getattr(self, name)
            if value is not None and not 0 <= value < math.inf:
                raise ValueError(f"{name} must be finite and not negative, not {value}")
        if self.dl_paths is not None and not 1 <= self.dl_paths <= self.paths:
            raise ValueError(f"dl_paths must be 1 to paths ({self.paths}), not {self.dl_paths}")
        if self.centre_sine + self.sine_spread > 1 + 1e-12:
            raise ValueError(f"centre_sine + sine_spread exceeds 1: {self.centre_sine} + {self.sine_spread}")
        if not 0 <= self.eta2_min <= self.eta2_max <= 1:
            raise ValueError(f"need 0 <= eta2_min <= eta2_max <= 1, not {self.eta2_min} and {self.eta2_max}")
        if self.normalise not in ("exact", "mean"):
            raise ValueError(f"normalise must be 'exact' or 'mean', not {self.normalise!r}")
        _ = self.site, self.most_user_antennas  # each refuses what does not fit

    @property
    def site(self) -> Site:
        """The array and the bands."""
        carrier_hz = self.ul_carrier_hz if self.array is None else self.dl_carrier_hz
        _, usual_rows_m = panel_spacings_m(self.dl_carrier_hz)
        return Site(
            panel=Panel.parse(self.array or str(self.antennas), self.order),
            element_spacing_m=self.element_spacing_m or SPEED_OF_LIGHT_M_S / carrier_hz / 2,
            row_spacing_m=usual_rows_m if self.row_spacing_m is None else self.row_spacing_m,
            **{name: getattr(self, name) for name in BANDS},
        )

    @property
    def most_user_antennas(self) -> int:
        """The antennas of the user who has the most."""
        return int(antennas_by_user(self.user_antennas, self.users).max())

    @property
    def reciprocity(self) -> float:
        """What the base station is told of eta: its root mean square."""
        return math.sqrt((self.eta2_min + self.eta2_max) / 2)

    def cell_fields(self) -> dict[str, Any]:
        """The body of `PUT /cells/{cell_id}` for this scenario."""
        window_s = 1 / self.pilot_spacing_hz
        slack_s = max(0.0, window_s - (window_s if self.max_delay_s is None else self.max_delay_s))
        return self.site.cell_fields() | {"min_delay_s": 0.0 - slack_s / 2, "reciprocity": self.reciprocity}

    def draw(self, rng: np.random.Generator) -> "Multipath":
        """Draw every user's paths. Scenarios of one size use the generator alike, so their draws pair up."""
        shape = (self.users, self.paths)
        max_delay_s = 1 / self.pilot_spacing_hz if self.max_delay_s is None else self.max_delay_s
        delays_s = max_delay_s * rng.random(shape)
        centres = self.centre_sine * rng.uniform(-1, 1, (self.users, 1))
        sines = centres + self.sine_spread * rng.uniform(-1, 1, shape)

        site, user_antennas = self.site, antennas_by_user(self.user_antennas, self.users)
        pairs = (*shape, int(user_antennas.max()), site.panel.polarizations)
        path_power = 1 / (self.antennas * self.paths)
        kappa = self.rician_factor
        ul_gains = math.sqrt(path_power / (kappa + 1)) * (math.sqrt(kappa) + complex_normal(rng, pairs))
        if self.normalise == "exact":
            powers = np.mean(np.abs(ul_gains) ** 2, axis=(2, 3), keepdims=True)
            ul_gains /= np.sqrt(self.antennas * powers.sum(axis=1, keepdims=True))

        eta2 = rng.uniform(self.eta2_min, self.eta2_max, shape)[..., None, None]
        dl_gains = np.sqrt(eta2) * ul_gains + np.sqrt((1 - eta2) * path_power) * complex_normal(rng, pairs)
        dl_gains[:, self.dl_paths or self.paths :] = 0
        closing_m_s = self.speed_m_s * np.cos(rng.uniform(0, 2 * np.pi, shape))
        tilts = rng.uniform(-_ELEVATION_SINE, _ELEVATION_SINE, shape) if site.panel.rows > 1 else 0.0
        rays = Rays(
            site=site,
            delays_s=delays_s,
            horizontal=sines,
            vertical=tilts * np.sqrt(np.maximum(1 - sines**2, 0)),
            closing_m_s=closing_m_s,
            ul_gains=keep_antennas(ul_gains, user_antennas),
            dl_gains=keep_antennas(dl_gains, user_antennas),
            user_antennas=user_antennas,
            reference_hz=self.ul_carrier_hz,
        )
        return Multipath(rays)


SCENARIOS: Mapping[str, Scenario] = {
    "paper": Scenario(),
    "scattered": Scenario(centre_sine=0.0, sine_spread=0.866),
}


@dataclass(frozen=True, eq=False)
class Multipath:
    """One draw of every user's paths, as its first antenna sees them. `rays` has all its antennas."""

    rays: Rays

    def uplink(self, pilots: slice = slice(None), *, time_s: float = 0.0) -> Complex:
        """The noise-free channels at these pilots, [K, M, N]."""
        return self.rays.uplink(pilots, time_s=time_s)[:, :, 0]

    def downlink(self, blocks: Sequence[int] | slice = slice(None), *, time_s: float = 0.0) -> Complex:
        """The channels at the centres of these blocks, [K, F, N]."""
        return self.rays.downlink(blocks, time_s=time_s)[:, :, 0]


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Complex:
    """Circular Gaussian samples of unit variance."""
    return (math.sqrt(0.5) * rng.standard_normal((*shape, 2))).view(np.complex128)[..., 0]


def add_noise(channels: Complex, snr_db: float, rng: np.random.Generator) -> Complex:
    """Soundings [..., M, N] of channels whose mean power is 1 / N, at this SNR per sample; inf adds none."""
    variance = 10 ** (-snr_db / 10) / channels.shape[-1]
    return channels + math.sqrt(variance) * complex_normal(rng, channels.shape)
