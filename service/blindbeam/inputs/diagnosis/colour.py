"""Noise that is not white, because a channel estimator has interpolated or smoothed the pilots.

Such noise fills the delays around zero, from every direction, and leaves the rest of the window empty. Its
peaks pass for paths, and the empty part for a high SNR. Pilots far enough apart have white noise again.
"""

import functools

import numpy as np

from blindbeam.inputs.diagnosis.case import Case, Finding
from blindbeam.inputs.limits import MIN_PILOTS, Array

_LEAD_CELLS = 4  # before zero delay: no path lies there, and the window's main lobe has ended
_TILT = 4.0
_LEAST_NOISE = 1e-5
_WHITE, _NEARLY_WHITE = 0.1, 0.3  # correlations; linear interpolation leaves a quarter at its own step
_PATTERN = 0.08


def check(case: Case) -> Finding | None:
    """Keep one pilot in so many, if the noise of neighbouring pilots is correlated."""
    if not case.has_a_remainder or len(case.comb) < 3 * MIN_PILOTS or not case.delays:
        return None
    probed = _probes(len(case.comb)) @ case.calibrated
    *early, far = (np.vecdot(probed, probed).real / case.width).tolist()
    if min(early) < _TILT * far + _LEAST_NOISE:
        return None
    correlations = _noise_correlations(case)
    if correlations is None or correlations[1] < _NEARLY_WHITE:
        return None
    step, first = _independent_pilots(case.columns, correlations)
    found = (
        "the noise is not white: the pilots were probably interpolated or smoothed, as nrChannelEstimate does"
    )
    advice = "Send the raw pilots, divided by the known sequence, with their own pilot_spacing_hz"
    kept = case.comb[first::step]
    samples = np.zeros_like(case.samples)
    samples[kept] = case.samples[kept]
    window_s = 1 / (step * case.spacing_hz)
    fits = 0 <= case.estimate.delays_s[0] - case.cell.window_start_s(1 / window_s) < window_s
    if step > 1 and len(kept) >= MIN_PILOTS and fits and (trial := case.retried(samples)):
        return Finding(f"{found}. Only one pilot in {step} was used. {advice}", trial)
    return Finding(f"{found}, so snr_db is too high and weak paths may be noise. {advice}")


@functools.lru_cache(maxsize=16)
def _probes(pilots: int) -> Array:
    """[3, pilots]: filters of unit energy for two delays just before zero, and the window's far side."""
    turns = -_LEAD_CELLS / pilots, -(_LEAD_CELLS + 1) / pilots, 0.5
    window = np.blackman(pilots + 2)[1:-1]
    return np.asarray(
        np.exp(2j * np.pi * np.outer(turns, np.arange(pilots))) * window / np.linalg.norm(window)
    )


def _noise_correlations(case: Case) -> Array | None:
    """The noise's correlation by lag; None if what lies before zero delay is waves, not noise."""
    pilots, panel = len(case.comb), case.cell.panel
    lines = case.columns.reshape(pilots, -1, panel.antennas)[:, :, panel.positions].swapaxes(3, 4)
    windows = np.blackman(pilots + 2)[1:-1, None, None] * np.hanning(panel.columns + 2)[1:-1]
    spectra = abs(np.fft.fft2(lines.reshape(pilots, -1, panel.columns) * windows, axes=(0, 2))) ** 2
    spectra = spectra.reshape(pilots, -1)
    # Paths fill few directions, and the delays on one side of zero; noise fills all, on both sides.
    floor = np.median(spectra, axis=1)
    early = slice(_LEAD_CELLS, _LEAD_CELLS + 2)
    if floor[early].mean() < 0.3 * spectra[early].mean():
        return None
    floor[1:] = np.where(np.arange(1, pilots) <= pilots // 2, floor[1:], floor[:0:-1])
    floor = np.minimum(floor, 1.5 * floor[early].mean())
    correlations = np.fft.ifft(floor).real[: pilots // 2]
    return np.asarray(correlations / correlations[0])


def _independent_pilots(columns: Array, correlations: Array) -> tuple[int, int]:
    """The step and the first of the pilots whose noise is uncorrelated; a step of 1 if there are none.

    An interpolator bends most at the pilots that it was given, which shows in a high difference.
    """
    near, white = (int(np.argmax(correlations < level)) for level in (_NEARLY_WHITE, _WHITE))
    if not near:
        return 1, 0
    bends = np.sum(abs(np.diff(columns, 4, axis=0)) ** 2, axis=1)
    bends = np.minimum(bends, np.quantile(bends, 0.95))  # gaps bend more
    steps = np.arange(max(2, int(0.7 * near)), int(1.5 * near) + 2)
    patterns = (
        np.exp(2j * np.pi * np.arange(2, len(bends) + 2) / steps[:, None]) @ bends / (bends.sum() + 1e-30)
    )
    best = int(abs(patterns).argmax())
    if abs(patterns[best]) < _PATTERN:
        return white or near, 0
    step = int(steps[best])
    return step, round(np.angle(patterns[best]) / (2 * np.pi) * step) % step
