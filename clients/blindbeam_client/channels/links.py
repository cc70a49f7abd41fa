"""A network: sites, their cells, users, and the rays between every user and every site.

The rays are those of isotropic antennas. A `Radio` turns them into what the ports of a cell see.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from blindbeam_client.arrays import Complex, Integers, Real
from blindbeam_client.channels.radio import Radio
from blindbeam_client.channels.rays import RayFile, moving_rays
from blindbeam_client.channels.site import Site, antennas_by_user
from blindbeam_client.channels.truth import Rays

_Reals: TypeAlias = NDArray[np.floating[Any]]

# The vertical and horizontal field (rows) of each polarisation of a panel that has one, or two.
_SLANTS = {1: np.array([[1.0], [0.0]]), 2: np.array([[1.0, 1.0], [1.0, -1.0]]) / math.sqrt(2)}


@dataclass(frozen=True, kw_only=True, eq=False)
class Network:
    """Cells that share their bands, and users who hear them all. See docs/channel-files.md.

    Azimuths run from the x axis towards the y axis, and zenith angles down from the z axis.

    Attributes:
        site_position_m: [sites, 3].
        cell_site: [cells], the site of each cell, from 0.
        cell_azimuth_deg: [cells], where each cell faces.
        user_position_m: [users, 3].
        indoor: [users], like `speed_m_s`.
        path_gain_db: [users, sites], with shadowing and the loss into a building or a car.
        power: [users, sites, rays], like the rest. Each ray's power over the path gain; 0 is no ray.
        aod_deg: The azimuth in which a ray leaves the site; `zod_deg` is its zenith angle.
        aoa_deg: The azimuth in which the user sees it; `zoa_deg` is its zenith angle.
        cross_polar: A ray's power in the other polarisation over that in its own. Its phases are then
            drawn for each band, unless this is 0, which marks a line of sight.
        jones: [users, sites, rays, 2, 2], in place of `cross_polar`: the vertical and horizontal field at
            the user (rows) for each at the site, in both bands. Its scale does not count.
        radio: The equipment of every cell.
        spec_version: That of the TR 38.901 tables from which the rays were drawn, if the file states it.
        left_out: How many users of the file had no ray, and are not here.
    """

    ul_carrier_hz: float
    dl_carrier_hz: float
    site_position_m: _Reals
    cell_site: Integers
    cell_azimuth_deg: _Reals
    user_position_m: _Reals
    indoor: NDArray[np.bool_]
    speed_m_s: _Reals
    path_gain_db: _Reals
    power: _Reals
    delay_s: _Reals
    aod_deg: _Reals
    zod_deg: _Reals
    aoa_deg: _Reals
    zoa_deg: _Reals
    cross_polar: _Reals | None = None
    jones: NDArray[np.complexfloating[Any, Any]] | None = None
    radio: Radio = dataclasses.field(default_factory=Radio)
    notice: str | None = None
    spec_version: str | None = None
    left_out: int = 0

    @property
    def sites(self) -> int:
        return len(self.site_position_m)

    @property
    def cells(self) -> int:
        return len(self.cell_site)

    @property
    def users(self) -> int:
        return len(self.user_position_m)

    @property
    def site(self) -> Site:
        """The ports and the bands of every cell."""
        return self.radio.site(self.ul_carrier_hz, self.dl_carrier_hz)

    def with_radio(self, **changes: Any) -> Self:
        """This network with some fields of its `Radio` changed. One given as None stays."""
        given = {name: value for name, value in changes.items() if value is not None}
        return dataclasses.replace(self, radio=dataclasses.replace(self.radio, **given))

    @functools.cached_property
    def coupling(self) -> Real:
        """The share of one port's power that reaches a user in both polarisations, [users, cells]."""
        gains = np.empty((self.users, self.cells))
        for cell, site in enumerate(self.cell_site):
            azimuth_deg = self.aod_deg[:, site].astype(float) - self.cell_azimuth_deg[cell]
            field = self.radio.port_field(azimuth_deg, self.zod_deg[:, site].astype(float))
            gains[:, cell] = np.sum(self.power[:, site] * field**2, axis=-1)
        return np.asarray(gains * 10 ** (self.path_gain_db[:, self.cell_site].astype(float) / 10))

    @property
    def snr(self) -> Real:
        """What a user gets from a cell's full power on one port, over the noise, [users, cells]."""
        return self.coupling * self._power_over_noise

    def sinr_db(self, *, noise: bool = True) -> Real:
        """Each user's wideband SINR with every cell at full power on one port, [users]."""
        ranked = np.sort(self.snr, axis=1)
        with np.errstate(divide="ignore"):
            return np.asarray(10 * np.log10(ranked[:, -1] / (ranked[:, :-1].sum(axis=1) + noise)))

    def rays(self, users: ArrayLike, cells: ArrayLike, *, user_antennas: Any = 2, seed: int = 0) -> Rays:
        """The links from `cells[k]` to `users[k]`, in their cells' frames. The two are broadcast.

        A user receives `h @ w` in noise of power 1 at each antenna, where a `w` of norm 1 is the cell's full
        power. A user's antennas are vertical and horizontal in turn, so two collect `snr` from a port. The
        uplink has the same scale.

        Args:
            user_antennas: 1, 2 or 4, or several of those, which the network's users get in turn.
            seed: Draws headings and phases. A link is the same whichever others are asked for with it.
        """
        users, cells = (np.ravel(index) for index in np.broadcast_arrays(users, cells))
        heading = np.random.default_rng(seed).uniform(0, 2 * np.pi, self.users)
        return moving_rays(
            self.links(users, cells, seed),
            self.site,
            np.arange(len(users)),
            antennas_by_user(user_antennas, self.users)[users],
            self.speed_m_s[users, None].astype(float),
            heading[users, None],
            level=self._power_over_noise**-0.5,
        )

    def links(self, users: Integers, cells: Integers, seed: int = 0) -> RayFile:
        """The links from `cells[k]` to `users[k]` as the users of one base station, with their path gains."""
        at = users, self.cell_site[cells]
        azimuth_deg = self.aod_deg[at].astype(float) - self.cell_azimuth_deg[cells, None]
        zenith_deg = self.zod_deg[at].astype(float)
        amplitude = np.sqrt(self.power[at] * 10 ** (self.path_gain_db[at].astype(float)[:, None] / 10))
        jones = np.stack([self._jones(user, site, seed) for user, site in zip(*at, strict=True)], axis=1)
        gain_ul, gain_dl = (
            (amplitude * self.radio.port_field(azimuth_deg, zenith_deg, ratio))[..., None, None]
            * (band @ _SLANTS[self.site.panel.polarizations])
            for band, ratio in zip(jones, (self.ul_carrier_hz / self.dl_carrier_hz, 1.0), strict=True)
        )
        departure = directions(np.radians(zenith_deg), np.radians(azimuth_deg))
        return RayFile(
            ul_carrier_hz=self.ul_carrier_hz,
            dl_carrier_hz=self.dl_carrier_hz,
            delay_s=self.delay_s[at],
            horizontal=-departure[..., 1],
            vertical=-departure[..., 2],
            arrival=directions(
                np.radians(self.zoa_deg[at], dtype=float), np.radians(self.aoa_deg[at], dtype=float)
            ),
            gain_ul=gain_ul,
            gain_dl=gain_dl,
            notice=self.notice,
            spec_version=self.spec_version,
        )

    @property
    def _power_over_noise(self) -> float:
        return float(10 ** ((self.radio.power_dbm - self.radio.noise_dbm) / 10))

    def _jones(self, user: int, site: int, seed: int) -> Complex:
        """A link's polarisation matrices in both bands, [2, rays, 2, 2], which lose no power."""
        if self.jones is not None:
            matrices = np.stack([self.jones[user, site].astype(np.complex128)] * 2)
        else:
            assert self.cross_polar is not None
            leak = np.sqrt(self.cross_polar[user, site].astype(float))[:, None, None]
            turns = np.random.default_rng([seed, 1 + user, 1 + site]).random((2, len(leak), 2, 2))
            scattered = np.where(np.eye(2), 1, leak) * np.exp(2j * np.pi * turns)
            matrices = np.where(leak > 0, scattered, np.diag([1, -1]))  # TR 38.901, 7.5-28 and 7.5-29
        norms = np.linalg.norm(matrices, axis=(-2, -1), keepdims=True)
        return np.asarray(math.sqrt(2) * matrices / np.where(norms > 0, norms, 1))


def directions(zenith: Real, azimuth: Real) -> Real:
    """The unit vectors [..., 3] of angles in radians."""
    return np.stack([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], -1)
