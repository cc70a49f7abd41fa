"""Ours: starting 2D-NOMP from a user's last paths, which hardly move between two soundings.

Only their places carry over. The gains are fitted anew, and so is a jump in the user's timing.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from blindbeam.numerics.jit import inlined, leaf
from blindbeam.numerics.periodogram import HEIGHT, T, V, W, make_periodogram
from blindbeam.numerics.sinusoids import Grid, Samples
from blindbeam.numerics.types import Reals
from blindbeam.phy.directions import NOISE_FLOOR
from blindbeam.phy.paths import PathEstimate
from blindbeam.phy.uplink.detection import OVERSAMPLING, find_peaks
from blindbeam.phy.uplink.fit import Fit, solve_gains, update_correlations
from blindbeam.phy.uplink.report import Units

_FEWEST_PATHS = 5  # Fewer are found about as quickly afresh.
_IN_A_ROW = range(5, 10)  # soundings that are tracked, so that the atoms of a cluster do not grow old
_MOST_LEFT = 0.2  # of the channel's power, by the last paths as they stand
_MORE_UNEXPLAINED = 1.5, 0.015  # a factor on the share that a fresh search left, and a share besides
_NEGLIGIBLE = 0.005  # a share besides, up to which the last paths stand as they are
_SAME_NOISE = 1.25
_PEAKS = 6


class LastPaths(NamedTuple):
    """What the next sounding needs of an estimate.

    Attributes:
        places: Each path's delay, and the sines of its angle and its elevation, [L, 3].
        unexplained: The share of the power that the last fresh search left.
        uses: For how many more soundings they may serve. It varies, so that users who came together are not
            all searched afresh at once.
        moving: Whether they have failed to stand as they were, since the last fresh search.
    """

    places: Reals
    unexplained: float
    noise_variance: float
    uses: int
    moving: bool = False

    @classmethod
    def of(cls, estimate: PathEstimate, tracked_from: Self | None = None) -> Self | None:
        """None if the next sounding should be searched afresh."""
        noise = estimate.noise_variance
        uses = tracked_from.uses - 1 if tracked_from else _IN_A_ROW[hash(noise) % len(_IN_A_ROW)]
        if len(estimate) < _FEWEST_PATHS or not uses:
            return None
        left = tracked_from.unexplained if tracked_from else estimate.unexplained / estimate.power
        return cls(estimate.places, left, noise, uses, bool(tracked_from and tracked_from.moving))

    @property
    def tolerated(self) -> float:
        """The share of the power that they may leave, and not be refined or added to."""
        return self.unexplained + _NEGLIGIBLE

    def led_to(self, estimate: PathEstimate) -> bool:
        """Whether an estimate that started from these is about as good as a fresh one."""
        factor, share = _MORE_UNEXPLAINED
        return (
            bool(len(estimate))
            and estimate.unexplained < (factor * self.unexplained + share) * estimate.power
        )

    def has_noise_of(self, estimate: PathEstimate) -> bool:
        return (
            self.noise_variance / _SAME_NOISE <= estimate.noise_variance <= self.noise_variance * _SAME_NOISE
        )


@inlined
def resume(grid: Grid, y: Samples, fit: Fit, places: Reals, units: Units, noise: float) -> int:
    """Put the last paths in `fit`, with their correlations. Returns their number, or 0 if they do not fit."""
    count, (_, columns, rows) = min(len(places), len(fit.points)), grid.shape
    for i in range(count):
        v, w = places[i, 1] * units.across, places[i, 2] * units.down
        t = places[i, 0] * units.spacing_hz + grid.squint * ((columns - 1) * v + (rows - 1) * w) / 2
        fit.points[i, 0], fit.points[i, 1], fit.points[i, 2] = t, v, w
    of_noise = min(noise * grid.measured * fit.pairs, fit.energy)
    for shifted in (False, True):
        if shifted:
            peaks = np.empty((_PEAKS, 4))
            found = find_peaks(grid, y, make_periodogram(grid, OVERSAMPLING), 10 * noise, 0.05, peaks)
            jump = _timing_jump(grid, peaks[:found], fit.points[:count])
            for i in range(count):
                fit.points[i, 0] += jump
        update_correlations(grid, y, fit, 0, count)
        if solve_gains(fit, count, max(noise, NOISE_FLOOR)) < of_noise + _MOST_LEFT * (fit.energy - of_noise):
            return count
    return 0


@leaf
def _timing_jump(grid: Grid, peaks: Reals, points: Reals) -> float:
    """The common delay that brings the points nearest to the peaks. Some point must go to the highest."""
    (pilots, columns, rows), best, most = grid.shape, 0.0, 0.0
    for anchor in range(len(points) if len(peaks) else 0):
        jump, score = peaks[0, T] - points[anchor, 0], 0.0
        for k in range(len(peaks)):
            for i in range(len(points)):
                t, w = peaks[k, T] - points[i, 0] - jump, peaks[k, W] - points[i, 2]
                cells = ((t - np.rint(t)) * pilots) ** 2 + ((peaks[k, V] - points[i, 1]) * columns) ** 2
                cells += ((w - np.rint(w)) * rows) ** 2
                score += math.sqrt(peaks[k, HEIGHT]) / (1 + i) / (1 + 4 * cells) ** 2
        if score > most:
            best, most = jump, score
    return best
