"""The baselines on one draw: what the users measure and report, and the beams that follow."""

import functools
import math

import numpy as np

from blindbeam_client.arrays import Complex, Integers
from blindbeam_client.baselines.belief import believed_channel
from blindbeam_client.baselines.covariance import (
    at_downlink_carrier,
    positive,
    unpolarised,
    uplink_covariance,
    widened,
)
from blindbeam_client.baselines.ergodic import ergodic_wmmse
from blindbeam_client.baselines.methods import Baseline
from blindbeam_client.baselines.ports import pilot_share, port_antennas
from blindbeam_client.baselines.reports import denoised, make_report, spanned_share, time_correlation
from blindbeam_client.channels.model import complex_normal
from blindbeam_client.simulate.experiment import Experiment
from blindbeam_client.simulate.soundings import Sounded

_TRACKED_BLOCKS = slice(None, None, 8)  # where users measure how fast their channels change


class Rivals:
    """Designs each baseline's beams. The users' measurements are made once, for all of them."""

    def __init__(self, experiment: Experiment, sounded: Sounded) -> None:
        self._experiment, self._sounded = experiment, sounded
        self._site, self._antennas = sounded.draw.site, sounded.draw.user_antennas
        # A calibrated base station undoes its transmit chains' errors in its pilots, and knows of them.
        self._known_chains = sounded.send if experiment.calibrate else np.ones_like(sounded.send)
        self._reported_channels = functools.cache(self._reported)
        self._estimates = functools.cache(self._estimated)

    def design(self, baseline: Baseline, snr_db: float) -> tuple[Complex, dict[str, float]]:
        """Beams [B, K + 1, L, N] with an empty common one, and what the feedback cost and held."""
        panel, layers = self._site.panel, baseline.layers or self._experiment.most_layers
        if baseline.feeds_back:
            order = port_antennas(panel)
            means, covariances, found = self._from_reports(baseline, layers, snr_db)
        else:
            order, found = np.argsort(panel.listing), {}
            covariances = self._from_soundings(baseline, order)[None]
            means = np.zeros((1, len(self._antennas), self._antennas.max(), panel.antennas), np.complex128)
        chains = self._known_chains[order]
        means, covariances = means * chains, covariances * np.outer(chains.conj(), chains)
        beams = np.zeros(
            (len(self._experiment.blocks), len(self._antennas) + 1, layers, panel.antennas), complex
        )
        beams[:, 1:, :, order] = ergodic_wmmse(means, covariances, self._antennas, layers, snr_db)
        return beams, found

    def _from_reports(
        self, baseline: Baseline, layers: int, snr_db: float
    ) -> tuple[Complex, Complex, dict[str, float]]:
        experiment, site, codebook = self._experiment, self._site, baseline.codebook(self._site)
        units = np.searchsorted(codebook.starts, experiment.blocks, side="right") - 1
        means = np.zeros(self._sounded.downlink.shape, np.complex128)
        variance = 0.0 if experiment.exact_downlink else 10 ** (-snr_db / 10)
        estimates = [self._estimates(variance, back) for back in range(baseline.reports)]
        sounded = self._from_soundings(baseline, port_antennas(site.panel)) if baseline.resampled else None
        covariances, bits, spanned = [], [], []
        for user, antennas in enumerate(self._antennas.tolist()):
            reports = [make_report(codebook, each[user], min(layers, antennas)) for each in estimates]
            heard = None if sounded is None else sounded[user]
            means[:, user, :antennas], covariance = believed_channel(
                reports, codebook.ports, units, antennas, self._correlations[user], heard
            )
            covariances.append(covariance)
            bits.append(reports[0].bits)
            spanned.append(spanned_share(codebook, reports[0], self._reported_channels(0)[user]))
        found = {
            "feedback_bits": float(np.mean(bits)),
            "spanned_share": float(np.mean(spanned)),
            "pilot_share": pilot_share(site.panel.antennas, experiment.report_period_s, site.rb_spacing_hz),
        }
        return means, np.stack(covariances, axis=1), found

    def _estimated(self, variance: float, back: int) -> list[Complex]:
        """Each user's estimate of its channel, for the report so many before the newest.

        A block has one pilot for each port. They are code-multiplexed, so each port gets the energy of one
        resource element at full power.
        """
        rng, channels = np.random.default_rng([self._sounded.pilot_seed, back]), self._reported_channels(back)
        noisy = channels + math.sqrt(variance) * complex_normal(rng, channels.shape)
        return [denoised(noisy[user, :, :antennas], variance) for user, antennas in enumerate(self._antennas)]

    def _reported(self, back: int) -> Complex:
        age_s = self._experiment.report_age_s + back * self._experiment.report_period_s
        return self._at_the_ports(slice(None), age_s)

    @functools.cached_property
    def _correlations(self) -> list[float]:
        """How much of each user's channel should outlast a report's age: as much as did just before it."""
        earlier = self._at_the_ports(_TRACKED_BLOCKS, 2 * self._experiment.report_age_s)
        return list(map(time_correlation, earlier, self._reported_channels(0)[:, _TRACKED_BLOCKS]))

    def _at_the_ports(self, blocks: slice, age_s: float) -> Complex:
        channels = self._sounded.draw.downlink(blocks, time_s=-age_s) * self._sounded.send
        return (channels / self._known_chains)[..., port_antennas(self._site.panel)]

    def _from_soundings(self, baseline: Baseline, antenna_order: Integers) -> Complex:
        """Each user's covariance over these antennas, from as many soundings as the cell would pool."""
        experiment, sounded, panel = self._experiment, self._sounded, self._site.panel
        receive = sounded.receive if experiment.calibrate else 1
        order = np.argsort(panel.listing)
        pooled = sounded.series[: math.ceil(experiment.cell_fields().get("memory", 1))]
        covariances = []
        for user, antennas in enumerate(self._antennas):
            samples = [(each.samples[user, :, :antennas] / receive)[..., order] for each in pooled]
            covariance = uplink_covariance(samples, experiment.ul_noise_variance)
            if panel.polarizations == 2:
                # Several antennas undo any mix; one needs a polarisation that it hears.
                covariance = unpolarised(covariance, 1.0 if antennas > 1 else 0.5)
            covariances.append(
                positive(at_downlink_carrier(covariance, self._site))
                if baseline.resampled
                else widened(positive(covariance), self._site)
            )
        places = panel.listing[antenna_order]
        return np.asarray(np.array(covariances)[:, places[:, None], places])
