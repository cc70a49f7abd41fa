"""Step 1 of 2D-NOMP, new detection (11), and the level at which it stops."""

import math

from blindbeam.numerics.jit import inlined, leaf, step
from blindbeam.numerics.periodogram import (
    HEIGHT,
    Periodogram,
    add_peaks,
    fill_periodogram,
    make_periodogram,
    median,
)
from blindbeam.numerics.sinusoids import Grid, Samples, apply_window, empty_samples
from blindbeam.numerics.storage import REAL, vector
from blindbeam.numerics.types import Reals

OVERSAMPLING = 1.6  # of the paper's grid Omega, at least
_SECTOR_SQUINT = 1.5  # radians of squint at the corner of the grid that a plain FFT is left to ignore
_MAX_SECTORS = 8
_QUIET = 0.7  # of the floor: delays at which the last residual stayed under this are not searched again


@leaf
def find_peaks(
    grid: Grid, x: Samples, spectrum: Periodogram, floor: float, depth: float, peaks: Reals
) -> int:
    """List the highest local maxima of (11), sum_q |u^H x_q|^2 / |u|^2, and return their number.

    Only peaks above `floor`, and above `depth` times the highest, are listed. Ours: where squint would smear
    them, the angles are searched sector by sector, each with the squint at its centre taken out.
    """
    pilots, columns, _ = grid.shape
    corner = math.pi / 4 * pilots * columns * grid.squint
    sectors, count = min(int(corner / _SECTOR_SQUINT) + 1, _MAX_SECTORS), 0
    quiet = _QUIET * floor * grid.measured if sectors == 1 else 0.0
    for sector in range(sectors):
        centre = (sector + 0.5) / sectors - 0.5
        least = max(floor * grid.measured, depth * fill_periodogram(grid, x, centre, quiet, spectrum))
        count = add_peaks(spectrum, least, centre, 0.5 / sectors + 0.25 / columns, peaks, count)
    for i in range(count):
        peaks[i, HEIGHT] /= grid.measured
    return count


@inlined
def median_noise(grid: Grid, y: Samples, pair: int) -> float:
    """Ours: the noise variance in a sounding of unit power, by the median of a pair's windowed spectrum."""
    pilots, columns, rows = grid.shape
    down, sideways, across = _hann(rows), _hann(columns), vector(columns * rows, REAL)
    for n in range(columns * rows):
        across[n] = sideways[n // rows] * down[n % rows]
    windowed, spectrum = empty_samples(grid, 1), make_periodogram(grid, 1.0)
    unit = apply_window(grid, y, pair, _hann(pilots), across, windowed) * math.log(2)
    fill_periodogram(grid, windowed, 0.0, 0.0, spectrum)
    return median(spectrum, 1e-6 * unit, 4 * unit) / unit


@step
def _hann(count: int) -> Reals:
    """A Hann window whose zeros lie just outside the samples."""
    window, angle = vector(count, REAL), math.pi / (count + 1)
    turn = value = complex(math.cos(angle), math.sin(angle))
    for i in range(count):
        window[i] = value.imag**2
        value *= turn
    return window


@leaf
def false_alarm_level(grid: Grid, pairs: int, rate: float) -> float:
    """The T that the objective of (11) exceeds somewhere with this probability, on white noise of variance 1.

    At one point the objective is a gamma variable of shape Q. The search is continuous, so the peaks above T
    are counted by the expected Euler characteristic of a chi-squared field (Worsley, 1994) on a torus:

        prod_axes sqrt(pi / 6 (n^2 - 1)) T^(Q - 1) exp(-T) / Gamma(Q) P(T),

    where P is sqrt(2 T) on one axis, 2 T - 2 Q + 1 on two, and on three
    (4 T^2 - (8 Q - 2) T + (2 Q - 1) (2 Q - 2)) / sqrt(2 T).
    """
    base, axes = -math.log(-math.log1p(-rate)) - math.lgamma(pairs), 0
    for length in grid.shape:
        if length > 1:
            base, axes = base + math.log(math.pi / 6 * (length**2 - 1.0)) / 2, axes + 1
    lowest = pairs + math.sqrt(1.0 + 2 * (pairs - 1))  # under this the count is no longer one of peaks
    level = max(base + 3 * pairs, lowest)
    for _ in range(12):
        twice = 2 * level
        if axes == 3:
            factor = (twice**2 - (4 * pairs - 1) * twice + (2 * pairs - 1) * (2 * pairs - 2)) / math.sqrt(
                twice
            )
        else:
            factor = twice - 2 * pairs + 1 if axes == 2 else math.sqrt(twice)
        level = max(base + (pairs - 1) * math.log(level) + math.log(factor), lowest)
    return level
