"""What perfect CSIT gives: WMMSE on the true channels, without a common stream."""

import numpy as np

from blindbeam_client.arrays import Complex, Real
from blindbeam_client.baselines.ergodic import adjoint, unit_power, wmmse_step
from blindbeam_client.channels.site import Panel
from blindbeam_client.scoring import log_det_rates

_LAYERS = 2
_START_OFFSETS_DB = (0.0, -10.0, -20.0)
_WARM_UP_STEPS = 15
_MAX_STEPS = 400
_PATIENCE = 10
_TOLERANCE = 2e-4  # of the sum rate, over `_PATIENCE` steps


def perfect_csit_beams(channels: Complex, snr_db: float, panel: Panel) -> Complex:
    """Beams [B, K + 1, L, N] for channels [B, K, P, N]: up to two layers a user, and no common beam."""
    if channels.shape[-2] == 1 and panel.is_one_row:  # the paper's setting, with the paper's baseline
        from blindbeam.phy import Csit, precode  # loads Numba, which the client alone does without

        rows = [precode(Csit.from_channels(block[:, 0]), snr_db, "wmmse").beams for block in channels]
        return np.array(rows)[:, :, None]
    return _with_common(mimo_wmmse(channels, snr_db, min(_LAYERS, *channels.shape[-2:])))


def mimo_wmmse(channels: Complex, snr_db: float, layers: int) -> Complex:
    """Private beams [B, K, L, N] of unit power that maximise the sum of log-det rates, locally.

    At a high SNR the iteration is slow to switch a weak layer off, and keeps the layers that it starts with.
    So it is also started at lower SNRs, where it is choosier, and the best result is returned.
    """
    basis = np.linalg.qr(adjoint(channels.reshape(len(channels), -1, channels.shape[-1])))[0][:, None]
    channels = channels @ basis  # The best beams lie in the span of the channels, which may be far smaller.
    offsets_db = np.repeat(_START_OFFSETS_DB, len(channels))[:, None, None, None]
    stacked = np.tile(channels, (len(_START_OFFSETS_DB), 1, 1, 1)) * 10 ** (snr_db / 20)
    beams = _regularised_zero_forcing(stacked * 10 ** (offsets_db / 20), layers)
    for step in range(_WARM_UP_STEPS):
        beams = wmmse_step(
            (stacked * 10 ** (offsets_db * (1 - step / _WARM_UP_STEPS) / 20))[..., None, :], beams
        )

    # Nesterov's momentum, dropped wherever a step with it would lose.
    previous, streak = beams, np.zeros(len(beams))
    history = [_sum_rates(stacked, beams)]
    for _ in range(_MAX_STEPS):
        momentum = (streak / (streak + 3))[:, None, None, None]
        trial = wmmse_step(stacked[..., None, :], unit_power(beams + momentum * (beams - previous)))
        rates = _sum_rates(stacked, trial)
        better = rates >= history[-1]
        previous, beams = beams, np.where(better[:, None, None, None], trial, beams)
        streak = np.where(better, streak + 1, 0)
        history.append(np.where(better, rates, history[-1]))
        if len(history) > _PATIENCE and (history[-1] <= history[-1 - _PATIENCE] * (1 + _TOLERANCE)).all():
            break
    best = history[-1].reshape(-1, len(channels)).argmax(axis=0)
    return np.asarray(beams[best * len(channels) + np.arange(len(channels))] @ basis.mT)


def _regularised_zero_forcing(channels: Complex, layers: int) -> Complex:
    """On each user's strongest eigenmodes, at unit noise."""
    _, values, modes = np.linalg.svd(channels, full_matrices=False)
    rows = (values[..., None] * modes)[:, :, :layers].reshape(len(channels), -1, channels.shape[-1])
    beams = np.linalg.solve(rows @ adjoint(rows) + rows.shape[1] * np.eye(rows.shape[1]), rows).conj()
    return unit_power(beams.reshape(*channels.shape[:2], layers, -1))


def _sum_rates(channels: Complex, private: Complex) -> Real:
    return np.asarray(log_det_rates(channels, _with_common(private), 0.0)[1].sum(axis=-1))


def _with_common(private: Complex) -> Complex:
    return np.concatenate([np.zeros_like(private[:, :1]), private], axis=1)
