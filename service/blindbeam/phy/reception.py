"""The powers that users receive from a set of beams: what every rate and every iteration is made of.

Beams are rows, [1 + padded K, padded N], with the common one first. Row w is the paper's f^H.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from blindbeam.phy.csit import Csit
from blindbeam.phy.numerics.jit import leaf, step
from blindbeam.phy.numerics.lanes import (
    WIDTH,
    abs2,
    fma,
    fma_parts,
    load,
    power,
    scratch,
    splat,
    store,
    total,
)
from blindbeam.phy.numerics.linalg import adjoint, clear, multiply, row_times
from blindbeam.phy.numerics.types import Complexes, Reals


class Link(NamedTuple):
    """A `Csit` at one SNR, as kernels take it."""

    h: Complexes
    moments: Complexes
    steadiness: Reals
    learns: bool
    noise: float  # sigma^2 / P
    strongest: float  # the largest trace of a moment


class Reception(NamedTuple):
    """What each user receives. Powers include the noise."""

    private_total: Reals  # a_k: all private streams
    private_clutter: Reals  # b_k: those, less what counts as the user's signal
    common_total: Reals  # A_k: all streams
    common_clutter: Reals  # B_k
    private_gain: Complexes  # h_k @ w_k
    common_gain: Complexes  # h_k @ w_c
    private_rows: Complexes  # w_k R_k
    common_rows: Complexes  # w_c R_k
    columns: Complexes  # the private f_k, [N, K]
    sent: Complexes  # their sum of f_k f_k^H, folded into its upper half


def make_link(csit: Csit, snr_db: float) -> Link:
    """Join the knowledge of the channels with the noise level.

    The noise is held within 120 dB below and 300 dB above the strongest user, past which rounding rules.
    """
    if not abs(snr_db) <= 1500:
        raise ValueError(f"snr_db must be -1500 to 1500, not {snr_db}")
    noise, strongest = 10 ** (-snr_db / 10), csit._strongest
    if strongest > 0:
        noise = min(max(noise, 1e-12 * strongest), 1e30 * strongest)
    return Link(csit._h, csit._moments, csit._steadiness, csit._learns, float(noise), strongest)


def in_precision(link: Link, single: bool | None) -> Link:
    """Inside a kernel: the link itself if `single` is None, else a copy in single precision.

    The two have different types, so the choice is made by the type of `single` when the kernel is compiled.
    """
    return link if single is None else _narrowed(link)


overload(in_precision)(
    lambda link, single: (
        (lambda link, single: link) if single == types.none else (lambda link, single: _narrowed(link))
    )
)


@step
def _narrowed(link: Link) -> Link:
    """The same link in single precision, scaled so that its strongest user has unit power."""
    h, moments = scratch(link.h.shape, np.complex64), scratch(link.moments.shape, np.complex64)
    scale, width = 1 / link.strongest, h.shape[1]
    for k in range(len(h)):
        for j in range(0, width, WIDTH):
            store(h, (k, j), math.sqrt(scale) * load(link.h, (k, j)))
    for k in range(len(moments)):
        for i in range(width):
            for j in range(0, width, WIDTH):
                store(moments, (k, i, j), scale * load(link.moments, (k, i, j)))
    return Link(h, moments, link.steadiness, link.learns, link.noise * scale, 1.0)


def zero_beams(link: Link) -> Complexes:
    """Room for the beams of a link."""
    return np.zeros((1 + len(link.h), link.h.shape[1]), np.complex128)


@step
def make_reception(link: Link) -> Reception:
    """Room for `receive`."""
    users, (rows, width), dtype = len(link.moments), link.h.shape, link.h.dtype
    return Reception(
        np.empty(users),
        np.empty(users),
        np.empty(users),
        np.empty(users),
        scratch((users,)),
        scratch((users,)),
        scratch((rows, width), dtype),
        scratch((rows, width), dtype),
        scratch((width, rows), dtype),
        scratch((width, width), dtype),
    )


@leaf
def receive(link: Link, w: Complexes, out: Reception) -> None:
    """Fill `out` for beams of any total power; the noise scales with it, so that only their shape counts."""
    users, (rows, width) = len(link.moments), link.h.shape
    adjoint(w[1:], 0, out.columns, 0, width, rows)
    multiply(out.columns, w[1:], users, out.sent, True)
    _fold(out.sent)
    noise, common = link.noise * energy(w, 0, users + 1), energy(w, 0, 1) > 0
    noise = noise if noise > 0 else link.noise
    for k in range(users):
        own = row_times(w[1 + k], link.moments[k], out.private_rows[k]) if link.learns else 0.0
        out.private_gain[k] = gain(link, k, w, 1 + k)
        signal = max(own, 0.0) if link.learns else abs2(out.private_gain[k])
        out.private_clutter[k] = noise + max(_trace_of_product(link.moments[k], out.sent) - signal, 0.0)
        out.private_total[k] = out.common_total[k] = out.common_clutter[k] = out.private_clutter[k] + signal
        out.common_gain[k] = 0
    if common:
        receive_common(link, w, out)
    else:
        clear(out.common_rows, users, width)


@leaf
def receive_common(link: Link, w: Complexes, out: Reception) -> None:
    """Fill the common stream's part of `out`, given the private part."""
    for k in range(len(link.moments)):
        everything = row_times(w[0], link.moments[k], out.common_rows[k])
        out.common_gain[k] = gain(link, k, w, 0)
        signal = abs2(out.common_gain[k])
        out.common_clutter[k] = out.private_total[k] + max(everything - signal, 0.0)
        out.common_total[k] = out.common_clutter[k] + signal


@leaf
def objective(at: Reception, weights: Reals) -> float:
    """The weighted sum rate in bit/s/Hz; the common rate counts with the largest weight, which is 1."""
    private, common = 0.0, math.inf
    for k in range(len(weights)):
        private += weights[k] * math.log2(at.private_total[k] / at.private_clutter[k])
        common = min(common, at.common_total[k] / at.common_clutter[k])
    return private + math.log2(common)


@leaf
def energy(w: Complexes, first: int, end: int) -> float:
    """The squared norm of some rows."""
    squares = splat(0.0)
    for i in range(first, end):
        for j in range(0, w.shape[1], WIDTH):
            squares = squares + power(load(w, (i, j)))
    return float(total(squares))


@leaf
def set_energy(w: Complexes, first: int, end: int, wanted: float) -> None:
    """Scale some rows to this squared norm, unless they are zero."""
    present = energy(w, first, end)
    scale = math.sqrt(wanted / present) if present > 1e-300 else 0.0
    for i in range(first, end):
        for j in range(0, w.shape[1], WIDTH):
            store(w, (i, j), scale * load(w, (i, j)))


@leaf
def gain(link: Link, user: int, w: Complexes, row: int) -> complex:
    """h @ w, for one user and one beam."""
    products = splat(0j)
    for j in range(0, w.shape[1], WIDTH):
        products = fma(load(link.h, (user, j)), load(w, (row, j)), products)
    return complex(total(products))


@leaf
def _fold(matrix: Complexes) -> None:
    """Double the tiles above the diagonal, so that they stand for those below it too."""
    for i in range(len(matrix)):
        for j in range(i - i % WIDTH + WIDTH, len(matrix), WIDTH):
            store(matrix, (i, j), 2.0 * load(matrix, (i, j)))


@leaf
def _trace_of_product(a: Complexes, b: Complexes) -> float:
    """tr(a b) of Hermitian matrices, b being folded."""
    c0 = c1 = c2 = c3 = splat(0j)
    for i in range(0, len(a), 4):
        for j in range(i - i % WIDTH, len(a), WIDTH):
            c0 = fma_parts(load(a, (i, j)), load(b, (i, j)), c0)
            c1 = fma_parts(load(a, (i + 1, j)), load(b, (i + 1, j)), c1)
            c2 = fma_parts(load(a, (i + 2, j)), load(b, (i + 2, j)), c2)
            c3 = fma_parts(load(a, (i + 3, j)), load(b, (i + 3, j)), c3)
    parts = total(c0 + c1 + c2 + c3)
    return float(parts.real + parts.imag)
