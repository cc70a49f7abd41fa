"""Soundings in a network: power control, who overhears them, and which of them collide."""

import functools
import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from blindbeam_client import options
from blindbeam_client.arrays import Complex, Integers
from blindbeam_client.channels.model import complex_normal
from blindbeam_client.network.air import FOLLOWED, Air

_PHONE_DBM, _NOISE_FIGURE_DB = 23.0, 5.0  # M.2412
_SUBCARRIERS = 12

_option = functools.partial(options.grouped_option, "The soundings")


@dataclass(frozen=True, kw_only=True)
class Overhearing:
    """How well a cluster hears its users."""

    overhear: Annotated[int, _option("The other cells that hear each user.", min=0, max=FOLLOWED - 1)] = 3
    overheard_loss_db: Annotated[float, _option("More noise in what they hear.", min=0, max=100)] = 0.0
    memory: Annotated[int, _option("Those that a cell pools. Users come with so many.", min=1, max=16)] = 4
    srs_resources: Annotated[
        int | None, _option("Every cell deals its users these, so that soundings collide.", "plenty", min=1)
    ] = None


class Uplink:
    """Each user's power brings its serving cell an SNR a sample, as far as the phone has that power.

    Attributes:
        overhears: Which of a user's followed links are overheard, [users, links].
    """

    def __init__(
        self, air: Air, hearing: Overhearing, clusters: Integers, snr_db: float, rng: np.random.Generator
    ) -> None:
        network, radio, serving = air.network, air.network.radio, air.cells[:, 0]
        self._air, self._loss = air, 10 ** (hearing.overheard_loss_db / 10)
        self._rngs = rng, *rng.spawn(1)  # The serving cells hear the same, whoever else listens.
        others = (clusters[air.cells] == clusters[serving, None]) & (air.cells != serving[:, None])
        self.overhears = others & (others.cumsum(axis=1) <= hearing.overhear)
        # The noise of a sample on the downlink's scale, for a phone that shares its power among its ports.
        samples = radio.pilots * air.rays[0].ul_gains.shape[2]
        narrowing_db = 10 * math.log10(samples / (radio.resource_blocks * _SUBCARRIERS))
        least_db = radio.power_dbm - _PHONE_DBM + _NOISE_FIGURE_DB - radio.noise_figure_db + narrowing_db
        self._noises = np.maximum(network.snr.max(axis=1) / 2 / 10 ** (snr_db / 10), 10 ** (least_db / 10))
        self._resources = np.arange(network.users)
        if count := hearing.srs_resources:
            for cell in range(network.cells):
                own = np.flatnonzero(serving == cell)
                dealt = np.concatenate([rng.permutation(count) for _ in range(0, len(own) + 1, count)])
                # A cell with more users takes further turns, so its own never collide.
                self._resources[own] = dealt[: len(own)] + count * (np.arange(len(own)) // count)

    def sounding(self, time_s: float, user: int, rank: int) -> Complex:
        """What a user's cell of that rank hears, [M, ports, N]. Other cells' users have other sequences."""
        air, heard, rng = self._air, self._air.uplink(time_s, user, rank), self._rngs[rank > 0]
        noise = self._noises[user] * (self._loss if rank else 1)
        heard += math.sqrt(noise) * complex_normal(rng, heard.shape)
        alike = (self._resources == self._resources[user])[:, None] & (air.cells == air.cells[user, rank])
        for other, link in np.argwhere(alike).tolist():
            if other != user:
                sequence = np.exp(2j * np.pi * rng.random((len(heard), 1, 1)))
                louder = math.sqrt(self._noises[user] / self._noises[other])
                heard += louder * sequence * air.uplink(time_s, other, link)
        return heard
