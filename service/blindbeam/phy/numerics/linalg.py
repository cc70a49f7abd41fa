"""Products and positive-definite solves of small matrices, real or complex, padded to `WIDTH`.

At these sizes a call into BLAS costs as much as the arithmetic, and its threads would fight the service's.
"""

import math
from typing import Any

from blindbeam.phy.numerics.jit import leaf
from blindbeam.phy.numerics.lanes import (
    WIDTH,
    conj,
    fma,
    fma_parts,
    load,
    load_column,
    splat,
    store,
    times_j,
    total,
)
from blindbeam.phy.numerics.types import Complexes

_PANEL = 32  # rows that stay in the cache while their columns are walked


@leaf
def clear(matrix: Any, rows: int, columns: int) -> None:
    """Zero the top left corner."""
    for i in range(rows):
        for j in range(0, columns, WIDTH):
            store(matrix, (i, j), 0.0)


@leaf
def adjoint(source: Complexes, first: int, out: Complexes, out_first: int, rows: int, columns: int) -> None:
    """out[:rows, out_first:][:, :columns] = the conjugate transpose of source[:, first:]."""
    stride = source.shape[1]
    for i in range(rows):
        for j in range(0, columns, WIDTH):
            store(out, (i, out_first + j), conj(load_column(source, (j, first + i), stride)))


@leaf
def multiply(a: Complexes, b: Complexes, inner: int, out: Complexes, upper: bool) -> None:
    """out = a[:, :inner] @ b[:inner], four rows at a time; if asked, in the upper half only."""
    for i in range(0, out.shape[0], 4):
        for j in range(i - i % WIDTH if upper else 0, out.shape[1], WIDTH):
            c0 = c1 = c2 = c3 = splat(0j)
            for k in range(inner):
                row = load(b, (k, j))
                c0 = fma(a[i, k], row, c0)
                c1 = fma(a[i + 1, k], row, c1)
                c2 = fma(a[i + 2, k], row, c2)
                c3 = fma(a[i + 3, k], row, c3)
            store(out, (i, j), c0)
            store(out, (i + 1, j), c1)
            store(out, (i + 2, j), c2)
            store(out, (i + 3, j), c3)


@leaf
def row_times(row: Complexes, matrix: Complexes, out: Complexes) -> float:
    """out = row @ matrix, for a Hermitian matrix. Returns the quadratic form out @ conj(row)."""
    form = splat(0j)
    for j in range(0, len(row), WIDTH):
        store(out, (j,), 0.0)
    for first in range(0, len(row), _PANEL):
        part, panel = row[first : first + _PANEL], matrix[first : first + _PANEL]
        for j in range(0, len(row), WIDTH):
            by_real, by_imag, odd_by_real, odd_by_imag = load(out, (j,)), splat(0j), splat(0j), splat(0j)
            for pair in range(len(part) // 2):
                even, odd = load(panel, (2 * pair, j)), load(panel, (2 * pair + 1, j))
                a, b = part[2 * pair], part[2 * pair + 1]
                by_real, by_imag = fma(a.real, even, by_real), fma(a.imag, even, by_imag)
                odd_by_real, odd_by_imag = fma(b.real, odd, odd_by_real), fma(b.imag, odd, odd_by_imag)
            store(out, (j,), by_real + odd_by_real + times_j(by_imag + odd_by_imag))
    for j in range(0, len(row), WIDTH):
        form = fma_parts(load(out, (j,)), load(row, (j,)), form)
    parts = total(form)
    return float(parts.real + parts.imag)


@leaf
def factor(m: Any, size: int, columns: int) -> bool:
    """Turn [A | B] into [U | U^-H B] in place, where A = U^H U is Hermitian and only its upper half is read.

    The diagonal holds the reciprocals of U's. Returns False if A is not positive definite.
    """
    for i in range(0, size, 4):
        start = i - i % WIDTH
        for j in range(start, columns, WIDTH):
            c0, c1, c2, c3 = load(m, (i, j)), load(m, (i + 1, j)), load(m, (i + 2, j)), load(m, (i + 3, j))
            for k in range(i):
                row = load(m, (k, j))
                c0 = fma(-m[k, i].conjugate(), row, c0)
                c1 = fma(-m[k, i + 1].conjugate(), row, c1)
                c2 = fma(-m[k, i + 2].conjugate(), row, c2)
                c3 = fma(-m[k, i + 3].conjugate(), row, c3)
            store(m, (i, j), c0)
            store(m, (i + 1, j), c1)
            store(m, (i + 2, j), c2)
            store(m, (i + 3, j), c3)
        for r in range(i, i + 4):
            pivot = m[r, r].real
            for k in range(i, r):
                pivot -= (m[k, r] * m[k, r].conjugate()).real
            if not pivot > 0:
                return False
            scale = 1 / math.sqrt(pivot)
            for j in range(start, columns, WIDTH):
                c0 = load(m, (r, j))
                for k in range(i, r):
                    c0 = fma(-m[k, r].conjugate(), load(m, (k, j)), c0)
                store(m, (r, j), scale * c0)
            m[r, r] = scale
    return True


@leaf
def back_substitute(m: Any, size: int, columns: int) -> None:
    """After `factor`, turn [U | Y] into [U | U^-1 Y], so that Y = U^-H B becomes A^-1 B."""
    for i in range(size - 4, -1, -4):
        for j in range(size, columns, WIDTH):
            c0, c1, c2, c3 = load(m, (i, j)), load(m, (i + 1, j)), load(m, (i + 2, j)), load(m, (i + 3, j))
            for k in range(i + 4, size):
                row = load(m, (k, j))
                c0 = fma(-m[i, k], row, c0)
                c1 = fma(-m[i + 1, k], row, c1)
                c2 = fma(-m[i + 2, k], row, c2)
                c3 = fma(-m[i + 3, k], row, c3)
            c3 = m[i + 3, i + 3].real * c3
            c2 = m[i + 2, i + 2].real * (c2 - m[i + 2, i + 3] * c3)
            c1 = m[i + 1, i + 1].real * (c1 - m[i + 1, i + 2] * c2 - m[i + 1, i + 3] * c3)
            c0 = m[i, i].real * (c0 - m[i, i + 1] * c1 - m[i, i + 2] * c2 - m[i, i + 3] * c3)
            store(m, (i, j), c0)
            store(m, (i + 1, j), c1)
            store(m, (i + 2, j), c2)
            store(m, (i + 3, j), c3)


@leaf
def prepare(m: Any, count: int, size: int, columns: int) -> None:
    """Start an [A | B] for a `count` x `count` A: zeros, with ones on the diagonal of A's padding."""
    clear(m, size, columns)
    for i in range(count, size):
        m[i, i] = 1.0
