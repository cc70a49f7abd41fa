"""What is known of a user after a sounding: the paths and their covariance."""

import math
from typing import NamedTuple

import numpy as np

from blindbeam.numerics.types import Complexes, Reals
from blindbeam.phy import layout
from blindbeam.phy.layout import DIRECTION, HEADER, PATTERN, PREFIX, ROW

_PLAIN = (layout.EXTENDED, 1.0, 1.0, 1.0, 4.0, 1.0, 0.0, 0.0)  # the prefix that the short layout stands for

COHERENT = 0.9
"""The given reciprocity from which a user's phases are relied on to part its layers."""


class Kind(NamedTuple):
    """What decides how a user's antennas become streams, and whether its estimate fits an array."""

    ports: int
    receive_antennas: int
    polarizations: int
    planar: bool
    coherent: bool


_PLAIN_KIND = Kind(1, 1, 1, False, False)


class PathEstimate:
    """The paths of a user's newest sounding, strongest first. `len()` is their number: 0 for noise alone.

    At f Hz from the uplink carrier, the element in column c and row r sees a path as
    `gain * exp(-j 2 pi f delay) * exp(-j 2 pi (c d_c sine + r d_r sin(elevation)) (ul_carrier + f) / c0)`.

    Attributes:
        values: Everything in one flat array, from which `PathEstimate(values)` is rebuilt.
        digests: Of the last soundings that are pooled in it, by which its keeper knows one that comes again.
    """

    __slots__ = ("_count", "_kind", "_prefix", "_start", "digests", "values")

    def __init__(self, values: Reals, digests: tuple[int, ...] = ()) -> None:
        if values.dtype != np.float64 or values.ndim != 1 or len(values) < HEADER:
            raise ValueError(f"a path estimate is a flat float64 array of at least {HEADER} values")
        extended = values.item(layout.MARK) == layout.EXTENDED and len(values) >= PREFIX + HEADER
        self._start = PREFIX if extended else 0
        self._prefix: tuple[float, ...] = tuple(values[:PREFIX].tolist()) if extended else _PLAIN
        count = values.item(self._start + layout.COUNT)
        if not (count >= 0 and count.is_integer() and len(values) == self._length(count)):
            raise ValueError(f"{len(values)} values are not those of an estimate with {count:g} paths")
        self.values, self._count = np.ascontiguousarray(values), int(count)
        self._kind, self.digests = _PLAIN_KIND, digests
        if extended:
            _, ports, polarizations, antennas, parameters = map(int, self._prefix[: layout.SOUNDINGS])
            self._kind = Kind(
                ports, antennas, polarizations, parameters > 4, self._header(layout.GIVEN_ETA) >= COHERENT
            )

    def _length(self, count: float) -> float:
        """That of an estimate with this many paths; NaN if the prefix is not one that kernels can trust."""
        _, ports, polarizations, antennas, parameters, soundings, directions, _ = self._prefix
        length = HEADER + ROW * count + parameters * count * parameters * count
        if not self._start:
            return length
        if not (
            ports in (1, 2, 3, 4)
            and polarizations in (1, 2)
            and antennas in (1, 2, 3, 4)
            and parameters in (4, 5)
            and soundings >= 1
            and directions >= 0
            and directions.is_integer()
        ):
            return math.nan
        return PREFIX + length + count * (PATTERN + 2 * ports * polarizations) + DIRECTION * directions

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"PathEstimate({self._count} paths, noise_variance={self.noise_variance:.3g})"

    def _header(self, field: int) -> float:
        return self.values.item(self._start + field)

    def _table(self, skip: int, rows: int, columns: int) -> Reals:
        first = self._start + HEADER + skip
        return self.values[first : first + rows * columns].reshape(rows, columns)

    @property
    def _rows(self) -> Reals:
        first = self._start + HEADER
        return self.values[first : first + ROW * self._count].reshape(self._count, ROW)

    @property
    def _extras(self) -> Reals:
        pairs = self.ports * int(self._prefix[layout.POLARIZATIONS])
        return self._table(self._count * ROW + self.covariance.size, self._count, PATTERN + 2 * pairs)

    def _with_directions(self, soundings: int, directions: Reals, diffuse: float) -> "PathEstimate":
        """The same newest sounding, with these directions for the older ones."""
        prefix = [*self._prefix[: layout.SOUNDINGS], soundings, len(directions), diffuse]
        newest = self.values[
            self._start : len(self.values) - DIRECTION * int(self._prefix[layout.DIRECTIONS])
        ]
        extras = [] if self._start else [0.0, 0.0, 1.0, 0.0] * self._count
        return PathEstimate(np.concatenate([prefix, newest, extras, directions.ravel()]))

    @property
    def extended(self) -> bool:
        """Whether `values` has the longer layout, for a panel, several antennas or several soundings."""
        return self._start > 0

    @property
    def ports(self) -> int:
        """How many of the user's ports were measured."""
        return int(self._prefix[layout.PORTS])

    @property
    def receive_antennas(self) -> int:
        """How many antennas the user listens on."""
        return int(self._prefix[layout.RECEIVE_ANTENNAS])

    @property
    def soundings(self) -> int:
        """How many soundings are pooled in it, up to the cell's `memory`."""
        return int(self._prefix[layout.SOUNDINGS])

    @property
    def delays_s(self) -> Reals:
        """[L]."""
        return self._rows[:, layout.DELAY_S]

    @property
    def sines(self) -> Reals:
        """[L], of the angles from broadside. Noise can take one a little past 1."""
        return self._rows[:, layout.SINE]

    @property
    def angles_deg(self) -> Reals:
        """[L], from broadside."""
        return _degrees(self.sines)

    @property
    def elevations_deg(self) -> Reals:
        """[L], from the horizon; 0 on an array of one row."""
        return _degrees(self._extras[:, layout.VERTICAL]) if self._start else np.zeros(self._count)

    @property
    def places(self) -> Reals:
        """[L, 3]: each path's delay, and the sines of its angle and its elevation."""
        places = self._rows[:, :3].copy()
        places[:, 2] = self._extras[:, layout.VERTICAL] if self._start else 0.0
        return places

    @property
    def gains(self) -> Complexes:
        """[L], of the first port and polarisation."""
        return (
            self.all_gains[:, 0, 0]
            if self._start
            else self._rows.view(np.complex128)[:, layout.GAIN_REAL // 2]
        )

    @property
    def all_gains(self) -> Complexes:
        """[L, ports, polarisations]."""
        gains = self._rows.view(np.complex128)[:, layout.GAIN_REAL // 2, None]
        if self._start:
            gains = gains * self._extras.view(np.complex128)[:, PATTERN // 2 :]
        return gains.reshape(self._count, self.ports, int(self._prefix[layout.POLARIZATIONS]))

    @property
    def covariance(self) -> Reals:
        """[4L, 4L], the inverse observed Fisher matrix of each path's (delay_s, sine, Re gain, Im gain).

        With several rows it is [5L, 5L], and each path's fifth is the sine of its elevation. With several
        ports or polarisations the gain is the factor that all of a path's gains share, scaled to their RMS.
        """
        size = int(self._prefix[layout.PARAMETERS]) * self._count
        return self._table(self._count * ROW, size, size)

    @property
    def power(self) -> float:
        """The channel's mean power per sample, without the noise."""
        return self._header(layout.POWER)

    @property
    def unexplained(self) -> float:
        """The part of `power` that no path explains."""
        return self._header(layout.UNEXPLAINED)

    @property
    def noise_variance(self) -> float:
        """Per sample, as given or as estimated."""
        return self._header(layout.NOISE)

    @property
    def snr_db(self) -> float | None:
        """The uplink SNR per sample, up to 100 dB; None without paths."""
        if not self._count:
            return None
        return 10 * math.log10(self.power / max(self.noise_variance, 1e-10 * self.power))

    @property
    def reciprocity(self) -> float:
        """The paper's eta, as given or as judged from the paths: their RMS, weighted by power."""
        if (given := self._header(layout.GIVEN_ETA)) >= 0:
            return given
        rows = self._rows.tolist()
        if not (power := sum(row[layout.MOMENT] for row in rows)):
            return 1.0
        return math.sqrt(sum(row[layout.MOMENT] * row[layout.ETA] ** 2 for row in rows) / power)

    @property
    def delay_window_s(self) -> tuple[float, float]:
        """The delays that this sounding could tell apart: from, to."""
        start = self._header(layout.WINDOW_START_S)
        return start, start + self._header(layout.WINDOW_S)


def _degrees(sines: Reals) -> Reals:
    degrees: Reals = np.degrees(np.arcsin(np.minimum(np.maximum(sines, -1.0), 1.0)))
    return degrees
