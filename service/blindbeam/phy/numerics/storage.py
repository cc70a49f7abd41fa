"""The arrays that the operations of `numerics` take.

Nothing checks bounds, so an operation must be given arrays made here, or whole rows or matrices of them. They
are a little larger than asked for, and the operations keep that margin at zero. Code outside this package
therefore indexes them as usual, but does not take its sizes from them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from blindbeam.phy.numerics.jit import leaf, step
from blindbeam.phy.numerics.lanes import WIDTH, store

Array = NDArray[Any]

COMPLEX, REAL = np.dtype(np.complex128), np.dtype(np.float64)


@leaf
def padded(count: int) -> int:
    """The next multiple of `WIDTH`."""
    return (count + WIDTH - 1) // WIDTH * WIDTH


@step
def aligned(count: int, dtype: Any) -> Array:
    """Uninitialised numbers that start on a cache line, where loads cost half as much."""
    spare = np.empty(count + 16, dtype)
    skip = -np.int64(spare.ctypes.data) % 64 // spare.itemsize
    return spare[skip : skip + count]


@step
def vector(length: int, dtype: Any) -> Array:
    """Zeros, [length]."""
    values = aligned(padded(length), dtype)
    for i in range(0, len(values), WIDTH):
        store(values, (i,), 0.0)
    return values


@step
def matrix(rows: int, columns: int, dtype: Any) -> Array:
    """Zeros, [rows, columns]."""
    return vector(padded(rows) * padded(columns), dtype).reshape((padded(rows), padded(columns)))


@step
def matrices(count: int, size: int, dtype: Any) -> Array:
    """[count, size, size], uninitialised: each must be the `out` of an operation before it is read."""
    return aligned(count * padded(size) ** 2, dtype).reshape((count, padded(size), padded(size)))


@step
def vector_and_matrix(rows: int, columns: int, dtype: Any) -> tuple[Array, Array, Array]:
    """Zeros as one long vector, and as its two parts: a vector, [rows], and a matrix, [rows, columns]."""
    height, width = padded(rows), padded(columns)
    whole = vector(height * (1 + width), dtype)
    return whole, whole[:height], whole[height:].reshape((height, width))


def stored(values: Array, axes: int = 2) -> Array:
    """From Python: a copy whose last `axes` axes are those of a `vector` or a `matrix`."""
    margins = [0] * (values.ndim - axes) + [-length % WIDTH for length in values.shape[values.ndim - axes :]]
    out = np.zeros([sum(pair) for pair in zip(values.shape, margins, strict=True)], values.dtype)
    out[tuple(map(slice, values.shape))] = values
    return out
