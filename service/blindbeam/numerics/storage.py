"""The arrays that the operations of `numerics` take.

Nothing checks bounds, so an operation must be given arrays made here, or whole rows or matrices of them. They
are a little larger than asked for, and the operations keep that margin at zero. Code outside this package
therefore indexes them as usual, but does not take its sizes from them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from blindbeam.numerics.jit import leaf, step
from blindbeam.numerics.lanes import WIDTH, store

Array = NDArray[Any]

COMPLEX, REAL = np.dtype(np.complex128), np.dtype(np.float64)


@leaf
def padded(count: int) -> int:
    """The next multiple of `WIDTH`, so that a loop over lanes needs no remainder."""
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
def matrices(count: int, rows: int, columns: int, dtype: Any) -> Array:
    """[count, rows, columns], uninitialised: each must be cleared or be the `out` of an operation first."""
    height, width = padded(rows), padded(columns)
    return aligned(count * height * width, dtype).reshape((count, height, width))


@step
def vector_and_matrix(rows: int, columns: int, dtype: Any) -> tuple[Array, Array, Array]:
    """Zeros as one long vector, and as its two parts: a vector, [rows], and a matrix, [rows, columns]."""
    height, width = padded(rows), padded(columns)
    whole = vector(height * (1 + width), dtype)
    return whole, whole[:height], whole[height:].reshape((height, width))


def stored(values: Array) -> Array:
    """From Python: a copy of a matrix, or of a stack of matrices, that the operations can take."""
    *outer, rows, columns = values.shape
    out = np.zeros((*outer, rows + -rows % WIDTH, columns + -columns % WIDTH), values.dtype)
    out[..., :rows, :columns] = values
    return out
