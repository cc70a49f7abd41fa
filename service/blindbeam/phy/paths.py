"""What is known of a user after a sounding: the paths and their covariance."""

import math

import numpy as np

from blindbeam.phy.numerics.types import Complexes, Reals

# `PathEstimate.values` is a header, a row per path, and the [4L, 4L] covariance of the rows' first four
# columns. Stores keep it as it is, so a change here is a new record format. GIVEN_ETA is -1 for unknown,
# UNEXPLAINED is the channel's power outside the paths, and ETA and MOMENT come from `clusters.judge_paths`.
COUNT, POWER, NOISE, UNEXPLAINED, GIVEN_ETA, WINDOW_START_S, WINDOW_S = range(7)
DELAY_S, SINE, GAIN_REAL, GAIN_IMAG, ETA, MOMENT = range(6)
HEADER, ROW = 7, 6


class PathEstimate:
    """The paths of one sounding, strongest first. `len()` is their number: 0 if only noise was seen.

    At f Hz from the uplink carrier, element n of a path is
    `gain * exp(-j 2 pi f delay) * exp(-j 2 pi n d sine (ul_carrier + f) / c)`.

    Attributes:
        values: Everything in one flat array, from which `PathEstimate(values)` is rebuilt.
    """

    __slots__ = ("_count", "values")

    def __init__(self, values: Reals) -> None:
        if values.dtype != np.float64 or values.ndim != 1 or len(values) < HEADER:
            raise ValueError(f"a path estimate is a flat float64 array of at least {HEADER} values")
        count = values.item(COUNT)
        if not (
            count >= 0 and count.is_integer() and len(values) == HEADER + ROW * count + 16 * count * count
        ):
            raise ValueError(f"{len(values)} values are not those of an estimate with {count:g} paths")
        self.values, self._count = np.ascontiguousarray(values), int(count)

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"PathEstimate({self._count} paths, noise_variance={self.noise_variance:.3g})"

    @property
    def _rows(self) -> Reals:
        return self.values[HEADER : HEADER + ROW * self._count].reshape(self._count, ROW)

    @property
    def delays_s(self) -> Reals:
        """[L]."""
        return self._rows[:, DELAY_S]

    @property
    def sines(self) -> Reals:
        """[L], of the angles from broadside. Noise can take one a little past 1."""
        return self._rows[:, SINE]

    @property
    def angles_deg(self) -> Reals:
        """[L], from broadside."""
        return np.array([math.degrees(math.asin(max(-1.0, min(1.0, sine)))) for sine in self.sines.tolist()])

    @property
    def gains(self) -> Complexes:
        """[L]."""
        return self._rows.view(np.complex128)[:, GAIN_REAL // 2]

    @property
    def covariance(self) -> Reals:
        """[4L, 4L], the inverse observed Fisher matrix of each path's (delay_s, sine, Re gain, Im gain)."""
        return self.values[HEADER + ROW * self._count :].reshape(4 * self._count, 4 * self._count)

    @property
    def power(self) -> float:
        """The channel's mean power per sample, without the noise."""
        return self.values.item(POWER)

    @property
    def noise_variance(self) -> float:
        """Per sample, as given or as estimated."""
        return self.values.item(NOISE)

    @property
    def snr_db(self) -> float | None:
        """The uplink SNR per sample, up to 100 dB; None without paths."""
        if not self._count:
            return None
        return 10 * math.log10(self.power / max(self.noise_variance, 1e-10 * self.power))

    @property
    def reciprocity(self) -> float:
        """The paper's eta, as given or as judged from the paths: their RMS, weighted by power."""
        if (given := self.values.item(GIVEN_ETA)) >= 0:
            return given
        rows = self._rows.tolist()
        if not (power := sum(row[MOMENT] for row in rows)):
            return 1.0
        return math.sqrt(sum(row[MOMENT] * row[ETA] ** 2 for row in rows) / power)

    @property
    def delay_window_s(self) -> tuple[float, float]:
        """The delays that this sounding could tell apart: from, to."""
        start = self.values.item(WINDOW_START_S)
        return start, start + self.values.item(WINDOW_S)
