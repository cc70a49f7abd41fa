"""The Cramér-Rao bound (37) on a downlink estimate, at a channel's true parameters."""

import numpy as np
from numpy.typing import ArrayLike

from blindbeam.numerics.types import Complexes, Reals
from blindbeam.phy.array import Geometry
from blindbeam.phy.cell import Cell


def cramer_rao_bound(
    cell: Cell,
    *,
    delays_s: ArrayLike,
    sines: ArrayLike,
    gains: ArrayLike,
    pilots: int,
    noise_variance: float,
    rb: int,
    elevation_sines: ArrayLike = 0.0,
) -> Complexes:
    """The least E[e e^H], [N, N], of an unbiased estimate of block `rb` from one centred sounding.

    As a yardstick it shares no kernel with the estimator. Gains are taken as reciprocal.

    Args:
        gains: [L] or, on a panel, [L, ports, polarisations]. The bound is then that of the first port.
    """
    panel, delays = cell.panel, np.asarray(delays_s, np.float64)
    by_pair = np.asarray(gains, np.complex128).reshape(len(delays), -1)
    if by_pair.shape[1] % panel.polarizations:
        raise ValueError(f"gains must be [paths, ports, {panel.polarizations}], one for each polarisation")
    across, up = np.asarray(sines, np.float64), np.asarray(elevation_sines, np.float64)
    offsets_hz = (np.arange(pilots, dtype=np.float64) - pilots // 2) * cell.pilot_spacing_hz
    squints = 1 + offsets_hz / cell.ul_carrier_hz * cell.beam_squint
    uplink = _jacobian(cell.uplink_geometry, squints, offsets_hz, delays, across, up, by_pair)
    frequency_hz = cell.block_frequency_hz(rb)
    gap_hz = np.array([frequency_hz - cell.ul_carrier_hz])
    downlink = _jacobian(
        cell.downlink_geometry(frequency_hz), np.ones(1), gap_hz, delays, across, up, by_pair
    )
    downlink = downlink[np.argsort(panel.positions.ravel())]  # the first port's antennas, in the cell's order

    units = np.maximum(np.linalg.norm(uplink, axis=0), 1e-300)
    uplink, downlink = uplink / units, downlink / units
    covariance = np.linalg.pinv((uplink.conj().T @ uplink).real, hermitian=True) * noise_variance / 2  # (42)
    return np.asarray(downlink @ covariance @ downlink.conj().T, np.complex128)


def _jacobian(
    array: Geometry,
    squints: Reals,
    offsets_hz: Reals,
    delays_s: Reals,
    sines: Reals,
    up: Reals,
    gains: Complexes,
) -> Complexes:
    """(40), [frequencies x pairs x elements, parameters]: by delays, both sines, and the gains' parts."""
    columns, rows = np.divmod(np.arange(array.columns * array.rows)[:, None], array.rows)
    f, squint, pairs = offsets_hz[:, None, None, None], squints[:, None, None, None], gains.shape[1]
    x, y = columns * array.across * squint, rows * array.down * squint
    atoms = np.exp(-2j * np.pi * (f * delays_s + x * sines + y * up))
    turned = -2j * np.pi * gains.T[:, None] * atoms
    by_gain = np.concatenate([atoms * (np.arange(pairs) == q)[:, None, None] for q in range(pairs)], axis=3)
    parts = np.concatenate([f * turned, x * turned, y * turned, by_gain, 1j * by_gain], axis=3)
    return np.asarray(parts.reshape(-1, parts.shape[3]), np.complex128)
