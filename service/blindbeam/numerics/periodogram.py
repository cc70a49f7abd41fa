"""The sum of |u^H x|^2 over some signals, for a whole grid of the plane waves u of `sinusoids`, by FFT.

It is in single precision, and takes the squint as that of one v: its peaks only say where to look.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blindbeam.numerics.fft import fill_bit_reversal, power_of_two, transform
from blindbeam.numerics.jit import inlined, leaf, step
from blindbeam.numerics.lanes import WIDTH, largest, load, load_column, maximum, power, splat, store
from blindbeam.numerics.phasors import fill_phasors
from blindbeam.numerics.sinusoids import Grid, Samples, remove_squint
from blindbeam.numerics.storage import COMPLEX, aligned, vector
from blindbeam.numerics.types import Complexes, Integers, Reals

HEIGHT, T, V, W = range(4)
"""The columns of a list of peaks."""

_SINGLE = np.dtype(np.complex64)


class Periodogram(NamedTuple):
    """A periodogram and the space to compute it. Bins are in bit-reversed order."""

    bins: tuple[int, int, int]  # of t, v and w
    loss: float  # the least share of a peak's height that its nearest bin has
    power: NDArray[np.float32]  # [t / WIDTH, w times v, WIDTH]: a tile holds neighbouring delays
    tops: Reals  # the largest value in each tile
    places: Integers  # [3, most bins]: where each bin lies, and which bin lies at each place
    twiddles: Complexes
    by_t: Complexes  # [elements / WIDTH, t, WIDTH], after the first transform
    by_w: Complexes  # [columns, w, WIDTH], after the second
    by_v: Complexes  # [v, WIDTH]


@step
def make_periodogram(grid: Grid, oversampling: float) -> Periodogram:
    """Space for one that is oversampled at least this many times on each axis."""
    pilots, columns, rows = grid.shape
    t = max(_bins(pilots, oversampling), WIDTH)
    v, w = _bins(columns, oversampling), _bins(rows, oversampling)
    bins, tiles = (t, v, w), grid.elements.shape[1] // WIDTH
    twiddles, places = vector(max(t, v, w), COMPLEX), np.empty((3, max(t, v, w)), np.int64)
    fill_phasors(0.0, 1 / len(twiddles), 0.0, 1, twiddles)
    loss, tops = 1.0, np.empty(t // WIDTH)
    for axis in range(3):
        fill_bit_reversal(bins[axis], places[axis])
        half, length = math.pi / 2 / bins[axis], grid.shape[axis]
        loss *= (math.sin(length * half) / (length * math.sin(half))) ** 2
    for tile in range(len(tops)):
        tops[tile] = math.inf
    return Periodogram(
        bins,
        loss,
        np.empty((t // WIDTH, w * v, WIDTH), np.float32),
        tops,
        places,
        twiddles,
        aligned(tiles * t * WIDTH, _SINGLE).reshape((tiles, t, WIDTH)),
        aligned(columns * w * WIDTH, _SINGLE).reshape((columns, w, WIDTH)),
        aligned(v * WIDTH, _SINGLE).reshape((v, WIDTH)),
    )


@leaf
def fill_periodogram(grid: Grid, x: Samples, v: float, quiet: float, out: Periodogram) -> float:
    """Compute it, with the squint of this v, and return its largest value.

    Delays at which it stayed under `quiet` the last time are left as they were.
    """
    (pilots, columns, rows), by_t, by_w, by_v, highest = grid.shape, out.by_t, out.by_w, out.by_v, 0.0
    for q in range(len(x)):
        remove_squint(grid, x, q, v, by_t)
        for tile in range(len(by_t)):
            transform(by_t[tile], pilots, out.twiddles)
        for block in range(len(out.tops)):
            if out.tops[block] < quiet:
                continue
            if rows == 1:
                _gather(by_t, block, 0, columns, by_v)
            for c in range(columns if rows > 1 else 0):
                _gather(by_t, block, c * rows, rows, by_w[c])
                transform(by_w[c], rows, out.twiddles)
            top = splat(0.0)
            for w in range(out.bins[2]):
                for c in range(columns if rows > 1 else 0):
                    store(by_v, (c, 0), load(by_w, (c, w, 0)))
                transform(by_v, columns, out.twiddles)
                for k in range(len(by_v)):
                    powers = power(load(by_v, (k, 0)))
                    if q:
                        powers = powers + load(out.power, (block, w * len(by_v) + k, 0))
                    store(out.power, (block, w * len(by_v) + k, 0), powers)
                    top = maximum(top, powers)
            if q == len(x) - 1:
                out.tops[block] = largest(top)
                highest = max(highest, out.tops[block])
    return highest


@step
def median(periodogram: Periodogram, low: float, high: float) -> float:
    """Its median, to about a part in a thousand, if that lies between these positive bounds."""
    values = periodogram.power.reshape(periodogram.power.size)
    for _ in range(12):
        middle, below = math.sqrt(low * high), np.int32(0)
        limit = np.float32(middle)
        for i in range(len(values)):
            below = np.int32(below + (values[i] < limit))  # 32 bits, so that the loop is vectorised well
        low, high = (middle, high) if 2 * below < len(values) else (low, middle)
    return math.sqrt(low * high)


@inlined
def add_peaks(of: Periodogram, least: float, v: float, reach: float, peaks: Reals, count: int) -> int:
    """Merge the local maxima that reach `least`, within `reach` of v, into a list that is sorted by height.

    Each is interpolated between the bins. Returns the list's new length; the lowest fall off its end.
    """
    floor = 0.85 * of.loss * least
    for block in range(len(of.tops)):
        if of.tops[block] < floor:
            continue
        for angle in range(of.power.shape[1]):
            if largest(load(of.power, (block, angle, 0))) < floor:
                continue
            k, r = of.places[1, angle % of.bins[1]], of.places[2, angle // of.bins[1]]
            for lane in range(WIDTH):
                value, i = np.float64(of.power[block, angle, lane]), of.places[0, lane * len(of.tops) + block]
                if value < floor:
                    continue
                shift_t, rise = _vertex(_at(of, i - 1, k, r), value, _at(of, i + 1, k, r), i)
                if rise == 0:
                    continue
                shift_v, rise_v = _vertex(_at(of, i, k - 1, r), value, _at(of, i, k + 1, r), k)
                shift_w, rise_w = _vertex(_at(of, i, k, r - 1), value, _at(of, i, k, r + 1), r)
                peak = (
                    value * rise * rise_v * rise_w,
                    (i + shift_t) / of.bins[0],
                    ((k + shift_v) / of.bins[1] + 0.5) % 1 - 0.5,
                    ((r + shift_w) / of.bins[2] + 0.5) % 1 - 0.5,
                )
                if peak[HEIGHT] >= 0.9 * least and abs(peak[V] - v) <= reach:
                    count = _insert(peaks, count, peak)
    return count


@leaf
def _bins(samples: int, oversampling: float) -> int:
    return power_of_two(math.ceil(oversampling * samples - 1e-9)) if samples > 1 else 1


@leaf
def _gather(by_t: Complexes, block: int, first: int, count: int, out: Complexes) -> None:
    """Put one tile's delays in the lanes, for some elements from `first` on."""
    for n in range(first, first + count):
        store(out, (n - first, 0), load_column(by_t, (n // WIDTH, block, n % WIDTH), by_t.shape[1]))


@leaf
def _at(of: Periodogram, t: int, v: int, w: int) -> float:
    row = of.places[0, t & (of.bins[0] - 1)]
    angle = of.places[2, w & (of.bins[2] - 1)] * of.bins[1] + of.places[1, v & (of.bins[1] - 1)]
    return np.float64(
        of.power[row & (len(of.tops) - 1), angle, of.places[0, t & (WIDTH - 1)] // len(of.tops)]
    )


@leaf
def _vertex(left: float, middle: float, right: float, index: int) -> tuple[float, float]:
    """Where a parabola through three amplitudes peaks, and its power over the middle's; 0 for a slope.

    An axis with one live sample is flat, and then peaks at bin 0.
    """
    if max(abs(left - middle), abs(right - middle)) <= 1e-6 * middle:
        return 0.0, 1.0 if index == 0 else 0.0
    if left > middle or right >= middle:
        return 0.0, 0.0
    a, b = math.sqrt(left / middle), math.sqrt(right / middle)
    shift = 0.5 * (b - a) / (2 - a - b + 1e-12)
    return shift, (1 + 0.25 * (b - a) * shift) ** 2


@leaf
def _insert(peaks: Reals, count: int, peak: tuple[float, float, float, float]) -> int:
    at = count
    while at > 0 and peaks[at - 1, HEIGHT] < peak[HEIGHT]:
        if at < len(peaks):
            for j in range(4):
                peaks[at, j] = peaks[at - 1, j]
        at -= 1
    if at < len(peaks):
        for j in range(4):
            peaks[at, j] = peak[j]
    return min(count + 1, len(peaks))
