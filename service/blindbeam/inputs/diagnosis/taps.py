"""A sounding at a few delays. There the noise is far lower, and the waves come from few directions."""

import math
from typing import NamedTuple

import numpy as np

from blindbeam.inputs.limits import Array
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.phasors import phasor
from blindbeam.numerics.types import Complexes, Integers, Reals
from blindbeam.numerics.vectors import abs2

LEAD_CELLS = 4
"""How far before zero delay the noise is probed: no path lies there, and the window's main lobe has ended."""

_TAPS = 5
_EARLY, _EARLIER, _FAR, _PATH, _PATH_SLOPE, _ROWS = range(_TAPS, _TAPS + 6)
_OVER_NOISE, _UNDER_PEAK = 3.0, 0.01


class Taps(NamedTuple):
    """For samples of unit power. The strongest paths' delays come first, then those beside the strongest.

    Attributes:
        values: complex64 [taps, ports * antennas], calibrated.
        weights: [taps]: near 1 for a tap well above the noise and the strongest tap's sidelobes, else less.
        own: How many of the taps hold a path, and `own_weight` the sum of their weights.
        early: The power per sample that white noise would need to fill the delays just before zero as they
            are filled; `far` is the same at the far side of the window.
        power: That of one path off broadside.
        twist: The mixed cumulant of pilot and column around that path, both of unit variance. For a lone
            path it is real: the phase that squint gives to their product.
    """

    values: Array
    weights: Reals
    own: int
    own_weight: float
    early: float
    far: float
    power: float
    twist: complex


@kernel
def take_taps(
    columns: Complexes,
    scale: float,
    paths: Reals,
    aslant: int,
    spacing_hz: float,
    turns_per_sine: float,
    noise: float,
    calibration: Complexes,
    lines: Integers,
) -> tuple[Array, Reals, int, float, float, float, float, complex]:
    """The fields of `Taps`.

    Args:
        columns: [pilots, ports * antennas], which `scale` brings to unit power.
        paths: A row of delays and a row of sines, strongest first.
        aslant: Which of them lies off broadside; -1 if none does.
        noise: Its power in a tap's value.
        calibration: A factor for each column.
        lines: [lines, the array's columns], as indices of `columns`.
    """
    pilots, count = columns.shape
    turns, weights = np.empty(_ROWS), np.empty(_TAPS)
    own = _choose_taps(paths, spacing_hz, pilots, turns)
    delay_s, sine = (paths[0, aslant], paths[1, aslant]) if aslant >= 0 else (0.0, 0.0)
    turns[_PATH] = delay_s * spacing_hz
    turns[_EARLY], turns[_EARLIER], turns[_FAR] = -LEAD_CELLS / pilots, -(LEAD_CELLS + 1) / pilots, 0.5
    rows, singles = np.empty((_ROWS, pilots), np.complex64), np.empty((pilots, count), np.complex64)
    _fill_rows(turns, rows)
    for m in range(pilots):
        for n in range(count):
            singles[m, n] = complex(scale * columns[m, n].real, scale * columns[m, n].imag)
    values = np.dot(rows, singles)

    powers, peak = turns, 1e-30
    for row in range(_ROWS):
        power = 0.0
        for n in range(count):
            values[row, n] = value = values[row, n] * calibration[n]
            power += abs2(value)
        powers[row] = power / count
        peak = powers[row] if row < _TAPS and powers[row] > peak else peak
    own_weight = 0.0
    for tap in range(_TAPS):
        clear = powers[tap] - _OVER_NOISE * noise
        weights[tap] = (clear if clear > 0.01 * powers[tap] else 0.01 * powers[tap]) / (
            powers[tap] + _UNDER_PEAK * peak
        )
        own_weight += weights[tap] if tap < own else 0.0
    early = powers[_EARLY] if powers[_EARLY] < powers[_EARLIER] else powers[_EARLIER]
    power, twist = _twist(values, lines, sine * turns_per_sine)
    return values[:_TAPS], weights, own, own_weight, early, powers[_FAR], power, twist


@leaf
def _choose_taps(paths: Reals, spacing_hz: float, pilots: int, turns: Reals) -> int:
    """Fill in each tap's turns from pilot to pilot, on the DFT's grid. Returns how many hold a path."""
    taps = own = 0
    for candidate in range(paths.shape[1] + 2 * _TAPS):
        beside = candidate - paths.shape[1]
        if beside < 0:
            cell = math.floor(paths[0, candidate] * spacing_hz * pilots + 0.5)
        else:
            cell = (
                math.floor(turns[0] * pilots + 0.5) + (beside // 2 + 1) * (1 - beside % 2 * 2) if taps else 0
            )
        new = taps < _TAPS
        for tap in range(taps):
            new = new and turns[tap] != cell / pilots
        if new:
            turns[taps], taps, own = cell / pilots, taps + 1, own + (beside < 0)
    return own


@leaf
def _fill_rows(turns: Reals, rows: Array) -> None:
    """Phasors that average over the pilots; the noise's probes under a Blackman window of unit energy."""
    pilots = rows.shape[1]
    for row in range(_PATH + 1):
        turned, step = complex(1 / pilots), phasor(turns[row])
        for m in range(pilots):
            rows[row, m], turned = turned, turned * step
    turned = step = phasor(1 / (pilots + 1))
    for m in range(pilots):
        window = (0.34 - 0.5 * turned.real + 0.16 * turned.real * turned.real) * math.sqrt(pilots / 0.3046)
        for row in range(_EARLY, _FAR + 1):
            rows[row, m] *= window
        rows[_PATH_SLOPE, m] = rows[_PATH, m] * _standardised(m, pilots)
        turned *= step


@leaf
def _twist(values: Array, lines: Integers, turns: float) -> tuple[float, complex]:
    """The power of the path that turns so much from column to column, and its twist."""
    length, step = lines.shape[1], phasor(turns)
    power, by_pilot, by_column, by_both = 1e-30, 0j, 0j, 0j
    for line in range(len(lines)):
        plain = pilot = column = both = 0j
        turned = complex(1 / length)
        for n in range(length):
            level, slope = (
                turned * values[_PATH, lines[line, n]],
                turned * values[_PATH_SLOPE, lines[line, n]],
            )
            place = _standardised(n, length)
            plain, pilot, column, both = (
                plain + level,
                pilot + slope,
                column + place * level,
                both + place * slope,
            )
            turned *= step
        plain = plain.conjugate()
        power += abs2(plain)
        by_pilot, by_column, by_both = (
            by_pilot + plain * pilot,
            by_column + plain * column,
            by_both + plain * both,
        )
    return power / len(lines), 1j * (by_both - by_pilot * by_column * (1 / power)) * (1 / power)


@leaf
def _standardised(index: int, count: int) -> float:
    return (index - (count - 1) / 2) * math.sqrt(12.0) / count
