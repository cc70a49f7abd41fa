"""When a user's soundings need checking again.

A misread comes from the sender's code or radio, so it seldom starts between two soundings. When it does, it
splits the paths, leaves more of the power unexplained, or changes the noise.
"""

import math
from typing import NamedTuple, Self

from blindbeam.inputs.upload import Reading
from blindbeam.phy import PathEstimate

PASSES_AFTER_A_WARNING = 8
"""A check can miss a faint fault. So after a warning, this many soundings in a row must pass."""
MOST_UNCHECKED = 63
"""Soundings in a row. This finds a fault that the first check missed, or that leaves the fit as it was."""

_MORE_PATHS = 1.1  # times as many
_MORE_UNEXPLAINED = 1.25  # times the share of the power
_NOISE_DEVIATIONS = 5.0  # of its estimate, either way, since interpolation lowers it
_NEGLIGIBLE = 0.001  # of the power


class Baseline(NamedTuple):
    """How a user's last checked sounding was laid out, and how well its paths fitted.

    Attributes:
        unexplained: As a share of the power.
        passes_due: How many more soundings must pass the checks before any is spared them.
        unchecked: How many have been spared since.
    """

    layout: tuple[object, ...]
    paths: int
    unexplained: float
    noise_variance: float
    passes_due: int
    unchecked: int = 0

    @classmethod
    def of(cls, reading: Reading, estimate: PathEstimate, warned: bool, before: Self | None) -> Self:
        """That of a sounding which has just been checked."""
        due = PASSES_AFTER_A_WARNING if warned else max(before.passes_due - 1, 0) if before else 0
        unexplained = estimate.unexplained / estimate.power if len(estimate) else 0.0
        return cls(_layout(reading), len(estimate), unexplained, estimate.noise_variance, due)

    def covers(self, reading: Reading, estimate: PathEstimate) -> bool:
        """Whether this sounding may go unchecked."""
        if self.passes_due or self.unchecked >= MOST_UNCHECKED or self.layout != _layout(reading):
            return False
        power, noises = estimate.power, (self.noise_variance, estimate.noise_variance)
        scatter = _NOISE_DEVIATIONS / math.sqrt(reading.samples.size)
        return (
            0 < len(estimate) <= _MORE_PATHS * self.paths
            and estimate.unexplained <= (_MORE_UNEXPLAINED * self.unexplained + _NEGLIGIBLE) * power
            and max(noises) <= (1 + scatter) * min(noises) + _NEGLIGIBLE * power
        )

    def after_unchecked(self) -> Self:
        return self._replace(unchecked=self.unchecked + 1)


def _layout(reading: Reading) -> tuple[object, ...]:
    return reading.samples.shape, reading.guessed_ports, reading.places is None
