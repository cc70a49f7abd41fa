"""Ray files from other tools' paths. Neither tool is imported: only the arrays that it made are read.

Each converter takes the signs with which a panel built from the rays is that tool's own, antenna by antenna.
"""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from blindbeam_client.arrays import Complex, Real
from blindbeam_client.channels import variables as files
from blindbeam_client.channels.links import directions
from blindbeam_client.channels.rays import RayFile, checked_rays

_MAX_RAYS = 400
_MOST_USER_ELEMENTS = 4
_NEAR_A_CARRIER = 1.1  # a ratio of frequencies
_DEEPMIMO_NAMES = ("power", "phase", "delay", "aod_el", "aod_az", "aoa_el", "aoa_az")
_ELEVATIONS_DEG = {"zenith": (0, 180), "horizon": (-90, 90)}
_ROUNDING_DEG = 1e-3


def from_sionna(
    scene: Any,
    paths: Any,
    *,
    ul_carrier_hz: float,
    dl_carrier_hz: float,
    transmitter: int | None = None,
    receiver: int | None = None,
    max_rays: int = _MAX_RAYS,
    notice: str | None = None,
) -> RayFile:
    """Convert Sionna RT's `Paths` between one base station and every device at their other end.

    Of each array only the first element is read, in all its polarisations, so tracing with arrays of one
    element is enough. Both bands get the gains of the frequency that was traced.

    Args:
        scene: The scene as it was traced, which knows its frequency and where the base station faces.
        transmitter: Which transmitter is the base station; the receivers are the users. By default the
            first, unless the scene looks like an uplink, which is refused.
        receiver: Which receiver is the base station, in a scene whose users transmit.
        max_rays: A user with more keeps the strongest half of this many, and a sample of the others.
    """
    real, imag = (np.asarray(part) for part in paths.a)
    if transmitter is not None and receiver is not None:
        raise ValueError("the base station is one device; give transmitter or receiver, not both")
    if transmitter is None and receiver is None:
        _refuse_an_uplink(real.shape[2], len(real), paths.tx_array.array_size, paths.rx_array.array_size)
    role, station = ("transmitter", transmitter or 0) if receiver is None else ("receiver", receiver)
    stations = list(getattr(scene, f"{role}s").values())
    if not 0 <= station < len(stations):
        raise ValueError(f"{role} must be 0 to {len(stations) - 1}, not {station}")
    if real.shape[-1] == 0:
        raise ValueError("Sionna found no path to any receiver")

    def by_user(tensor: ArrayLike) -> Real:
        """[users, their antennas, the station's antennas, rays], of what is indexed by receiver first."""
        array = np.asarray(tensor, dtype=float)
        array = array if array.ndim == 5 else array[:, None, :, None]  # synthetic arrays share their paths
        return array[:, :, station] if receiver is None else array[station].transpose(1, 2, 0, 3)

    ends = [(paths.tx_array, paths.theta_t, paths.phi_t), (paths.rx_array, paths.theta_r, paths.phi_r)]
    (panel, *at_station), (handset, *at_user) = ends if receiver is None else ends[::-1]
    # Antennas are listed by polarisation first, so a step of one array's size stays on the first element.
    gains = (by_user(real) + 1j * by_user(imag))[:, :: handset.array_size, :: panel.array_size]
    delays_s, *angles = (by_user(tensor)[:, 0, 0] for tensor in (paths.tau, *at_station, *at_user))
    turn = Rotation.from_euler("ZYX", np.asarray(stations[station].orientation, dtype=float).ravel())
    local = directions(*angles[:2]) @ turn.as_matrix()
    file = _ray_file(
        np.moveaxis(gains, -1, 1) * (delays_s >= 0)[..., None, None],  # a missing path has the delay -1
        delay_s=delays_s,
        horizontal=-local[..., 1],
        vertical=local[..., 2],  # Sionna counts rows from the top
        arrival=directions(*angles[2:]),
        max_rays=max_rays,
        about={"ul_carrier_hz": ul_carrier_hz, "dl_carrier_hz": dl_carrier_hz, "notice": notice},
    )
    if hasattr(scene, "frequency"):
        _doubt_the_frequency(np.asarray(scene.frequency).item(), file, "set scene.frequency before tracing")
    return file


def from_deepmimo(
    dataset: Any,
    *,
    traced_hz: float,
    ul_carrier_hz: float,
    dl_carrier_hz: float,
    rotation_deg: Sequence[float] = (0.0, 0.0, 0.0),
    elevation_from: Literal["zenith", "horizon"] | None = None,
    max_rays: int = _MAX_RAYS,
    notice: str | None = None,
) -> RayFile:
    """Convert the paths of a DeepMIMO 4 dataset of one base station. It has one port and one polarisation.

    Args:
        dataset: The dataset, or any mapping with its `power`, `phase`, `delay`, `aod_az`, `aod_el`, `aoa_az`
            and `aoa_el`, each [users, paths].
        traced_hz: The scenario's frequency, `dataset.rt_params.frequency`, at which its phases hold.
        rotation_deg: The array's rotation about x, y and z, as in DeepMIMO's `bs_antenna.rotation`.
        elevation_from: Whether `aod_el` and `aoa_el` run down from the zenith, as DeepMIMO's channels take
            them, or up from the horizon, as its AODT converter stores them. None is the zenith, with a
            warning if that looks unlikely.
        max_rays: As in `from_sionna`.
    """
    arrays = _deepmimo_arrays(dataset)
    if not 1e6 <= traced_hz < np.inf:
        raise ValueError(f"traced_hz is {traced_hz:g}; give it in Hz")
    present = np.isfinite(arrays).all(axis=0)  # the paths that a user lacks are NaN
    power_dbw, phase_deg, delays_s, aod_el, aod_az, aoa_el, aoa_az = np.where(present, arrays, 0.0)
    _check_elevations(aod_el[present], aoa_el[present], elevation_from)
    if elevation_from == "horizon":
        aod_el, aoa_el = 90 - aod_el, 90 - aoa_el
    # DeepMIMO's phase includes the carrier's turns along the path, and a ray's gain does not.
    gains = 10 ** (power_dbw / 20) * np.exp(1j * np.radians(phase_deg) + 2j * np.pi * traced_hz * delays_s)
    turn = Rotation.from_euler("xyz", rotation_deg, degrees=True)
    local = directions(np.radians(aod_el), np.radians(aod_az)) @ turn.as_matrix()
    file = _ray_file(
        (gains * present)[..., None, None],
        delay_s=delays_s,
        horizontal=-local[..., 1],
        vertical=-local[..., 2],
        arrival=directions(np.radians(aoa_el), np.radians(aoa_az)),
        max_rays=max_rays,
        about={"ul_carrier_hz": ul_carrier_hz, "dl_carrier_hz": dl_carrier_hz, "notice": notice},
    )
    _doubt_the_frequency(traced_hz, file, "choose a scenario nearer to them")
    return file


def _refuse_an_uplink(transmitters: int, receivers: int, tx_elements: int, rx_elements: int) -> None:
    """Refuse a scene whose receivers have the panel, or whose transmitters are many and have none."""
    panel_receives = rx_elements > max(tx_elements, _MOST_USER_ELEMENTS)
    if panel_receives or (transmitters > receivers and tx_elements <= max(rx_elements, _MOST_USER_ELEMENTS)):
        raise ValueError(
            f"the scene has {transmitters} transmitter(s) of {tx_elements} element(s) and {receivers} "
            f"receiver(s) of {rx_elements}, so the users may be the ones who transmit; say which device is "
            "the base station, with receiver=0 or transmitter=0"
        )


def _doubt_the_frequency(traced_hz: float, file: RayFile, remedy: str) -> None:
    low_hz, high_hz = sorted((file.ul_carrier_hz, file.dl_carrier_hz))
    if not low_hz / _NEAR_A_CARRIER <= traced_hz <= high_hz * _NEAR_A_CARRIER:
        warnings.warn(
            f"the paths were traced at {traced_hz / 1e9:.4g} GHz, and have the gains of that frequency, but "
            f"the carriers are {file.ul_carrier_hz / 1e9:.4g} and {file.dl_carrier_hz / 1e9:.4g} GHz; "
            f"{remedy}, or change the carriers",
            stacklevel=3,
        )


def _deepmimo_arrays(dataset: Any) -> Real:
    """Those of `_DEEPMIMO_NAMES`, [7, users, paths]."""
    names = ", ".join(_DEEPMIMO_NAMES)
    try:
        values = [dataset[name] for name in _DEEPMIMO_NAMES]
    except KeyError as error:
        raise ValueError(f"the dataset lacks {error}; it needs {names}") from None
    shapes = [_shape(value) for value in values]
    if any(shape != shapes[0] for shape in shapes) or isinstance(shapes[0], list) or len(shapes[0]) != 2:
        raise ValueError(
            f"{names} must all be [users, paths], not {' and '.join(dict.fromkeys(map(str, shapes)))}; "
            "of several base stations or grids of users, pass one, such as dataset[0]"
        )
    return np.array(values, dtype=float)


def _shape(value: Any) -> tuple[int, ...] | list[Any]:
    """An array's shape or, for arrays of unequal size, the different shapes among them."""
    try:
        return np.asarray(value, dtype=float).shape
    except ValueError:
        return list(dict.fromkeys(np.shape(part) for part in value))


def _check_elevations(aod_el: Real, aoa_el: Real, stated: str | None) -> None:
    """Refuse the angles that their convention cannot have, and doubt those that it seldom has."""
    if stated not in (None, *_ELEVATIONS_DEG):
        raise ValueError(f"elevation_from must be 'zenith' or 'horizon', not {stated!r}")
    origin, other = ("horizon", "zenith") if stated == "horizon" else ("zenith", "horizon")
    low, high = _ELEVATIONS_DEG[origin]
    for name, angles in (("aod_el", aod_el), ("aoa_el", aoa_el)):
        if (outside := angles[(angles < low - _ROUNDING_DEG) | (angles > high + _ROUNDING_DEG)]).size:
            raise ValueError(
                f"{name} holds {outside[0]:g}, but is read in degrees from the {origin}, {low} to {high}. "
                "DeepMIMO measures from the zenith, except that its AODT converter measures from the "
                f"horizon; if these are from the {other}, pass elevation_from={other!r}"
            )
    if stated is None and aod_el.size and max(aod_el.max(), aoa_el.max()) <= 90 and np.median(aod_el) < 45:
        warnings.warn(
            "aod_el and aoa_el are read in degrees from the zenith, so most paths leave steeply upwards and "
            "none comes from below. If they are in radians, convert them; otherwise say which is meant, with "
            "elevation_from='horizon' or 'zenith'",
            stacklevel=3,
        )


def _ray_file(gains: Complex, *, max_rays: int, about: dict[str, Any], **geometry: Real) -> RayFile:
    """Thin each user's rays, sort them by power, and move its level into `path_gain_db`."""
    if max_rays < 2:
        raise ValueError(f"max_rays must be 2 or more, not {max_rays}")
    powers = np.mean(np.abs(gains.astype(np.complex128)) ** 2, axis=(2, 3))
    fewer = np.array([thinned(user, max_rays) for user in powers])
    order = np.argsort(-fewer, axis=1, kind="stable")[:, : max(1, (fewer > 0).sum(axis=1).max())]
    chosen = np.arange(len(gains))[:, None], order
    used = fewer[chosen] > 0
    totals = np.maximum(powers.sum(axis=1), np.finfo(float).tiny)
    scales = np.sqrt(fewer[chosen] / totals[:, None] / np.where(used, powers[chosen], 1))

    values = {"gain_ul": (gains[chosen] * scales[..., None, None]).astype(np.complex64), **about}
    for name, array in geometry.items():
        kept = (array[chosen].T * used.T).T
        values[name] = kept if name == "delay_s" else kept.astype(np.float32)
    return checked_rays(files.as_variables(values | {"path_gain_db": 10 * np.log10(totals)}))


def thinned(powers: Real, max_rays: int) -> Real:
    """One user's ray powers, with the same sum and no more than `max_rays` above zero.

    Diffuse scattering is thousands of faint rays, and dropping them would flatter any estimator. So all but
    the strongest are sampled in proportion to their power, and those drawn share the power of the lot.
    """
    if np.count_nonzero(powers) <= max_rays:
        return powers
    faint, draws = np.argsort(-powers)[max_rays // 2 :], max_rays - max_rays // 2
    running = np.cumsum(powers[faint])
    share = running[-1] / draws
    fewer = powers.copy()
    fewer[faint] = 0
    np.add.at(fewer, faint[np.searchsorted(running, (np.arange(draws) + 0.5) * share)], share)
    return fewer
