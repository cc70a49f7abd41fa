"""A sounding under examination: its samples, its paths, and the measurements that several checks share."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from blindbeam.inputs.diagnosis.continuity import Continuity, continuity_of
from blindbeam.inputs.diagnosis.precheck import A_REMAINDER, EVERYTHING, NOTHING, precheck
from blindbeam.inputs.diagnosis.taps import Taps, take_taps
from blindbeam.inputs.limits import MIN_PILOTS, Array
from blindbeam.phy import Cell, Panel, PathEstimate, Sounding, extract_paths
from blindbeam.phy.cell import SPEED_OF_LIGHT_M_S

MAX_TRIALS = 4
"""How often one sounding's paths may be extracted again."""

_LOUD_PILOT = 3.0  # times the mean power
_SMALL_REMAINDER, _LARGE_REMAINDER = 1e-4, 0.01  # of the power
_NATS_PER_PATH = 12.0  # about what a path must explain to be detected
_LEAST_GAIN_NATS, _LEAST_GAIN_NATS_PER_SAMPLE = 20.0, 0.02


class Finding(NamedTuple):
    """What a check found. `mended` is the case to go on with, if the samples could be put right."""

    warning: str
    mended: "Case | None" = None


class Case:
    """One sounding and its paths. The checks see only the comb of pilots that carries samples.

    Every sounding pays for making one, so that is a few calls of kernels and hardly any of NumPy.

    Attributes:
        places: Where each pilot that was sent lies in the samples; None if none was moved.
        width: Ports times antennas, and `size` the samples on live pilots.
        comb: The pilots from the first live one to the last, `spacing_hz` apart.
        turns_per_sine: The phase from one column to the next at the carrier, in turns, for a sine of 1.
        shared: The bits of `precheck`; all of them if the paths are too many or leave too much.
    """

    _continuity: Continuity | None = None
    _taps: Taps | None = None
    _lines: tuple[Array, Array] | None = None

    def __init__(self, sounding: Sounding, cell: Cell, estimate: PathEstimate, places: Array | None) -> None:
        self.sounding, self.cell, self.estimate, self.places = sounding, cell, estimate, places
        self.samples: Array = sounding.samples
        self._trials = iter(range(MAX_TRIALS))
        self._columns = np.ascontiguousarray(self.samples, np.complex128).reshape(len(self.samples), -1)
        self._paths = np.array((estimate.delays_s, estimate.sines))
        self.width = self._columns.shape[1]
        self.turns_per_sine = cell.spacing_m * cell.ul_carrier_hz / SPEED_OF_LIGHT_M_S
        spacing_hz = float(sounding.pilot_spacing_hz or cell.pilot_spacing_hz)
        first, last, step, self.live_pilots, self._power, peak, shared, self._aslant = precheck(
            self._columns,
            self._paths,
            spacing_hz,
            self.turns_per_sine,
            cell.panel.columns,
            cell.panel.rows > 1,
        )
        self.comb, self.spacing_hz = range(first, last + 1, step), step * spacing_hz
        self.size = self.live_pilots * self.width
        if len(self.comb) < len(self._columns):
            self._columns = np.ascontiguousarray(self._columns[first : last + 1 : step])
        self.has_a_loud_pilot = peak > _LOUD_PILOT * self._power
        noise, power = estimate.noise_variance, estimate.power
        self.noise_share = noise / (noise + power + 1e-300)
        self.unexplained_share = estimate.unexplained / (noise + power + 1e-300)
        if self.live_pilots < MIN_PILOTS:
            shared = NOTHING
        elif self.has_a_loud_pilot or len(estimate) >= cell.max_paths:
            shared = EVERYTHING
        elif (remainder := self.unexplained_share - 0.1 * self.noise_share) > _SMALL_REMAINDER:
            shared |= EVERYTHING if remainder > _LARGE_REMAINDER else A_REMAINDER
        self.shared = shared

    # Not `cached_property`, which in Python 3.11 holds one lock for all instances and threads.
    @property
    def continuity(self) -> Continuity:
        """How well each pilot follows from its neighbours."""
        if self._continuity is None:
            self._continuity = continuity_of(self._columns, self._power**-0.5)
        return self._continuity

    @property
    def taps(self) -> Taps:
        """What each antenna receives at the strongest paths' delays."""
        if self._taps is None:
            band = self._power**-0.5, self._paths, self._aslant, self.spacing_hz, self.turns_per_sine
            noise, factors = self.noise_share / len(self.comb), _factors(self.cell.ul_calibration, self.width)
            self._taps = Taps(*take_taps(self._columns, *band, noise, factors, self.lines[0]))
        return self._taps

    @property
    def aslant_sine(self) -> float:
        """That of the strongest path off broadside that may have been split; 0 if there is none."""
        return 0.0 if self._aslant < 0 else float(self._paths.item(1, self._aslant))

    @property
    def lines(self) -> tuple[Array, Array]:
        """The lines along the cell's columns, and those along its rows: indices into ports * antennas."""
        if self._lines is None:
            self._lines = _lines_of(self.cell.panel, self.width)
        return self._lines

    @property
    def columns(self) -> Array:
        """[comb, ports * antennas], of unit power."""
        return np.asarray(self._columns * self._power**-0.5)

    @property
    def powers(self) -> Array:
        """[comb], each pilot's."""
        return np.asarray(np.vecdot(self._columns, self._columns).real / (self._power * self.width))

    def as_sent(self, pilots: Array) -> list[int]:
        """The indices that these pilots of the comb had in the request, sorted."""
        places = self.comb.start + self.comb.step * pilots
        return sorted(
            (places if self.places is None else np.flatnonzero(np.isin(self.places, places))).tolist()
        )

    def retried(self, samples: Array | None = None, **cell_fields: Any) -> "Case | None":
        """The case with other samples or another cell; None if it has no paths, or the trials are used up."""
        if next(self._trials, None) is None:
            return None
        sounding = self.sounding if samples is None else dataclasses.replace(self.sounding, samples=samples)
        cell = dataclasses.replace(self.cell, **cell_fields) if cell_fields else self.cell
        try:
            estimate = extract_paths(sounding, cell)
        except ValueError:
            return None
        trial = Case(sounding, cell, estimate, self.places)
        trial._trials = self._trials
        return trial if len(estimate) else None

    def gain_over(self, other: "Case") -> float:
        """By how many nats this case's paths describe its samples more briefly than the other's do."""
        fewer_paths = len(other.estimate) - len(self.estimate)
        return self.size * math.log(other.misfit / self.misfit) + _NATS_PER_PATH * fewer_paths

    def is_better_than(self, other: "Case") -> bool:
        """Whether it fits clearly better, or as well with clearly fewer paths."""
        if len(self.estimate) <= 0.75 * len(other.estimate) and self.misfit < 1.05 * other.misfit:
            return True
        return self.gain_over(other) > _LEAST_GAIN_NATS + _LEAST_GAIN_NATS_PER_SAMPLE * self.size

    @property
    def misfit(self) -> float:
        """The power per sample that the paths leave."""
        return self.estimate.noise_variance + self.estimate.unexplained + 1e-300


def lines_along(grid: Array, axis: int) -> Array:
    """[lines, length]: the entries of `grid` along one axis."""
    return np.ascontiguousarray(np.moveaxis(grid, axis, -1).reshape(-1, grid.shape[axis]))


@functools.lru_cache(maxsize=64)
def _lines_of(panel: Panel, width: int) -> tuple[Array, Array]:
    grid = np.arange(0, width, panel.antennas)[:, None, None, None] + panel.positions
    return lines_along(grid, 2), lines_along(grid, 3)


@functools.lru_cache(maxsize=64)
def _factors(calibration: tuple[complex, ...] | None, width: int) -> Array:
    factors = np.resize(np.array(calibration or 1, np.complex128), width)
    return np.asarray(factors / np.sqrt(np.mean(abs(factors) ** 2)))
