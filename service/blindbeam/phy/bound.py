"""The Cramér-Rao bound on a downlink estimate, at a channel's true parameters."""

import numpy as np
from numpy.typing import ArrayLike

from blindbeam.phy.cell import SPEED_OF_LIGHT_M_S, Cell
from blindbeam.phy.numerics.types import Complexes, Reals


def cramer_rao_bound(
    cell: Cell,
    *,
    delays_s: ArrayLike,
    sines: ArrayLike,
    gains: ArrayLike,
    pilots: int,
    noise_variance: float,
    rb: int,
) -> Complexes:
    """The least E[e e^H], [N, N], of an unbiased estimate of block `rb` from one centred sounding.

    As a yardstick it shares nothing with the kernels. Gains are taken as reciprocal.
    """
    paths = np.asarray(delays_s, np.float64), np.asarray(sines, np.float64), np.asarray(gains, np.complex128)
    uplink = _jacobian(
        cell, (np.arange(pilots, dtype=np.float64) - pilots // 2) * cell.pilot_spacing_hz, *paths
    )
    downlink = _jacobian(cell, np.array([cell.block_frequency_hz(rb) - cell.ul_carrier_hz]), *paths)
    units = np.maximum(np.linalg.norm(uplink, axis=0), 1e-300)
    uplink, downlink = uplink / units, downlink / units
    covariance = np.linalg.pinv((uplink.conj().T @ uplink).real, hermitian=True) * noise_variance / 2
    return np.asarray(downlink @ covariance @ downlink.conj().T, np.complex128)


def _jacobian(cell: Cell, offsets_hz: Reals, delays_s: Reals, sines: Reals, gains: Complexes) -> Complexes:
    """[frequencies * N, 4 L]: the channel by every path's delay, sine, and real and imaginary gain."""
    f = offsets_hz[:, None, None]
    across = (
        np.arange(cell.antennas)[:, None] * cell.spacing_m * (cell.ul_carrier_hz + f) / SPEED_OF_LIGHT_M_S
    )
    atoms = np.exp(-2j * np.pi * (f * delays_s + across * sines))
    turned = -2j * np.pi * gains * atoms
    return np.concatenate([f * turned, across * turned, atoms, 1j * atoms], axis=2).reshape(
        -1, 4 * len(gains)
    )
