"""What perfect CSIT gives: WMMSE on the true channels, without a common stream."""

import numpy as np

from blindbeam_client.arrays import Complex, Real
from blindbeam_client.baselines.ergodic import adjoint, unit_power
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
    offsets_db = np.repeat(_START_OFFSETS_DB, len(channels))[:, None, None, None]
    stacked = np.tile(channels, (len(_START_OFFSETS_DB), 1, 1, 1)) * 10 ** (snr_db / 20)
    beams = _regularised_zero_forcing(stacked * 10 ** (offsets_db / 20), layers)
    for step in range(_WARM_UP_STEPS):
        beams = _step(stacked * 10 ** (offsets_db * (1 - step / _WARM_UP_STEPS) / 20), beams)

    # Nesterov's momentum, dropped wherever a step with it would lose.
    previous, streak = beams, np.zeros(len(beams))
    history = [_sum_rates(stacked, beams)]
    for _ in range(_MAX_STEPS):
        momentum = (streak / (streak + 3))[:, None, None, None]
        trial = _step(stacked, unit_power(beams + momentum * (beams - previous)))
        rates = _sum_rates(stacked, trial)
        better = rates >= history[-1]
        previous, beams = beams, np.where(better[:, None, None, None], trial, beams)
        streak = np.where(better, streak + 1, 0)
        history.append(np.where(better, rates, history[-1]))
        if len(history) > _PATIENCE and (history[-1] <= history[-1 - _PATIENCE] * (1 + _TOLERANCE)).all():
            break
    best = history[-1].reshape(-1, len(channels)).argmax(axis=0)
    return np.asarray(beams[best * len(channels) + np.arange(len(channels))])


def _step(channels: Complex, beams: Complex) -> Complex:
    """One round of WMMSE at unit noise and unit power.

    The receivers are U_k = (sum_j H_k V_j V_j^H H_k^H + I)^-1 H_k V_k, with errors E_k = I - U_k^H H_k V_k.
    With G the rows U_k^H H_k and mu = sum_k tr(U_k E_k^-1 U_k^H), the beams are G^H (G G^H + mu E)^-1,
    scaled to unit power.
    """
    batch, users, layers, antennas = beams.shape
    seen = channels @ beams.reshape(batch, 1, -1, antennas).mT
    own = channels @ beams.mT
    receivers = np.linalg.solve(seen @ adjoint(seen) + np.eye(channels.shape[-2]), own)
    errors = np.eye(layers) - adjoint(receivers) @ own
    weighted = np.linalg.solve(errors, adjoint(receivers) @ receivers)
    mu = np.trace(weighted, axis1=-2, axis2=-1).real.sum(axis=1)
    rows = (adjoint(receivers) @ channels).reshape(batch, -1, antennas)
    loading = np.einsum("b,bkij,kl->bkilj", mu, errors, np.eye(users)).reshape(batch, users * layers, -1)
    return unit_power(_solved(rows, loading).reshape(beams.shape))


def _regularised_zero_forcing(channels: Complex, layers: int) -> Complex:
    """On each user's strongest eigenmodes, at unit noise."""
    _, values, modes = np.linalg.svd(channels, full_matrices=False)
    rows = (values[..., None] * modes)[:, :, :layers].reshape(len(channels), -1, channels.shape[-1])
    loading = rows.shape[1] * np.eye(rows.shape[1])
    return unit_power(_solved(rows, loading).reshape(*channels.shape[:2], layers, -1))


def _solved(rows: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """The columns of G^H (G G^H + loading)^-1, as rows."""
    return np.linalg.solve(rows @ adjoint(rows) + loading, rows).conj()


def _sum_rates(channels: Complex, private: Complex) -> Real:
    return np.asarray(log_det_rates(channels, _with_common(private), 0.0)[1].sum(axis=-1))


def _with_common(private: Complex) -> Complex:
    return np.concatenate([np.zeros_like(private[:, :1]), private], axis=1)
