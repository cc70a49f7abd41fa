"""From stored paths to the downlink channel of a block, and the covariance of its error."""

import math
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from blindbeam.phy.cell import SPEED_OF_LIGHT_M_S, Cell
from blindbeam.phy.csit import Csit, largest_trace
from blindbeam.phy.ecm import (
    Paths,
    Target,
    add_diagonal_ecm,
    add_spread,
    doubt_of,
    fill_coherence,
    steadiness_along,
)
from blindbeam.phy.numerics.fft import fill_phasors
from blindbeam.phy.numerics.jit import kernel, leaf
from blindbeam.phy.numerics.lanes import (
    WIDTH,
    abs2,
    conj,
    fma,
    load,
    load_column,
    padded,
    power,
    scratch,
    splat,
    store,
    total,
)
from blindbeam.phy.numerics.linalg import clear, multiply, row_times
from blindbeam.phy.numerics.types import Complexes, Reals
from blindbeam.phy.paths import (
    DELAY_S,
    GAIN_IMAG,
    GAIN_REAL,
    GIVEN_ETA,
    HEADER,
    MOMENT,
    ROW,
    SINE,
    UNEXPLAINED,
    PathEstimate,
)

Ecm = Literal["structured", "diagonal", "none"]
_MODES = get_args(Ecm)
_STRUCTURED, _DIAGONAL = _MODES.index("structured"), _MODES.index("diagonal")
_UNVOUCHED = 0.7  # the steadiness left where eta is unknown: even a lone atom may hide rays that fade


def estimate_downlink(
    estimates: Sequence[PathEstimate], cell: Cell, blocks: int | range, ecm: Ecm = "structured"
) -> Csit:
    """Extrapolate each user's paths to the downlink.

    Args:
        blocks: One resource block, or neighbouring ones over which the second moment is averaged.
        ecm: `diagonal` is the paper's Proposition 1 and Corollary 1; `none` takes its channel as exact.
            `structured` is the second moment of the paths, given how much of their relative phases survives;
            its channel is the leading eigenvector.
    """
    span = blocks if isinstance(blocks, range) else range(blocks, blocks + 1)
    if not (span and span.step == 1 and span[0] >= 0 and span[-1] < cell.resource_blocks):
        raise ValueError(f"blocks must be neighbours among 0 to {cell.resource_blocks - 1}, not {blocks}")
    if ecm not in _MODES:
        raise ValueError(f"ecm must be one of {', '.join(_MODES)}, not {ecm!r}")
    if not estimates:
        raise ValueError("no users were given")
    frequency_hz = cell.block_frequency_hz((span[0] + span[-1]) / 2)
    target = Target(
        int(cell.antennas),
        float(frequency_hz - cell.ul_carrier_hz),
        cell.spacing_m * frequency_hz / SPEED_OF_LIGHT_M_S,
        len(span),
        float(cell.rb_spacing_hz),
    )
    # NumPy's concatenate would hand the GIL over once for each user.
    values = np.frombuffer(bytearray().join([estimate.values.data for estimate in estimates]))
    h, moments, steadiness, strongest = _extrapolate(values, len(estimates), target, _MODES.index(ecm))
    if cell.dl_calibration is not None:
        chain = np.zeros(h.shape[1], np.complex128)
        chain[: cell.antennas] = np.reciprocal(np.array(cell.dl_calibration, np.complex128))
        h *= chain
        moments *= np.outer(chain, chain.conj())
        strongest = largest_trace(moments)
    return Csit(h, moments, steadiness, strongest, cell.antennas, ecm == "structured")


@kernel
def _extrapolate(
    values: Reals, users: int, target: Target, mode: int
) -> tuple[Complexes, Complexes, Reals, float]:
    """The first four fields of a `Csit`, for estimates laid end to end in `values`."""
    width, most, at = padded(target.antennas), 1, 0
    for _ in range(users):
        count = int(values[at])
        most, at = max(most, count), at + HEADER + ROW * count + 16 * count * count
    size = padded(most)
    h, moments = scratch((padded(users), width)), scratch((users, width, width))
    steadiness, strongest = np.empty(users), 0.0
    clear(h, len(h), width)
    atoms, gains, work = scratch((size, width)), scratch((size,)), scratch((4 * size, width))
    columns, products, lags = scratch((width, size)), scratch((size, size)), scratch((3 * width,))
    coherence, slopes = np.empty((size, size)), np.empty((size, 4))
    at = 0
    for user in range(users):
        count, header, moment = int(values[at]), values[at : at + HEADER], moments[user]
        middle = at + HEADER + ROW * count
        rows, at = values[at + HEADER : middle].reshape((count, ROW)), middle + 16 * count * count
        paths = Paths(
            rows, values[middle:at].reshape((4 * count, 4 * count)), atoms, gains, doubt_of(header, rows)
        )
        known = header[GIVEN_ETA] >= 0
        eta = header[GIVEN_ETA] if known else 1.0
        steadiness[user] = 1.0
        _fill_atoms(paths, target, mode == _STRUCTURED)
        if mode == _STRUCTURED:
            fill_coherence(paths, target, coherence, slopes)
        else:
            for i in range(count):
                for k in range(count):
                    coherence[i, k] = eta**2
        _fill_products(paths, target, coherence, products)
        _sum_outer(paths, products, work, columns, moment)
        if mode == _STRUCTURED:
            add_spread(paths, target, header[UNEXPLAINED], lags, moment)
        _leading_vector(paths, moment, h[user], work[0])
        if mode == _STRUCTURED:
            steadiness[user] = steadiness_along(paths, coherence, h[user], slopes) * (
                1.0 if known else _UNVOUCHED
            )
        elif mode == _DIAGONAL:
            add_diagonal_ecm(paths, target, eta, work, moment)
        trace = 0.0
        for n in range(width):
            trace += moment[n, n].real
        strongest = max(strongest, trace)
    return h, moments, steadiness, strongest


@leaf
def _fill_atoms(paths: Paths, target: Target, judged: bool) -> None:
    """Each path's array response with its delay's phase, and its gain, as fitted or at its judged power."""
    for i in range(len(paths.rows)):
        row = paths.rows[i]
        fill_phasors(paths.atoms[i], -target.gap_hz * row[DELAY_S] % 1, -target.turns_per_sine * row[SINE])
        for n in range(target.antennas, paths.atoms.shape[1]):
            paths.atoms[i, n] = 0
        gain = complex(row[GAIN_REAL], row[GAIN_IMAG])
        paths.gains[i] = gain * math.sqrt(row[MOMENT] / (abs2(gain) + 1e-300)) if judged else gain


@leaf
def _fill_products(paths: Paths, target: Target, coherence: Reals, out: Complexes) -> None:
    """out = E[g g^H], averaged over the blocks. The squint from one block to the next is ignored."""
    for i in range(len(paths.rows)):
        for k in range(i, len(paths.rows)):
            share = coherence[i, k]
            if target.blocks > 1 and k > i and share != 0:
                half = math.pi * target.block_spacing_hz * (paths.rows[i, DELAY_S] - paths.rows[k, DELAY_S])
                half += 1e-6 * (abs(math.sin(half)) < 1e-7)
                share *= math.sin(target.blocks * half) / (target.blocks * math.sin(half))
            out[i, k] = share * paths.gains[i] * paths.gains[k].conjugate()
            out[k, i] = out[i, k].conjugate()


@leaf
def _sum_outer(
    paths: Paths, products: Complexes, work: Complexes, columns: Complexes, moment: Complexes
) -> None:
    """moment = A^T products conj(A), for the atoms A as rows."""
    count, (size, width) = len(paths.rows), paths.atoms.shape
    for i in range(count):
        for n in range(0, width, WIDTH):
            store(work, (size + i, n), conj(load(paths.atoms, (i, n))))
    for n in range(width):
        for i in range(0, count, WIDTH):
            store(columns, (n, i), load_column(paths.atoms, (i, n), width))
    multiply(products, work[size:], count, work[: (count + 3) // 4 * 4], False)
    multiply(columns, work, count, moment, False)


@leaf
def _leading_vector(paths: Paths, moment: Complexes, h: Complexes, product: Complexes) -> None:
    """h = R x / sqrt(x^H R x), by power steps from the sum of the paths. R - h h^H is never indefinite."""
    width, previous = len(h), 0.0
    for n in range(0, width, WIDTH):
        start = splat(0j)
        for i in range(len(paths.rows)):
            start = fma(paths.gains[i], load(paths.atoms, (i, n)), start)
        store(h, (n,), conj(start))
    for _ in range(24):
        quadratic = row_times(h, moment, product)
        scale, energy = 1 / math.sqrt(quadratic) if quadratic > 0 else 0.0, splat(0.0)
        for n in range(0, width, WIDTH):
            store(h, (n,), scale * load(product, (n,)))
            energy = energy + power(load(h, (n,)))
        if total(energy) - previous <= 1e-4 * previous:
            break
        previous = total(energy)
    for n in range(0, width, WIDTH):
        store(h, (n,), conj(load(h, (n,))))
