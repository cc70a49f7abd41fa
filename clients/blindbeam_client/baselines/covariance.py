"""The downlink's covariance from that of the soundings, with no paths."""

from collections.abc import Sequence

import numpy as np

from blindbeam_client.arrays import Complex, Real
from blindbeam_client.channels.site import SPEED_OF_LIGHT_M_S, Site

_DEVIATIONS = 3.0
_RIDGE = 1e-3
_WIDEST_SINE = 0.9
_TYPICAL_SINE = 0.3


def uplink_covariance(soundings: Sequence[Complex], noise_variance: float) -> Complex:
    """The mean of `h^H h` over one user's soundings, each [pilots, ports, N], less the noise.

    Only the delays that stand out of the noise count, and always the strongest. It may be indefinite.
    """
    taps = np.concatenate([np.fft.ifft(samples, axis=0, norm="ortho") for samples in soundings])
    powers = np.mean(np.abs(taps) ** 2, axis=(1, 2))
    kept = powers >= min(powers.max(), noise_variance * (1 + _DEVIATIONS / np.sqrt(taps[0].size)))
    rows, noise = taps[kept].reshape(-1, taps.shape[-1]), min(noise_variance, 0.9 * powers.max())
    return np.asarray(kept.mean() * (rows.conj().T @ rows / len(rows) - noise * np.eye(rows.shape[1])))


def unpolarised(covariance: Complex, share: float = 1.0) -> Complex:
    """Move a covariance over two polarisations, the slowest index, towards their mean on each."""
    half = covariance.shape[-1] // 2
    mean = share * (covariance[..., :half, :half] + covariance[..., half:, half:]) / 2
    mixed = (1 - share) * covariance
    mixed[..., :half, :half] += mean
    mixed[..., half:, half:] += mean
    return mixed


def at_downlink_carrier(covariance: Complex, site: Site) -> Complex:
    """Resample a covariance in the standard's order for the downlink's wavelength.

    Between two elements it is the angular spectrum's transform at their distance in wavelengths. That is
    band-limited, so the distances of the uplink predict those of the downlink linearly.
    """
    polarizations, columns, rows = shape = site.panel.shape
    across, up = map(_resampler, (columns, rows), *_spacings(site))
    pairs = covariance.reshape(*shape, *shape).transpose(0, 3, 1, 4, 2, 5).reshape(-1, columns**2, rows**2)
    moved = (across @ pairs @ up.T).reshape(polarizations, polarizations, columns, columns, rows, rows)
    return moved.transpose(0, 2, 4, 1, 3, 5).reshape(covariance.shape)


def widened(covariance: Complex, site: Site) -> Complex:
    """Spread each direction as far as the downlink's wavelength typically moves one, without moving it."""
    (uplink, _), (downlink, _) = _spacings(site)
    column = np.indices(site.panel.shape)[1].ravel()
    phases = 2 * np.pi * (downlink - uplink) * _TYPICAL_SINE * (column - column[:, None])
    return np.asarray(covariance * np.exp(-(phases**2) / 2))


def _spacings(site: Site) -> Real:
    """In wavelengths: [uplink and downlink, between columns and between rows]."""
    metres = [
        [each or site.element_spacing_m, site.row_spacing_m] for each in (None, site.dl_element_spacing_m)
    ]
    return np.asarray(np.multiply(metres, [[site.ul_carrier_hz], [site.dl_carrier_hz]]) / SPEED_OF_LIGHT_M_S)


def _resampler(count: int, uplink: float, downlink: float) -> Real:
    """From the entries of a line's covariance to those at another spacing, [count^2, count^2].

    Directions are taken to lie where the uplink tells them apart, which on a sparse line is near broadside.
    """
    lags, widest_sine = np.arange(1 - count, count), min(_WIDEST_SINE, 0.5 / uplink)
    known, wanted = (
        np.sinc(2 * widest_sine * (d * lags[:, None] - uplink * lags)) for d in (uplink, downlink)
    )
    at_lag = np.subtract.outer(range(count), range(count)).reshape(-1, 1) == lags
    predictor = np.linalg.solve(known + _RIDGE * np.eye(len(lags)), wanted.T).T
    return np.asarray(at_lag @ predictor @ (at_lag / at_lag.sum(axis=0)).T)


def positive(covariance: Complex) -> Complex:
    """An estimate with the same trace and no negative eigenvalue.

    The negative ones show how far noise moves an eigenvalue, so all are lowered by as much.
    """
    values, vectors = np.linalg.eigh(covariance)
    kept = np.maximum(values - np.clip(-values[0], 0, 0.99 * values[-1]), 0)
    return np.asarray((vectors * (kept * abs(values.sum()) / kept.sum())) @ vectors.conj().T)
