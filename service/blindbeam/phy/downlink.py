"""From stored paths to the downlink channel of a block, and the covariance of its error."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np

from blindbeam.phy import paths as layout
from blindbeam.phy.arrays import Complexes, Reals
from blindbeam.phy.cell import SPEED_OF_LIGHT_M_S, Cell
from blindbeam.phy.coherence import fill_coherence
from blindbeam.phy.csit import Csit, zero_rows
from blindbeam.phy.jit import kernel, leaf
from blindbeam.phy.numerics.fft import fill_phasors
from blindbeam.phy.numerics.lanes import (
    WIDTH,
    abs2,
    conj,
    fma,
    fma_parts,
    imag,
    load,
    padded,
    power,
    real,
    scratch,
    splat,
    store,
    total,
)
from blindbeam.phy.numerics.linalg import adjoint, multiply
from blindbeam.phy.paths import HEADER, PathEstimate

Ecm = Literal["structured", "diagonal", "none"]
_MODES = get_args(Ecm)
_STRUCTURED, _DIAGONAL = _MODES.index("structured"), _MODES.index("diagonal")
_TWO_PI = 2 * math.pi


class _Target(NamedTuple):
    """The blocks for which channels are wanted."""

    antennas: int
    gap_hz: float  # from the uplink carrier to their centre
    turns_per_sine: float  # from one element to the next
    blocks: int
    block_spacing_hz: float


def estimate_downlink(
    estimates: Sequence[PathEstimate], cell: Cell, blocks: int | range, ecm: Ecm = "structured"
) -> Csit:
    """Extrapolate each user's paths to the downlink.

    Args:
        blocks: One resource block, or neighbouring ones over which the second moment is averaged.
        ecm: `diagonal` is the paper's Proposition 1 and Corollary 1, and `none` is its channel taken as exact.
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
    target = _Target(
        int(cell.antennas),
        float(frequency_hz - cell.ul_carrier_hz),
        cell.spacing_m * frequency_hz / SPEED_OF_LIGHT_M_S,
        len(span),
        float(cell.rb_spacing_hz),
    )
    h = zero_rows(len(estimates), cell.antennas)
    values = np.concatenate([estimate.values for estimate in estimates])
    moments = _extrapolate(values, len(estimates), target, _MODES.index(ecm), h)
    if cell.dl_calibration is not None:
        chain = np.zeros(h.shape[1], np.complex128)
        chain[: cell.antennas] = np.reciprocal(np.array(cell.dl_calibration, np.complex128))
        h *= chain
        moments *= np.outer(chain, chain.conj())
    return Csit(h, moments, cell.antennas, ecm == "structured")


@kernel
def _extrapolate(values: Reals, users: int, target: _Target, mode: int, h: Complexes) -> Complexes:
    """Fill h and return the second moments, for estimates laid end to end in `values`."""
    width, most, at = h.shape[1], np.int64(1), 0
    for _ in range(users):
        count = int(values[at])
        most, at = max(most, count), at + HEADER + 4 * count + 16 * count * count
    size = padded(most)
    moments = scratch(users * width * width).reshape((users, width, width))
    atoms, mixed = scratch(size * width).reshape((size, width)), scratch(size * width).reshape((size, width))
    columns, coherence = (
        scratch(width * size).reshape((width, size)),
        scratch(size * size).reshape((size, size)),
    )
    jacobian = scratch(4 * size * width).reshape((4 * size, width))
    gains, spread, offsets = scratch(size), np.empty((size, 4)), np.empty(width)
    for n in range(width):
        offsets[n] = n
    at = 0
    for user in range(users):
        count = int(values[at])
        estimate = values[at : at + HEADER + 4 * count + 16 * count * count]
        at += len(estimate)
        rows, moment = padded(count), moments[user]
        _fill_atoms(estimate, target, atoms, gains)
        if mode == _STRUCTURED:
            fill_coherence(estimate, target.gap_hz, target.turns_per_sine, target.antennas, coherence, spread)
        else:
            for i in range(count):
                for k in range(count):
                    coherence[i, k] = estimate[layout.ETA] ** 2
        _weigh(estimate, target, gains, coherence)
        multiply(coherence, atoms, count, mixed[:rows])
        _conjugate(mixed, count)
        _transpose(atoms, rows, columns)
        multiply(columns, mixed, count, moment)
        if mode == _STRUCTURED:
            _add_spread(estimate, target, atoms, gains, spread, jacobian[0], jacobian[1], moment)
        _leading_vector(moment, atoms, gains, count, h[user], jacobian[0])
        if mode == _DIAGONAL:
            _add_diagonal(estimate, target, atoms, gains, offsets, jacobian, moment)
    return moments


@leaf
def _fill_atoms(estimate: Reals, target: _Target, atoms: Complexes, gains: Complexes) -> None:
    """Each path's array response with its delay's phase, and its gain."""
    count = int(estimate[layout.COUNT])
    for i in range(count):
        path = HEADER + 4 * i
        fill_phasors(
            atoms[i], -target.gap_hz * estimate[path] % 1, -target.turns_per_sine * estimate[path + 1]
        )
        for n in range(target.antennas, atoms.shape[1]):
            atoms[i, n] = 0
        gains[i] = complex(estimate[path + 2], estimate[path + 3])


@leaf
def _weigh(estimate: Reals, target: _Target, gains: Complexes, coherence: Complexes) -> None:
    """Turn G into conj(E[g g^H]), averaged over the blocks."""
    count = int(estimate[layout.COUNT])
    for i in range(count):
        for k in range(i, count):
            value = coherence[i, k] * gains[i] * gains[k].conjugate()
            if target.blocks > 1 and value != 0:
                half = (
                    math.pi * target.block_spacing_hz * (estimate[HEADER + 4 * i] - estimate[HEADER + 4 * k])
                )
                below = math.sin(half)
                if abs(below) > 1e-9:
                    value *= math.sin(target.blocks * half) / (target.blocks * below)
                else:
                    value *= math.cos(target.blocks * half) / math.cos(half)
            coherence[i, k], coherence[k, i] = value.conjugate(), value


@leaf
def _conjugate(matrix: Complexes, rows: int) -> None:
    for i in range(rows):
        for n in range(0, matrix.shape[1], WIDTH):
            store(matrix, (i, n), conj(load(matrix, (i, n))))


@leaf
def _transpose(atoms: Complexes, rows: int, columns: Complexes) -> None:
    adjoint(atoms, np.int64(0), columns, np.int64(0), atoms.shape[1], rows)
    _conjugate(columns, len(columns))


@leaf
def _add_spread(
    estimate: Reals,
    target: _Target,
    atoms: Complexes,
    gains: Complexes,
    spread: Reals,
    lags: Complexes,
    row: Complexes,
    moment: Complexes,
) -> None:
    """Add each path's angle error, about the array's centre."""
    antennas, middle = target.antennas, (target.antennas - 1) / 2
    for n in range(antennas):
        lags[n] = 0
    for i in range(int(estimate[layout.COUNT])):
        weight = (
            spread[i, 0] * abs2(gains[i]) * (_TWO_PI * target.turns_per_sine) ** 2 * atoms[i, 0].conjugate()
        )
        for n in range(antennas):
            lags[n] += weight * atoms[i, n]
    for a in range(antennas):
        for b in range(antennas):
            lag = lags[a - b] if a >= b else lags[b - a].conjugate()
            moment[a, b] += (a - middle) * (b - middle) * lag


@leaf
def _leading_vector(
    moment: Complexes, atoms: Complexes, gains: Complexes, count: int, h: Complexes, x: Complexes
) -> None:
    """h = R x / sqrt(x^H R x), by power steps from the sum of the paths. R - h h^H is never indefinite."""
    width = len(h)
    for n in range(0, width, WIDTH):
        start = splat(0j)
        for i in range(count):
            start = fma(gains[i], load(atoms, (i, n)), start)
        store(h, (n,), start)
    previous = 0.0
    for _ in range(24):
        for n in range(0, width, WIDTH):
            store(x, (n,), load(h, (n,)))
        form, energy = splat(0j), splat(0.0)
        for n in range(0, width, WIDTH):
            even = odd = splat(0j)
            for a in range(0, width, 2):
                even = fma(x[a].conjugate(), load(moment, (a, n)), even)
                odd = fma(x[a + 1].conjugate(), load(moment, (a + 1, n)), odd)
            product = conj(even + odd)
            store(h, (n,), product)
            form, energy = fma_parts(product, load(x, (n,)), form), energy + power(product)
        quadratic = total(form).real + total(form).imag
        scale = 1 / math.sqrt(quadratic) if quadratic > 0 else 0.0
        for n in range(0, width, WIDTH):
            store(h, (n,), scale * load(h, (n,)))
        value = total(energy) * scale * scale
        if value - previous <= 1e-5 * value:
            break
        previous = value


@leaf
def _add_diagonal(
    estimate: Reals,
    target: _Target,
    atoms: Complexes,
    gains: Complexes,
    offsets: Reals,
    jacobian: Complexes,
    moment: Complexes,
) -> None:
    """Add eta^2 diag(J C J^H) + (1 - eta^2) sum |gain|^2 I."""
    count, kept = int(estimate[layout.COUNT]), estimate[layout.ETA] ** 2
    size, fresh = 4 * count, 0.0
    for i in range(count):
        fresh += (1 - kept) * abs2(gains[i])
    for n in range(0, len(offsets), WIDTH):
        for i in range(count):
            atom = load(atoms, (i, n))
            turned = -1j * _TWO_PI * gains[i] * atom
            store(jacobian, (4 * i, n), target.gap_hz * turned)
            store(jacobian, (4 * i + 1, n), target.turns_per_sine * load(offsets, (n,)) * turned)
            store(jacobian, (4 * i + 2, n), atom)
            store(jacobian, (4 * i + 3, n), 1j * atom)
        variance = splat(0j)
        for i in range(size):
            row = splat(0j)
            for k in range(size):
                row = fma(estimate[HEADER + size + i * size + k], load(jacobian, (k, n)), row)
            variance = fma_parts(row, load(jacobian, (i, n)), variance)
        store(jacobian, (0, n), real(variance) + imag(variance))
    for n in range(target.antennas):
        moment[n, n] += kept * max(jacobian[0, n].real, 0.0) + fresh
