"""The downlink's covariance from that of the soundings, with no paths."""

from collections.abc import Sequence

import numpy as np

from blindbeam_client.arrays import Complex, Real
from blindbeam_client.channels.site import SPEED_OF_LIGHT_M_S, Site

_RIDGE = 1e-3
_WIDEST_SINE = 0.9


def uplink_covariance(soundings: Sequence[Complex], noise_variance: float) -> Complex:
    """The mean of `h^H h` over one user's soundings, each [pilots, ports, N], less the noise.

    Each delay is weighed by the share of it that is signal, so the empty ones add no noise.
    """
    taps = np.concatenate([np.fft.ifft(samples, axis=0, norm="ortho") for samples in soundings])
    powers = np.mean(np.abs(taps) ** 2, axis=(1, 2))
    weights = np.maximum(1 - noise_variance / np.maximum(powers, 1e-300), 1e-3)
    rows = (taps * np.sqrt(weights)[:, None, None]).reshape(-1, taps.shape[-1])
    covariance = rows.conj().T @ rows / len(rows) - noise_variance * weights.mean() * np.eye(taps.shape[-1])
    power = max(powers.mean() - noise_variance, 1e-3 * powers.mean()) * taps.shape[-1]
    return _positive(covariance, power)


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
    spacings_m = site.element_spacing_m, site.dl_element_spacing_m or site.element_spacing_m
    across, up = (
        _resampler(count, ul_m * site.ul_carrier_hz, dl_m * site.dl_carrier_hz)
        for count, (ul_m, dl_m) in ((columns, spacings_m), (rows, (site.row_spacing_m, site.row_spacing_m)))
    )
    pairs = covariance.reshape(*shape, *shape).transpose(0, 3, 1, 4, 2, 5).reshape(-1, columns**2, rows**2)
    moved = (across @ pairs @ up.T).reshape(polarizations, polarizations, columns, columns, rows, rows)
    return _positive(moved.transpose(0, 2, 4, 1, 3, 5).reshape(covariance.shape), covariance.trace().real)


def _resampler(count: int, uplink_m_hz: float, downlink_m_hz: float) -> Real:
    """From the entries of a line's covariance to those at another spacing, [count^2, count^2].

    Directions are taken to lie where the uplink tells them apart, which on a sparse line is near broadside.
    """
    uplink, downlink = uplink_m_hz / SPEED_OF_LIGHT_M_S, downlink_m_hz / SPEED_OF_LIGHT_M_S
    lags, widest_sine = np.arange(1 - count, count), min(_WIDEST_SINE, 0.5 / uplink)
    known, wanted = (
        np.sinc(2 * widest_sine * (d * lags[:, None] - uplink * lags)) for d in (uplink, downlink)
    )
    at_lag = np.subtract.outer(range(count), range(count)).reshape(-1, 1) == lags
    predictor = np.linalg.solve(known + _RIDGE * np.eye(len(lags)), wanted.T).T
    return np.asarray(at_lag @ predictor @ (at_lag / at_lag.sum(axis=0)).T)


def _positive(matrix: Complex, trace: float) -> Complex:
    """Without its negative eigenvalues, and of this trace."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-12 * np.abs(values).max() + 1e-300)
    return np.asarray((vectors * (trace * values / values.sum())) @ vectors.conj().T)
