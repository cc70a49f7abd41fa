"""Ray files from other tools' paths. Neither tool is imported: only the arrays that it made are read.

Each converter takes the signs with which a panel built from the rays is that tool's own, antenna by antenna.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from blindbeam_client.arrays import Complex, Real
from blindbeam_client.channels import variables as files
from blindbeam_client.channels.rays import RayFile, checked_rays

_MAX_RAYS = 400


def from_sionna(
    scene: Any,
    paths: Any,
    *,
    ul_carrier_hz: float,
    dl_carrier_hz: float,
    transmitter: int = 0,
    max_rays: int = _MAX_RAYS,
    notice: str | None = None,
) -> RayFile:
    """Convert Sionna RT's `Paths` from one transmitter, the base station, to every receiver.

    Of each array only the first element is read, in all its polarisations, so tracing with arrays of one
    element is enough. Both bands get the gains of the frequency that was traced.

    Args:
        scene: The scene as it was traced, which knows where the transmitter faces.
        max_rays: A user with more keeps the strongest half of this many, and a sample of the others.
    """
    stations = list(scene.transmitters.values())
    if not 0 <= transmitter < len(stations):
        raise ValueError(f"transmitter must be 0 to {len(stations) - 1}, not {transmitter}")
    real, imag = (np.asarray(part) for part in paths.a)
    if real.shape[-1] == 0:
        raise ValueError("Sionna found no path to any receiver")
    # Antennas are listed by polarisation first, so a step of one array's size stays on the first element.
    first = np.s_[:, :: paths.rx_array.array_size, transmitter, :: paths.tx_array.array_size]
    gains = np.moveaxis(real[first] + 1j * imag[first], -1, 1)

    def per_ray(tensor: ArrayLike) -> Real:
        array = np.asarray(tensor, dtype=float)
        return array[:, transmitter] if array.ndim == 3 else array[:, 0, transmitter, 0]

    delays_s = per_ray(paths.tau)
    departure = _directions(per_ray(paths.theta_t), per_ray(paths.phi_t))
    turn = Rotation.from_euler("ZYX", np.asarray(stations[transmitter].orientation, dtype=float).ravel())
    local = departure @ turn.as_matrix()
    return _ray_file(
        gains * (delays_s >= 0)[..., None, None],  # a path that a receiver lacks has the delay -1
        delay_s=delays_s,
        horizontal=-local[..., 1],
        vertical=local[..., 2],  # Sionna counts rows from the top
        arrival=_directions(per_ray(paths.theta_r), per_ray(paths.phi_r)),
        max_rays=max_rays,
        about={"ul_carrier_hz": ul_carrier_hz, "dl_carrier_hz": dl_carrier_hz, "notice": notice},
    )


def from_deepmimo(
    dataset: Any,
    *,
    traced_hz: float,
    ul_carrier_hz: float,
    dl_carrier_hz: float,
    rotation_deg: Sequence[float] = (0.0, 0.0, 0.0),
    max_rays: int = _MAX_RAYS,
    notice: str | None = None,
) -> RayFile:
    """Convert the paths of a DeepMIMO 4 dataset of one base station. It has one port and one polarisation.

    Args:
        dataset: The dataset, or any mapping with its `power`, `phase`, `delay`, `aod_az`, `aod_el`, `aoa_az`
            and `aoa_el`, each [users, paths].
        traced_hz: The scenario's frequency, `dataset.rt_params.frequency`, at which its phases hold.
        rotation_deg: The array's rotation about x, y and z, as in DeepMIMO's `bs_antenna.rotation`.
        max_rays: As in `from_sionna`.
    """
    names = ("power", "phase", "delay", "aod_el", "aod_az", "aoa_el", "aoa_az")
    try:
        arrays = [np.asarray(dataset[name], dtype=float) for name in names]
    except KeyError as error:
        raise ValueError(f"the dataset lacks {error}; it needs {', '.join(names)}") from None
    if arrays[0].ndim != 2 or len({array.shape for array in arrays}) > 1:
        raise ValueError(
            f"{', '.join(names)} must all be [users, paths], not {[array.shape for array in arrays]}; "
            "of several base stations, pass one, such as dataset[0]"
        )
    if not 1e6 <= traced_hz < np.inf:
        raise ValueError(f"traced_hz is {traced_hz:g}; give it in Hz")
    present = np.isfinite(arrays).all(axis=0)  # the paths that a user lacks are NaN
    power_dbw, phase_deg, delays_s, *angles_deg = np.where(present, arrays, 0.0)
    zenith_out, azimuth_out, zenith_in, azimuth_in = np.radians(angles_deg)
    # DeepMIMO's phase includes the carrier's turns along the path, and a ray's gain does not.
    gains = 10 ** (power_dbw / 20) * np.exp(1j * np.radians(phase_deg) + 2j * np.pi * traced_hz * delays_s)
    turn = Rotation.from_euler("xyz", rotation_deg, degrees=True)
    local = _directions(zenith_out, azimuth_out) @ turn.as_matrix()
    return _ray_file(
        (gains * present)[..., None, None],
        delay_s=delays_s,
        horizontal=-local[..., 1],
        vertical=-local[..., 2],
        arrival=_directions(zenith_in, azimuth_in),
        max_rays=max_rays,
        about={"ul_carrier_hz": ul_carrier_hz, "dl_carrier_hz": dl_carrier_hz, "notice": notice},
    )


def _directions(zenith: Real, azimuth: Real) -> Real:
    return np.stack([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], -1)


def _ray_file(gains: Complex, *, max_rays: int, about: dict[str, Any], **geometry: Real) -> RayFile:
    """Thin each user's rays, sort them by power, and move its level into `path_gain_db`."""
    if max_rays < 2:
        raise ValueError(f"max_rays must be 2 or more, not {max_rays}")
    powers = np.mean(np.abs(gains.astype(np.complex128)) ** 2, axis=(2, 3))
    thinned = np.array([_thin(user, max_rays) for user in powers])
    order = np.argsort(-thinned, axis=1, kind="stable")[:, : max(1, (thinned > 0).sum(axis=1).max())]
    chosen = np.arange(len(gains))[:, None], order
    used = thinned[chosen] > 0
    totals = np.maximum(powers.sum(axis=1), np.finfo(float).tiny)
    scales = np.sqrt(thinned[chosen] / totals[:, None] / np.where(used, powers[chosen], 1))

    values = {"gain_ul": (gains[chosen] * scales[..., None, None]).astype(np.complex64), **about}
    for name, array in geometry.items():
        kept = (array[chosen].T * used.T).T
        values[name] = kept if name == "delay_s" else kept.astype(np.float32)
    return checked_rays(files.as_variables(values | {"path_gain_db": 10 * np.log10(totals)}))


def _thin(powers: Real, max_rays: int) -> Real:
    """One user's ray powers, with the same sum and no more than `max_rays` above zero.

    Diffuse scattering is thousands of faint rays, and dropping them would flatter any estimator. So all but
    the strongest are sampled in proportion to their power, and those drawn share the power of the lot.
    """
    if np.count_nonzero(powers) <= max_rays:
        return powers
    faint, draws = np.argsort(-powers)[max_rays // 2 :], max_rays - max_rays // 2
    running = np.cumsum(powers[faint])
    share = running[-1] / draws
    thinned = powers.copy()
    thinned[faint] = 0
    np.add.at(thinned, faint[np.searchsorted(running, (np.arange(draws) + 0.5) * share)], share)
    return thinned
