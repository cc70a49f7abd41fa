"""Networks in a scene of Sionna RT, with a site on each of several roofs. It needs the `sionna` extra."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blindbeam_client.arrays import Real
from blindbeam_client.channels.converters import thinned
from blindbeam_client.channels.hexagonal import SECTORS_DEG, WALKING_M_S
from blindbeam_client.channels.links import Network
from blindbeam_client.channels.network import checked_network
from blindbeam_client.channels.variables import as_variables

CITIES = ("munich", "etoile", "florence")
"""Sionna's scenes on level ground. They derive from OpenStreetMap."""

CITY_NOTICE = (
    "Simulated with NVIDIA Sionna RT in its {city} scene, not measured. "
    "The scene derives from OpenStreetMap: © OpenStreetMap contributors, ODbL."
)
MAST_M, USER_HEIGHT_M = 5.0, 1.5

_ROOF_SEARCH = np.add.outer(np.linspace(-1, 1, 15), 1j * np.linspace(-1, 1, 15)).ravel()
_TRIES_A_USER = 50
_SAMPLES = 100_000  # of rays from each site


def network_from_sionna(
    scene: Any,
    paths: Any,
    *,
    ul_carrier_hz: float,
    dl_carrier_hz: float,
    sectors_deg: Sequence[float] = SECTORS_DEG,
    speed_m_s: float = WALKING_M_S,
    max_rays: int = 128,
    notice: str | None = None,
) -> Network:
    """Convert Sionna RT's `Paths`. Each transmitter is a site with these sectors, and each receiver a user.

    Trace with one isotropic `VH` element at both ends, and turn no device: the network's `Radio` adds the
    antennas. Both bands get the gains of the frequency that was traced.
    """
    real, imag = (np.asarray(part) for part in paths.a)
    devices = [list(scene.transmitters.values()), list(scene.receivers.values())]
    turned = any(np.asarray(device.orientation).any() for group in devices for device in group)
    if real.shape[1::2] != (2, 2) or paths.tx_array.array_size * paths.rx_array.array_size > 1 or turned:
        raise ValueError("trace with one element of pattern iso and polarization VH, and no orientation")
    if real.shape[-1] == 0:
        raise ValueError("Sionna found no path to any receiver")

    def by_link(tensor: Any) -> Real:
        array = np.asarray(tensor, float)
        return array if array.ndim == 3 else array[:, 0, :, 0]

    delays_s = by_link(paths.tau)  # A missing path has the delay -1.
    jones = (real + 1j * imag).transpose(0, 2, 4, 1, 3) * (delays_s >= 0)[..., None, None]
    powers = np.sum(abs(jones.astype(np.complex128)) ** 2, axis=(3, 4)) / 2
    totals, powers = powers.sum(axis=2).clip(1e-40), np.apply_along_axis(thinned, 2, powers, max_rays)
    order = np.argsort(-powers, axis=2, kind="stable")[..., :max_rays]
    used = np.take_along_axis(powers, order, axis=2) > 0

    def kept(array: NDArray[Any]) -> NDArray[Any]:
        return np.where(used, np.take_along_axis(array, order, axis=2), 0).astype(np.float32)

    jones = np.take_along_axis(jones, order[..., None, None], axis=2) / np.sqrt(totals)[..., None, None, None]
    angles = {"aod": paths.phi_t, "zod": paths.theta_t, "aoa": paths.phi_r, "zoa": paths.theta_r}
    sites, users = (np.array([np.ravel(device.position) for device in group]) for group in devices)
    values = {f"{name}_deg": kept(np.degrees(by_link(radians))) for name, radians in angles.items()} | {
        "ul_carrier_hz": ul_carrier_hz,
        "dl_carrier_hz": dl_carrier_hz,
        "site_position_m": sites,
        "cell_site": np.repeat(np.arange(len(sites)), len(sectors_deg)),
        "cell_azimuth_deg": np.tile(sectors_deg, len(sites)),
        "user_position_m": users,
        "indoor": np.zeros(len(users), bool),
        "speed_m_s": np.full(len(users), speed_m_s),
        "path_gain_db": 10 * np.log10(totals),
        "power": kept(powers / totals[..., None]),
        "delay_s": kept(delays_s),
        "jones": (jones * used[..., None, None]).astype(np.complex64),
        "notice": notice,
    }
    return checked_network(as_variables(values))


def open_scene(name: str, carrier_hz: float) -> Any:
    """One of `CITIES` or a Mitsuba file, with walls that scatter."""
    import sionna.rt as rt

    scene = rt.load_scene(getattr(rt.scene, name) if name in CITIES else name)
    scene.frequency = carrier_hz
    for material in scene.radio_materials.values():
        material.scattering_coefficient, material.xpd_coefficient = 0.3, 0.2
    return scene


def heights_m(scene: Any, places: NDArray[Any]) -> Real:
    """How high the ground or a roof is at each x + jy; minus infinity off the map."""
    import mitsuba as mi

    above = mi.Point3f(places.real.copy(), places.imag.copy(), np.full(len(places), 1000.0))
    return np.asarray(1000.0 - scene.mi_scene.ray_intersect(mi.Ray3f(above, mi.Vector3f(0, 0, -1))).t.numpy())


def trace(scene: Any, samples: int) -> Any:
    """The `Paths` of up to three bounces, with scattering and diffraction."""
    import sionna.rt as rt

    effects = {"diffuse_reflection": True, "diffraction": True, "refraction": False}
    return rt.PathSolver()(scene, max_depth=3, samples_per_src=samples, **effects)


def trace_network(
    name: str,
    *,
    sites: int,
    spacing_m: float,
    users_a_cell: int,
    ul_carrier_hz: float,
    dl_carrier_hz: float,
    seed: int = 0,
) -> Network:
    """Sites on high roofs near a hexagonal grid around the scene's origin, and users in the streets."""
    import sionna.rt as rt

    scene, rng = open_scene(name, dl_carrier_hz), np.random.default_rng(seed)
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="VH")
    steps = np.arange(-sites, sites + 1)
    grid = np.add.outer(steps, steps * np.exp(1j * np.pi / 3)).ravel()
    centres = spacing_m * grid[np.lexsort((np.angle(grid), abs(grid).round(6)))[:sites]]
    for index, centre in enumerate(centres):
        heights = heights_m(scene, near := centre + spacing_m / 6 * _ROOF_SEARCH)
        if not np.isfinite(roof_m := np.quantile(heights, 0.95, method="higher")):
            raise ValueError(f"site {index} is off the map; take fewer sites, or a smaller spacing")
        roof = near[np.argmax(heights == roof_m)]
        scene.add(rt.Transmitter(f"site{index}", np.array([roof.real, roof.imag, roof_m + MAST_M]).tolist()))
    users = 3 * sites * users_a_cell
    radii, turns = rng.random((2, _TRIES_A_USER * users))
    places = rng.choice(centres, len(radii)) + spacing_m * np.sqrt(radii / 3) * np.exp(2j * np.pi * turns)
    streets = places[abs(heights_m(scene, places)) < 0.5][:users].tolist()
    if not streets:
        raise ValueError(f"{name} has no open ground at the height 0 near its origin")
    for index, place in enumerate(streets):
        scene.add(rt.Receiver(f"ue{index}", [place.real, place.imag, USER_HEIGHT_M]))
    notice = CITY_NOTICE.format(city=name) if name in CITIES else None
    return network_from_sionna(
        scene, trace(scene, _SAMPLES), ul_carrier_hz=ul_carrier_hz, dl_carrier_hz=dl_carrier_hz, notice=notice
    )
