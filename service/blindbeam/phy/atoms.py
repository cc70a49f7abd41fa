"""The atoms of 2D-NOMP, and their inner products with a sounding and with each other.

With m and n counted from the middle of the pilots and of the array, an atom is

    u[m, n] = exp(-j 2 pi (m t + n (1 + squint m) v)),

where t is the delay at the array's centre times the pilot spacing, v is the element spacing times the sine
over the wavelength, and squint is the pilot spacing over the centre frequency. Its derivatives by t and v
bring down p = m and q = n (1 + squint m), so all that Newton's method and the Fisher matrix need are the six
*moments* of x against an atom: the sums of conj(u) x times 1, p, q, p^2, p q and q^2.
"""

from typing import NamedTuple

import numpy as np

from blindbeam.phy.numerics.fft import fill_phasors
from blindbeam.phy.numerics.jit import leaf, step
from blindbeam.phy.numerics.lanes import (
    WIDTH,
    conj,
    fma,
    imag,
    largest,
    load,
    padded,
    real,
    scratch,
    splat,
    store,
    times_j,
    total,
)
from blindbeam.phy.numerics.types import Complexes, Reals

ONE, P, Q, PP, PQ, QQ = range(6)
MOMENTS = 6

# Atoms nearer than this many radians across the band make the Dirichlet kernel's derivatives cancel.
_NEAR = 1e-2


class Grid(NamedTuple):
    """Where a sounding was sampled. Samples on it are tiled as [antennas / WIDTH, pilots, WIDTH]."""

    pilots: int
    antennas: int
    squint: float
    samples: float  # how many were measured
    offsets: Reals  # n, padded
    live_antennas: Reals  # 1 or 0, padded
    live_pilots: Complexes  # 1 or 0, as one tile
    gaps: Complexes  # -1 at the empty pilots, as one tile from the first to the last of them
    first_gap: int
    work: Complexes  # [5, padded antennas]


@step
def make_grid(live_pilots: Reals, live_antennas: Reals, squint: float) -> Grid:
    """The grid with these pilots and antennas measured (1) or not (0)."""
    pilots, antennas = len(live_pilots), len(live_antennas)
    width = padded(antennas)
    offsets, live = np.empty(width), np.empty(width)
    used_antennas = used_pilots = 0.0
    for n in range(width):
        offsets[n] = n - (antennas - 1) / 2
        live[n] = live_antennas[n] if n < antennas else 0.0
        used_antennas += live[n]
    tile = scratch((1, pilots, WIDTH))
    first, last = pilots, -1
    for m in range(pilots):
        store(tile, (0, m, 0), live_pilots[m])
        used_pilots += live_pilots[m]
        if live_pilots[m] == 0:
            first, last = min(first, m), m
    span = max(last + 1 - first, 0)
    gaps = scratch((1, span, WIDTH))
    for m in range(span):
        store(gaps, (0, m, 0), live_pilots[first + m] - 1)
    work = scratch((5, width))
    return Grid(pilots, antennas, squint, used_pilots * used_antennas, offsets, live, tile, gaps, first, work)


@leaf
def correlate(grid: Grid, x: Complexes, first_pilot: int, t: float, v: float, out: Complexes) -> None:
    """Add the moments of x against the atom at (t, v) to `out`. A single tile stands for all of them.

    At one antenna the atom is geometric in m, so Horner's rule gives the sum and its two derivatives.
    """
    work, m0 = grid.work, first_pilot - (grid.pilots - 1) / 2
    _fill_atom(grid, m0, t, v)
    for n in range(0, work.shape[1], WIDTH):
        tile = min(n // WIDTH, x.shape[0] - 1)
        z = load(work, (3, n))
        value = slope = curve = splat(0j)
        for m in range(x.shape[1] - 1, -1, -1):
            curve = fma(z, curve, slope)
            slope = fma(z, slope, value)
            value = fma(z, value, load(x, (tile, m, 0)))
        first = z * slope
        second = 2.0 * z * z * curve + first
        start = load(work, (4, n))
        store(work, (0, n), start * value)
        store(work, (1, n), start * (first + m0 * value))
        store(work, (2, n), start * (second + 2 * m0 * first + m0 * m0 * value))
    _sum_antennas(grid, out)


@leaf
def subtract(grid: Grid, x: Complexes, t: float, v: float, gain: complex, out: Complexes) -> None:
    """out = x - gain u(t, v), at the measured samples."""
    _fill_atom(grid, -(grid.pilots - 1) / 2, t, v)
    live = grid.live_pilots
    for tile in range(x.shape[0]):
        n = tile * WIDTH
        z = conj(load(grid.work, (3, n)))
        atom = -gain * load(grid.live_antennas, (n,)) * conj(load(grid.work, (4, n)))
        for m in range(grid.pilots):
            store(out, (tile, m, 0), fma(live[0, m, 0].real, atom, load(x, (tile, m, 0))))
            atom = z * atom


@leaf
def tabulate(grid: Grid, t: float, v: float, table: Complexes) -> None:
    """Fill the [3, padded antennas] phasors from which `overlap` works."""
    n0, tilt = grid.offsets[0], grid.squint * v
    fill_phasors(table[0], (t + n0 * tilt) / 2, tilt / 2)
    fill_phasors(table[1], (t + n0 * tilt) / 2 * grid.pilots, tilt / 2 * grid.pilots)
    fill_phasors(table[2], n0 * v, v)


@leaf
def overlap(grid: Grid, a: Complexes, b: Complexes, t: float, v: float, out: Complexes) -> None:
    """Add the moments of atom b against atom a to `out`, given their tables and a's (t, v) less b's.

    At one antenna the sum over the pilots is the Dirichlet kernel D(x) = sin(M x / 2) / sin(x / 2).
    """
    pilots, work = float(grid.pilots), grid.work
    for n in range(0, work.shape[1], WIDTH):
        half = load(a, (0, n)) * conj(load(b, (0, n)))
        whole = load(a, (1, n)) * conj(load(b, (1, n)))
        steering = load(a, (2, n)) * conj(load(b, (2, n)))
        cosecant = 1.0 / imag(half)
        if not largest(cosecant * cosecant) < (pilots / _NEAR) ** 2:
            correlate(grid, grid.live_pilots, 0, t, v, out)
            return
        cotangent = real(half) * cosecant
        value = imag(whole) * cosecant
        slope = 0.5 * (pilots * real(whole) * cosecant - value * cotangent)
        store(work, (0, n), value * steering)
        store(work, (1, n), (0.0 - slope) * times_j(steering))
        store(work, (2, n), ((pilots * pilots - 1) / 4 * value + cotangent * slope) * steering)
    _sum_antennas(grid, out)
    if grid.gaps.shape[1]:
        correlate(grid, grid.gaps, grid.first_gap, t, v, out)


@leaf
def _fill_atom(grid: Grid, m0: float, t: float, v: float) -> None:
    """Put conj(u)'s ratio from pilot to pilot in work[3], and its value at pilot m0 in work[4]."""
    n0, across = grid.offsets[0], (1 + grid.squint * m0) * v
    fill_phasors(grid.work[3], t + n0 * grid.squint * v, grid.squint * v)
    fill_phasors(grid.work[4], m0 * t + n0 * across, across)


@leaf
def _sum_antennas(grid: Grid, out: Complexes) -> None:
    """Turn each antenna's sums times 1, m and m^2, in work[:3], into the six moments."""
    one = p = q = pp = pq = qq = splat(0j)
    for n in range(0, grid.work.shape[1], WIDTH):
        live, offset = load(grid.live_antennas, (n,)), load(grid.offsets, (n,))
        s0, s1, s2 = load(grid.work, (0, n)), load(grid.work, (1, n)), load(grid.work, (2, n))
        r0, r1 = s0 + grid.squint * s1, s1 + grid.squint * s2
        one, p, pp = fma(live, s0, one), fma(live, s1, p), fma(live, s2, pp)
        q, pq = fma(live * offset, r0, q), fma(live * offset, r1, pq)
        qq = fma(live * offset * offset, r0 + grid.squint * r1, qq)
    out[ONE] += total(one)
    out[P] += total(p)
    out[Q] += total(q)
    out[PP] += total(pp)
    out[PQ] += total(pq)
    out[QQ] += total(qq)
