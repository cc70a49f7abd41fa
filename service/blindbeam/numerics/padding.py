"""Margins and alignment, so that a loop over lanes needs no remainder and crosses no cache line."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from blindbeam.numerics.jit import leaf, step
from blindbeam.numerics.lanes import WIDTH


@leaf
def padded(count: int) -> int:
    """The next multiple of `WIDTH`."""
    return (count + WIDTH - 1) // WIDTH * WIDTH


@step
def aligned(count: int, dtype: Any) -> NDArray[Any]:
    """Uninitialised numbers that start on a cache line, where loads cost half as much."""
    spare = np.empty(count + 16, dtype)
    skip = -np.int64(spare.ctypes.data) % 64 // spare.itemsize
    return spare[skip : skip + count]
