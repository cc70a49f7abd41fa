"""The delay ramp that NVIDIA Aerial takes out of every four resource blocks, and does not put back.

Within such a group the phase is then flat, and it makes up for that in one step to the next group. That step
tells the ramp, but for whole turns. Those shift every delay alike, which changes no beam.
A group is two pilots or four, with a PRG of two blocks or of one.
"""

import cmath
import math

import numpy as np

from blindbeam.inputs.diagnosis.case import Case, Finding
from blindbeam.inputs.limits import Array

_FLAT = math.cos(0.8)
_LEAST_STEP_RAD, _DEVIATIONS = 0.1, 4.0
_EARLIEST_TURNS = 1 / 8


def check(case: Case) -> Finding | None:
    """Put the ramp back, if the pilots come in flat groups and then fit much better."""
    if not case.doubts_pilots or case.comb.step > 1 or len(case.comb) < 12:
        return None
    steps, start = case.continuity.steps, case.comb.start
    quarters = (steps[: len(steps) // 4 * 4].reshape(-1, 4).sum(axis=0) / (len(steps) // 4)).tolist()
    # The mean step into the first pilot of every four, into the second, and so on.
    first, second, third, fourth = (quarters[(pilot - start - 1) % 4] for pilot in range(4))
    for group, across, within in (
        (2, (first + third) / 2, (second + fourth) / 2),
        (4, first, (second + third + fourth) / 3),
    ):
        size = abs(within)
        if size < 0.2 or within.real < _FLAT * size:
            continue
        least = _LEAST_STEP_RAD + _DEVIATIONS * math.sqrt(abs(1 / size**2 - 1) * group / case.size)
        if abs(across - within) < least * size:
            continue
        joints = steps[group - start % group - 1 :: group]
        if np.median(abs(np.angle(joints / within))) < least / 2:  # a few seams, not one at every joint
            continue
        trials = filter(
            None, (case.retried(samples) for samples in _with_ramps(case, group, across / within))
        )
        best = max(trials, key=lambda trial: trial.gain_over(case), default=None)
        if best and best.is_better_than(case):
            return Finding(
                f"a delay ramp had been taken out of every {group} pilots, as Aerial does for every 4 "
                "blocks, and was put back. All delays may be off by one multiple of "
                f"{1 / (group * case.spacing_hz):.3g} s, which changes no beam",
                best,
            )
    return None


def _with_ramps(case: Case, group: int, step: complex) -> list[Array]:
    """The samples with one ramp for all groups, and with each group's own, which a fading channel needs."""
    pilots = len(case.samples)
    steps = np.zeros(-(-pilots // group) * group + 1, complex)
    steps[case.comb.start + 1 : case.comb.stop] = case.continuity.steps
    turns = (-cmath.phase(step) / (2 * math.pi) + _EARLIEST_TURNS) % 1 - _EARLIEST_TURNS
    # The ramp starts at a group's first subcarrier, so the step out of a group is its own whole ramp.
    joints = steps[group::group]
    own = turns - np.angle(joints * joints.sum().conjugate() + 1e-6) / (2 * math.pi)
    offsets = (np.arange(pilots) % group + 0.5) / group
    ramps = (np.exp(-2j * np.pi * offsets * each) for each in (turns, np.repeat(own, group)[:pilots]))
    return [_earliest((case.samples.T * ramp).T, group) for ramp in ramps]


def _earliest(samples: Array, group: int) -> Array:
    """The samples with the whole turns that keep their delays together, at the start of the window."""
    pilots = len(samples)
    columns = samples.reshape(pilots, -1) * np.hanning(pilots + 2)[1:-1, None]
    profile = np.sum(abs(np.fft.ifft(columns, axis=0)) ** 2, axis=1)
    amplitudes = np.sqrt(np.maximum(profile - 2 * np.quantile(profile, 0.25) - 1e-3 * profile.max(), 0))
    shifts = np.arange(group) / group
    shift = shifts[(((np.arange(pilots) / pilots + shifts[:, None] + 1 / 16) % 1) ** 2 @ amplitudes).argmin()]
    return np.ascontiguousarray((samples.T * np.exp(-2j * np.pi * shift * np.arange(pilots))).T)
