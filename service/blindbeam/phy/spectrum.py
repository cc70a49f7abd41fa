"""The delay-angle spectrum of a sounding: its peaks, its noise level, and how high noise alone can peak."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blindbeam.phy.atoms import Grid
from blindbeam.phy.numerics.fft import fill_phasors, power_of_two, reverse_bits, transform
from blindbeam.phy.numerics.jit import leaf, step
from blindbeam.phy.numerics.lanes import (
    WIDTH,
    largest,
    load,
    load_column,
    maximum,
    power,
    scratch,
    splat,
    store,
)
from blindbeam.phy.numerics.types import Complexes, Integers, Reals

OVERSAMPLING = 1.6  # at least; sizes are powers of two
_GRID_LOSS = 0.5  # a peak between the points of such a grid keeps more than this of its power
_SECTOR_SQUINT = 1.5  # radians of squint at the corner of the grid that a plain FFT is left to ignore
_MAX_SECTORS = 8


class Spectrum(NamedTuple):
    """A 2D periodogram and the room to compute it. Bins are in bit-reversed order.

    It is in single precision, since its peaks only say where refinement starts.
    """

    power: NDArray[np.float32]  # [delays / WIDTH, angles, WIDTH]
    tops: Reals  # the largest value in each of its tiles
    delays: Complexes  # [antennas / WIDTH, delays, WIDTH], after the first transform
    angles: Complexes  # [angles, WIDTH]
    twiddles: Complexes
    delay_order: Integers
    angle_order: Integers


@step
def make_spectrum(grid: Grid, oversampling: float) -> Spectrum:
    """Room for a periodogram that is oversampled at least this many times on each axis."""
    delays, angles = (
        power_of_two(int(oversampling * grid.pilots)),
        power_of_two(int(oversampling * grid.antennas)),
    )
    twiddles = scratch((max(delays, angles),))
    fill_phasors(twiddles, 0.0, 1 / len(twiddles))
    delay_order, angle_order = np.empty(delays, np.int64), np.empty(angles, np.int64)
    for order in (delay_order, angle_order):
        for i in range(len(order)):
            order[i] = reverse_bits(i, len(order))
    return Spectrum(
        np.empty((delays // WIDTH, angles, WIDTH), np.float32),
        np.empty(delays // WIDTH),
        scratch((len(grid.offsets) // WIDTH, delays, WIDTH), np.complex64),
        scratch((angles, WIDTH), np.complex64),
        twiddles,
        delay_order,
        angle_order,
    )


@step
def median_noise(grid: Grid, x: Complexes) -> float:
    """The noise variance per sample, from the median of the Hann-windowed periodogram."""
    spectrum = make_spectrum(grid, 1.0)
    along, across = np.empty(grid.pilots), np.empty(len(grid.offsets))
    _hann(along, grid.pilots)
    _hann(across, grid.antennas)
    gain_along = gain_across = 0.0
    for m in range(grid.pilots):
        gain_along += along[m] ** 2 * grid.live_pilots[0, m, 0].real
    for n in range(grid.antennas):
        gain_across += across[n] ** 2 * grid.live_antennas[n]
    for tile in range(len(x)):
        weights = load(across, (tile * WIDTH,))
        for m in range(grid.pilots):
            store(spectrum.delays, (tile, m, 0), along[m] * weights * load(x, (tile, m, 0)))
    _periodogram(grid, spectrum)
    unit = gain_along * gain_across * math.log(2)
    values = spectrum.power.reshape(spectrum.power.size)
    low, high = 1e-6 * unit, 4 * unit  # x has unit power
    for _ in range(12):
        middle, below = math.sqrt(low * high), 0
        limit = np.float32(middle)
        for i in range(len(values)):
            below += values[i] < limit
        low, high = (middle, high) if 2 * below < len(values) else (low, middle)
    return math.sqrt(low * high) / unit


@leaf
def false_alarm_level(grid: Grid, rate: float) -> float:
    """The T that |u^H w|^2 / |u|^2 exceeds somewhere with this probability, for white w of unit variance.

    The search is continuous, so the peaks above T are counted by the expected Euler characteristic of a
    chi-squared field: (pi / 6) sqrt((M^2 - 1) (N^2 - 1)) (2 T - 1) exp(-T).
    """
    area = math.pi / 6 * math.sqrt((grid.pilots**2 - 1.0) * (grid.antennas**2 - 1.0))
    base = math.log(area) - math.log(-math.log1p(-rate))
    level = max(base, 2.0)
    for _ in range(5):
        level = max(base + math.log(2 * level - 1), 2.0)
    return level


@leaf
def find_peaks(grid: Grid, x: Complexes, spectrum: Spectrum, floor: float, depth: float, peaks: Reals) -> int:
    """List the highest local maxima of |u^H x|^2 / |u|^2 as rows of (power, t, v), and return their number.

    Only peaks above `floor`, and above `depth` times the highest, are listed. Where squint would smear them,
    the angles are searched sector by sector, each with the squint at its centre taken out.
    """
    corner = math.pi / 4 * grid.pilots * grid.antennas * grid.squint
    sectors = min(int(corner / _SECTOR_SQUINT) + 1, _MAX_SECTORS)
    count = 0
    for sector in range(sectors):
        centre = (sector + 0.5) / sectors - 0.5
        _straighten(grid, x, centre, spectrum.delays)
        _periodogram(grid, spectrum)
        top = 0.0
        for value in spectrum.tops:
            top = max(top, value)
        least = max(floor * grid.samples, depth * top)
        count = _collect(spectrum, least, centre, 0.5 / sectors + 0.25 / grid.antennas, peaks, count)
    for i in range(count):
        peaks[i, 0] /= grid.samples
    return count


@leaf
def _hann(window: Reals, count: int) -> None:
    """A Hann window whose zeros lie just outside the samples."""
    angle = math.pi / (count + 1)
    turn = value = complex(math.cos(angle), math.sin(angle))
    for i in range(len(window)):
        window[i] = value.imag**2
        value *= turn


@leaf
def _straighten(grid: Grid, x: Complexes, v: float, out: Complexes) -> None:
    """Copy x with the squint of angle v taken out."""
    tilt, m0 = grid.squint * v, -(grid.pilots - 1) / 2
    fill_phasors(grid.work[0], grid.offsets[0] * tilt, tilt)
    fill_phasors(grid.work[1], grid.offsets[0] * tilt * m0, tilt * m0)
    for tile in range(len(x)):
        turn, phase = load(grid.work, (0, tile * WIDTH)), load(grid.work, (1, tile * WIDTH))
        for m in range(grid.pilots):
            if v == 0:
                store(out, (tile, m, 0), load(x, (tile, m, 0)))
            else:
                store(out, (tile, m, 0), phase * load(x, (tile, m, 0)))
                phase = turn * phase


@leaf
def _periodogram(grid: Grid, spectrum: Spectrum) -> None:
    """Transform the samples at the top of `spectrum.delays` along the pilots, then across the array."""
    delays, angles = spectrum.delays, spectrum.angles
    for tile in range(len(delays)):
        for m in range(grid.pilots, delays.shape[1]):
            store(delays, (tile, m, 0), 0.0)
        transform(delays[tile], spectrum.twiddles)
    for block in range(len(spectrum.tops)):
        for n in range(grid.antennas):
            store(angles, (n, 0), load_column(delays, (n // WIDTH, block * WIDTH, n % WIDTH), WIDTH))
        for n in range(grid.antennas, len(angles)):
            store(angles, (n, 0), 0.0)
        transform(angles, spectrum.twiddles)
        top = splat(0.0)
        for row in range(len(angles)):
            values = power(load(angles, (row, 0)))
            store(spectrum.power, (block, row, 0), values)
            top = maximum(top, values)
        spectrum.tops[block] = largest(top)


@leaf
def _collect(spectrum: Spectrum, least: float, centre: float, reach: float, peaks: Reals, count: int) -> int:
    """Merge the local maxima that reach `least`, within `reach` of angle `centre`, into the sorted list."""
    delays, angles = len(spectrum.delay_order), len(spectrum.angle_order)
    for block in range(len(spectrum.tops)):
        if spectrum.tops[block] < _GRID_LOSS * least:
            continue
        for row in range(angles):
            if largest(load(spectrum.power, (block, row, 0))) < _GRID_LOSS * least:
                continue
            for lane in range(WIDTH):
                value = np.float64(spectrum.power[block, row, lane])
                if value < _GRID_LOSS * least:
                    continue
                i, k = spectrum.delay_order[block * WIDTH + lane], spectrum.angle_order[row]
                shift_t, rise_t = _vertex(_at(spectrum, i - 1, k), value, _at(spectrum, i + 1, k))
                shift_v, rise_v = _vertex(_at(spectrum, i, k - 1), value, _at(spectrum, i, k + 1))
                v = ((k + shift_v) / angles + 0.5) % 1 - 0.5
                if value * rise_t * rise_v >= 0.9 * least and abs(v - centre) <= reach:
                    count = _insert(peaks, count, value * rise_t * rise_v, (i + shift_t) / delays, v)
    return count


@leaf
def _at(spectrum: Spectrum, delay: int, angle: int) -> float:
    row = spectrum.delay_order[delay & (len(spectrum.delay_order) - 1)]
    column = spectrum.angle_order[angle & (len(spectrum.angle_order) - 1)]
    return np.float64(spectrum.power[row // WIDTH, column, row % WIDTH])


@leaf
def _vertex(left: float, middle: float, right: float) -> tuple[float, float]:
    """Where a parabola through three amplitudes peaks, and its power over the middle's; 0 for a slope."""
    if left > middle or right >= middle:
        return 0.0, 0.0
    a, b = math.sqrt(left / middle), math.sqrt(right / middle)
    shift = 0.5 * (b - a) / (2 - a - b + 1e-12)
    return shift, (1 + 0.25 * (b - a) * shift) ** 2


@leaf
def _insert(peaks: Reals, count: int, value: float, t: float, v: float) -> int:
    at = count
    while at > 0 and peaks[at - 1, 0] < value:
        if at < len(peaks):
            for j in range(3):
                peaks[at, j] = peaks[at - 1, j]
        at -= 1
    if at < len(peaks):
        peaks[at, 0], peaks[at, 1], peaks[at, 2] = value, t, v
    return min(count + 1, len(peaks))
