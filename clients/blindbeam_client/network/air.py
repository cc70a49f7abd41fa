"""A network's true channels as time passes, and what its users hear of the cells that do not serve them.

A user's strongest cells are followed ray by ray. The others add their mean power to its noise, as far as
they send. Everything is in units of the noise, and a cell's full power is 1.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blindbeam_client.arrays import Complex, Integers
from blindbeam_client.channels.links import Network
from blindbeam_client.channels.site import SPEED_OF_LIGHT_M_S
from blindbeam_client.channels.truth import Rays

FOLLOWED = 8

GROUP = 4
"""The resource blocks that share one sample of the interference."""

_SERVING_STEP, _OTHER_STEP = 0.04, 0.15  # the wavelengths that a user may move before a channel is renewed
_BATCH = 16  # links whose rays are summed at once, so that they stay in the cache


class Fading:
    """One link of each user at some resource blocks. It is summed anew only once the user has moved."""

    def __init__(self, rays: Rays, blocks: Integers, step: float) -> None:
        site, (users, count, antennas, _) = rays.site, rays.dl_gains.shape
        per_metre = -2j * np.pi * site.dl_carrier_hz / SPEED_OF_LIGHT_M_S
        column, row = np.divmod(np.arange(site.panel.columns * site.panel.rows), site.panel.rows)
        further_m = np.multiply.outer(rays.horizontal, column * site.element_spacing_m)
        further_m += np.multiply.outer(rays.vertical, row * site.row_spacing_m)
        turns = site.block_frequencies_hz[blocks, None] * rays.delays_s[:, None]
        self._steering = np.exp(per_metre * further_m).astype(np.complex64)
        self._delays = np.exp(-2j * np.pi * turns).astype(np.complex64)
        self._gains = rays.dl_gains.reshape(users, count, -1).astype(np.complex64)
        self._doppler_hz = rays.closing_m_s * site.dl_carrier_hz / SPEED_OF_LIGHT_M_S
        self._lasts_s = step / abs(self._doppler_hz).max(axis=1).clip(1e-9)
        self._channels = np.zeros((users, len(blocks), antennas, site.panel.antennas), np.complex64)
        self._until_s = np.full(users, -np.inf)

    def at(self, time_s: float, users: Integers) -> NDArray[np.complex64]:
        """[K, blocks, A, N]. Time only goes forward."""
        stale = users[self._until_s[users] <= time_s]
        self._until_s[stale] = time_s + self._lasts_s[stale]
        for first in range(0, len(stale), _BATCH):
            rows = stale[first : first + _BATCH]
            angles = (2 * np.pi * (time_s * self._doppler_hz[rows] % 1)).astype(np.float32)
            gains = self._gains[rows] * (np.cos(angles) + 1j * np.sin(angles))[..., None]
            each_ray = (gains[..., None] * self._steering[rows, :, None]).reshape(*gains.shape[:2], -1)
            self._channels[rows] = (self._delays[rows] @ each_ray).reshape(-1, *self._channels.shape[1:])
        return self._channels[users]

    def moment(self, user: int) -> Complex:
        """E[h^H h] at one of its antennas, with the polarisations alike and independent, [N, N]."""
        steering, powers = self._steering[user], np.mean(abs(self._gains[user]) ** 2, axis=1)
        polarizations = self._channels.shape[-1] // steering.shape[1]
        return np.kron(np.eye(polarizations), (steering.conj().T * powers) @ steering)


class Air:
    """One draw of a network's phases and headings.

    Attributes:
        cells: Those that are followed for each user, the serving one first, [users, links].
        links: By that rank, like `rays`.
        samples: The resource block at which each `GROUP` has its interference.
    """

    def __init__(self, network: Network, user_antennas: int, seed: int) -> None:
        users, blocks = np.arange(network.users), np.arange(network.radio.resource_blocks)
        self.network = network
        self.cells = np.argsort(-network.coupling, axis=1, kind="stable")[:, :FOLLOWED]
        self.samples = np.array([group[len(group) // 2] for group in np.split(blocks, blocks[GROUP::GROUP])])
        self.rays = [
            network.rays(users, each, user_antennas=user_antennas, seed=seed) for each in self.cells.T
        ]
        self.links = [Fading(self.rays[0], blocks, _SERVING_STEP)]
        self.links += [Fading(rays, self.samples, _OTHER_STEP) for rays in self.rays[1:]]
        self._unfollowed = network.snr / 2  # Two antennas share a port's power.
        np.put_along_axis(self._unfollowed, self.cells, 0, axis=1)

    def interference(
        self, time_s: float, users: Integers, sent: NDArray[np.complex64], ignored: Any = None
    ) -> Complex:
        """Its covariance at these users' antennas, [K, samples, A, A].

        Args:
            sent: Each cell's layers, [cells, samples, N, layers].
            ignored: Whether to leave each user's links out, [users, links].
        """
        antennas = self.rays[0].dl_gains.shape[2]
        powers = np.sum(abs(sent) ** 2, axis=(2, 3))
        covariance = (self._unfollowed[users] @ powers)[..., None, None] * np.eye(antennas, dtype=complex)
        on = powers.any(axis=1)[self.cells] & (True if ignored is None else ~ignored)
        for rank, link in enumerate(self.links[1:], 1):
            some = users[rows := np.flatnonzero(on[users, rank])]
            heard = (link.at(time_s, some) @ sent[self.cells[some, rank]]).astype(np.complex128)
            covariance[rows] += heard @ heard.conj().mT
        return np.asarray(covariance)

    def whitened(self, time_s: float, users: Integers, sent: NDArray[np.complex64]) -> Complex:
        """The serving channels behind a filter that makes noise and interference white, [K, PRBs, A, N].

        It loses nothing, so a receiver that follows it rejects the interference as far as any can.
        """
        covariance, channels = self.interference(time_s, users, sent), self.links[0].at(time_s, users)
        filters = np.linalg.inv(np.linalg.cholesky(covariance + np.eye(covariance.shape[-1])))
        return np.asarray(filters.astype(np.complex64)[:, np.arange(channels.shape[1]) // GROUP] @ channels)

    def uplink(self, time_s: float, user: int, rank: int) -> Complex:
        """One link at the pilots, on the downlink's scale, [M, A, N]."""
        rays = self.rays[rank]
        names: Sequence[str] = ("delays_s", "horizontal", "vertical", "closing_m_s", "ul_gains")
        own = dataclasses.replace(rays, **{name: getattr(rays, name)[user, None] for name in names})
        return np.asarray(own.uplink(time_s=time_s)[0])
