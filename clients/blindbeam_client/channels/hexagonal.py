"""Hexagonal networks with wrap-around, drawn by Sionna's TR 38.901 models. It needs the `sionna` extra."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from blindbeam_client.channels.links import Network
from blindbeam_client.channels.site import SPEED_OF_LIGHT_M_S

SpecVersion = Literal["16.1", "19.2"]

RINGS = {1: 0, 7: 1, 19: 2}
"""Around the middle site, by the count of sites."""

WALKING_M_S, DRIVING_M_S = 3 / 3.6, 30 / 3.6
SECTORS_DEG = (30.0, 150.0, 270.0)

_CAR_LOSS_DB, _CAR_SPREAD_DB = 9.0, 5.0  # TR 38.901, 7.4.3.2
_RAYS_A_CLUSTER = 20


@dataclass(frozen=True, kw_only=True)
class Hexagons:
    """A drop of users. The defaults are those of ITU-R M.2412's Dense Urban-eMBB A, but for `sites`.

    Attributes:
        model: `uma` or `umi`.
        spec_version: Of TR 38.901's tables. ITU's scenario predates 19.2, which narrows the angular spreads.
        least_distance_m: From a user to its site, on the map.
        high_loss: The share of buildings with metallised glass. Under 6 GHz all buildings are alike.
        in_cars: Whether the users outdoors, who move at 30 km/h, lose what a car takes.
        rays_a_cluster: A sample of the model's 20. With 0 a link is its direct ray alone, and does not fade.
    """

    model: str = "uma"
    spec_version: SpecVersion = "16.1"
    sites: int = 7
    spacing_m: float = 200.0
    users_a_cell: int = 10
    least_distance_m: float = 10.0
    ul_carrier_hz: float = 3.8e9
    dl_carrier_hz: float = 4e9
    indoor: float = 0.8
    high_loss: float = 0.2
    in_cars: bool = True
    rays_a_cluster: int = 6

    def __post_init__(self) -> None:
        if self.model not in ("uma", "umi") or self.sites not in RINGS:
            raise ValueError(
                f"the model is uma or umi, with 1, 7 or 19 sites; not {self.model}, {self.sites}"
            )
        if not 4 * self.least_distance_m + 100 <= self.spacing_m <= 5000:
            raise ValueError(f"sites must be {4 * self.least_distance_m + 100:g} to 5000 m apart")
        if not (5e8 <= self.ul_carrier_hz <= 1e11 and 5e8 <= self.dl_carrier_hz <= 1e11):
            raise ValueError("TR 38.901 holds from 0.5 to 100 GHz; give the carriers in Hz")
        if self.users_a_cell < 1 or not 0 <= self.rays_a_cluster <= _RAYS_A_CLUSTER:
            raise ValueError(f"a cell needs a user, and a cluster has up to {_RAYS_A_CLUSTER} rays")

    def draw(self, seed: int = 0) -> Network:
        """Three sectors a site. Each user sees the nearest copy of every site."""
        import sionna
        from sionna.phy import config
        from sionna.sys import gen_tr38901_multicell_topology

        config.seed, rng = seed, np.random.default_rng(seed)
        users, cells, _, _, _, indoor, _, copies, *_ = gen_tr38901_multicell_topology(
            *(self.model, 1, self.users_a_cell, self.dl_carrier_hz, RINGS[self.sites]),
            isd=self.spacing_m,
            min_bs_ut_dist=self.least_distance_m,
            indoor_probability=self.indoor,
        )
        sites, copies, inside = cells[:, ::3], copies[:, ::3], indoor[0].numpy()
        glazed = rng.random(len(inside)) < self.high_loss
        links: dict[str, NDArray[Any]] = {}
        for walls, chosen in ("low", np.flatnonzero(~glazed)), ("high", np.flatnonzero(glazed)):
            if chosen.size:
                places = users[:, chosen], sites, indoor[:, chosen], copies[:, :, chosen]
                for name, values in self._links(walls, *places, rng).items():
                    links.setdefault(name, np.empty((len(inside), *values.shape[1:]), values.dtype))
                    links[name][chosen] = values
        car_db = rng.normal(_CAR_LOSS_DB, _CAR_SPREAD_DB, len(inside)) * ~inside * self.in_cars
        links["path_gain_db"] -= car_db[:, None]
        fields: dict[str, Any] = links
        return Network(
            ul_carrier_hz=self.ul_carrier_hz,
            dl_carrier_hz=self.dl_carrier_hz,
            site_position_m=sites[0].numpy(),
            cell_site=np.repeat(np.arange(self.sites), 3),
            cell_azimuth_deg=np.tile(SECTORS_DEG, self.sites),
            user_position_m=users[0].numpy(),
            indoor=inside,
            speed_m_s=np.where(inside, WALKING_M_S, DRIVING_M_S),
            notice=f"Simulated with NVIDIA Sionna {sionna.__version__} by 3GPP TR 38.901, not measured.",
            spec_version=self.spec_version,
            **fields,
        )

    def _links(
        self, walls: str, users: Any, sites: Any, indoor: Any, copies: Any, rng: np.random.Generator
    ) -> dict[str, NDArray[Any]]:
        """The arrays of a `Network` that run over users and sites. The first ray is the direct one."""
        from sionna.phy.channel import tr38901

        antenna = tr38901.PanelArray(1, 1, "single", "V", "omni", self.dl_carrier_hz)
        kind = tr38901.UMaScenario if self.model == "uma" else tr38901.UMiScenario
        scenario = kind(
            self.dl_carrier_hz, walls, antenna, antenna, "downlink", spec_version=self.spec_version
        )
        scenario.set_topology(users, sites, 0 * users, 0 * sites, 0 * users, indoor, bs_virtual_loc=copies)
        large, small = tr38901.LSPGenerator(scenario), tr38901.RaysGenerator(scenario)
        large.topology_updated_callback()
        small.topology_updated_callback()
        rays = small(lsp := large())
        sample = rng.permutation(_RAYS_A_CLUSTER)[: self.rays_a_cluster]

        def by_user(tensor: Any) -> NDArray[Any]:
            return np.asarray(tensor[0].numpy().swapaxes(0, 1), float)

        def joined(direct: Any, clusters: NDArray[Any]) -> NDArray[Any]:
            """From a value for each link, and one for each cluster or for each of its rays."""
            each = clusters[..., sample] if clusters.ndim == 4 else clusters.repeat(len(sample), axis=-1)
            first = np.broadcast_to(direct, each.shape[:2])[..., None]
            return np.concatenate([first, each.reshape(*each.shape[:2], -1)], axis=-1)

        rice = by_user(lsp.k_factor) * by_user(scenario.los)
        share = rice / (1 + rice) if len(sample) else np.ones_like(rice)
        power = joined(share, by_user(rays.powers) * (1 - share[..., None]) / max(len(sample), 1))
        flight_s = by_user(scenario.distance_3d) / SPEED_OF_LIGHT_M_S
        halves = {"power": power, "cross_polar": joined(0, 1 / by_user(rays.xpr))}
        for name in "aod", "aoa", "zod", "zoa":
            angles = joined(
                by_user(getattr(scenario, f"los_{name}")), np.degrees(by_user(getattr(rays, name)))
            )
            wrapped = (angles + 180) % 360 - 180
            halves[f"{name}_deg"] = wrapped if name[0] == "a" else abs(wrapped)
        used = power.astype(np.float16) > 0
        arrays = {name: np.where(used, values, 0).astype(np.float16) for name, values in halves.items()}
        arrays["delay_s"] = np.where(used, joined(0, by_user(rays.delays)) + flight_s[..., None], 0)
        gain_db = 10 * np.log10(by_user(lsp.sf)) - by_user(lsp.pathloss)
        return {name: values.astype(np.float32) for name, values in arrays.items()} | {
            "path_gain_db": gain_db
        }
