"""One draw of an experiment: sound the users, fetch precoders, score them."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blindbeam_client.answers import SoundingResult
from blindbeam_client.arrays import Complex, Real
from blindbeam_client.channels.model import add_noise
from blindbeam_client.channels.sources import Draw, draw_channels
from blindbeam_client.client import Client
from blindbeam_client.scoring import bound_rate, stream_rates
from blindbeam_client.service import own_cell
from blindbeam_client.simulate.experiment import Experiment
from blindbeam_client.simulate.methods import PERFECT, Method, OwnPrecoder, perfect_csit_beams

_BATCH_SAMPLES = 2**19  # the service's limit on one request
_POWER_SLACK = 1e-6

METRICS = (
    "sum_rate",
    "common_rate",
    "mean_common_rate",
    "common_power",
    "predicted_sum_rate",
    "bound_rate",
    "iterations",
    "converged",
    "round_trip_s",
    "compute_s",
)
_RATES = METRICS[:4]


@dataclass(frozen=True, eq=False)
class Sounded:
    """One draw's users, sounded into a cell of their own.

    Attributes:
        downlink: The channels through the transmit chains, [K, N].
        sounding_s: The round trips that carried the soundings, and the service's share of that time.
    """

    cell: Client
    draw: Draw
    soundings: Complex
    downlink: Complex
    results: list[SoundingResult]
    sounding_s: tuple[float, float]

    @property
    def detected(self) -> list[int]:
        """The users in whose sounding a path was found. Only they can be served."""
        return [index for index, result in enumerate(self.results) if result.stored]


@dataclass(frozen=True, eq=False)
class Trial:
    """What one draw measured.

    Attributes:
        metrics: For each of `METRICS`, [names, SNRs]; NaN where it does not apply.
        paths: How many were found for each user, [K].
        warnings: What the service said of the soundings.
    """

    metrics: dict[str, Real]
    paths: Real
    warnings: list[str]
    sounding_s: tuple[float, float]


@contextlib.contextmanager
def sound_draw(client: Client, experiment: Experiment, index: int) -> Iterator[Sounded]:
    """Make draw number `index`, which depends on the seed and on no other draw, and send its soundings."""
    channel_rng, noise_rng, chain_rng = np.random.default_rng([experiment.seed, index]).spawn(3)
    draw = draw_channels(experiment.channels, experiment.block, channel_rng)
    users, pilots, antennas = draw.uplink.shape

    gain, phase = chain_rng.standard_normal((2, 2, antennas))
    receive, send = 10 ** (experiment.gain_error_db * gain / 20) * np.exp(
        1j * math.radians(experiment.phase_error_deg) * phase
    )
    soundings = add_noise(draw.uplink, experiment.ul_snr_db, noise_rng) * receive
    fields = {**experiment.channels.cell_fields(), **experiment.cell}
    if experiment.calibrate:
        fields |= {"ul_calibration": 1 / receive, "dl_calibration": 1 / send}

    noise_variance = 10 ** (-experiment.ul_snr_db / 10) / antennas
    batch = max(1, _BATCH_SAMPLES // (pilots * antennas))
    with own_cell(client, **fields) as cell:
        calls = [
            cell.sound_many(
                [f"ue{user}" for user in range(first, min(first + batch, users))],
                soundings[first : first + batch].astype(np.complex64),
                noise_variance=noise_variance if experiment.tell_noise and noise_variance else None,
                gain_db=experiment.gain_db or None,
            )
            for first in range(0, users, batch)
        ]
        sounding_s = (
            sum(call[0].timing.round_trip_s for call in calls),
            sum(call[0].timing.server_s.get("total", math.nan) for call in calls),
        )
        results = [result for call in calls for result in call]
        yield Sounded(cell, draw, soundings, draw.downlink * send, results, sounding_s)


def run_trial(client: Client, experiment: Experiment, index: int) -> Trial:
    """Score every method at every SNR on one draw."""
    names = experiment.names
    metrics = {metric: np.full((len(names), len(experiment.snrs_db)), np.nan) for metric in METRICS}
    with sound_draw(client, experiment, index) as sounded:
        designer = Designer(experiment, sounded)
        for row, name in enumerate(names):
            for column, snr_db in enumerate(experiment.snrs_db):
                for metric, value in designer.measure(name, snr_db).items():
                    metrics[metric][row, column] = value
    paths = np.array([float(len(result.gains)) for result in sounded.results])
    warnings = [warning for result in sounded.results for warning in result.warnings]
    return Trial(metrics, paths, warnings, sounded.sounding_s)


class Designer:
    """Gets each method's precoders for the users of one draw."""

    def __init__(self, experiment: Experiment, sounded: Sounded) -> None:
        self._experiment = experiment
        self._sounded = sounded
        self._users = [sounded.results[user].user_id for user in sounded.detected]
        self._fetched: tuple[Complex, Complex] | None = None

    def measure(self, name: str, snr_db: float) -> dict[str, float]:
        """The `METRICS` that apply to one method."""
        served = slice(None) if name == PERFECT else self._sounded.detected
        channels = self._sounded.downlink[served]
        if len(channels) == 0:
            return dict.fromkeys(_RATES, 0.0)
        beams, values = self.design(name, snr_db)
        common, private = stream_rates(channels, beams, snr_db)
        if self._experiment.bound and name != PERFECT:
            values["bound_rate"] = bound_rate(*self._estimates(), beams, snr_db)
        return values | {
            "sum_rate": common.min() + private.sum(),
            "common_rate": common.min(),
            "mean_common_rate": common.mean(),
            "common_power": float(np.sum(np.abs(beams[0]) ** 2)),
        }

    def design(self, name: str, snr_db: float) -> tuple[Complex, dict[str, float]]:
        """One method's beams, [K + 1, N], and what is known of how they were found."""
        if name == PERFECT:
            return perfect_csit_beams(self._sounded.downlink, snr_db), {}
        method = self._experiment.methods[name]
        if callable(method):
            return self._design_own(name, method, snr_db)
        assert isinstance(method, Method)
        answer = self._sounded.cell.precoder(
            self._experiment.block,
            binary=True,
            users=self._users,
            snr_db=snr_db,
            method=method.method,
            ecm=method.ecm,
            **method.parameters,
        )
        return answer.beams, {
            "predicted_sum_rate": answer.predicted_sum_rate,
            "iterations": answer.iterations,
            "converged": answer.converged,
            "round_trip_s": answer.timing.round_trip_s,
            "compute_s": answer.timing.server_s.get("total", math.nan),
        }

    def _design_own(
        self, name: str, precoder: OwnPrecoder, snr_db: float
    ) -> tuple[Complex, dict[str, float]]:
        channels, covariances = (array.copy() for array in self._estimates())
        started = time.perf_counter()
        beams = np.asarray(precoder(channels, covariances, snr_db), dtype=np.complex128)
        compute_s = time.perf_counter() - started
        users, antennas = channels.shape
        if beams.shape == (users, antennas):
            beams = np.vstack([np.zeros(antennas), beams])
        if beams.shape != (users + 1, antennas):
            raise ValueError(
                f"{name} returned shape {beams.shape}; return one beam a row, {(users, antennas)}, "
                f"or {(users + 1, antennas)} with the common one first"
            )
        power = np.sum(np.abs(beams) ** 2)
        if not power <= 1 + _POWER_SLACK:
            raise ValueError(f"the beams of {name} have a total power of {power:.6g}; the budget is 1")
        return beams, {"compute_s": compute_s}

    def _estimates(self) -> tuple[Complex, Complex]:
        if self._fetched is None:
            experiment, cell = self._experiment, self._sounded.cell
            found = [cell.estimate(user, experiment.block, ecm=experiment.own_ecm) for user in self._users]
            self._fetched = (
                np.array([estimate.channel for estimate in found]),
                np.array([estimate.error_covariance for estimate in found]),
            )
        return self._fetched
