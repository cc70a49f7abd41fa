"""The choice between single precision, which is about twice as fast, and double."""

import numpy as np

from blindbeam.numerics.jit import step
from blindbeam.numerics.storage import Array, aligned
from blindbeam.numerics.vectors import scale

Precision = Array
"""An empty array of the type to compute in. Numba compiles a kernel once for each."""

SINGLE, DOUBLE = np.empty(0, np.complex64), np.empty(0, np.complex128)

_SINGLE_CONDITION = 5e3
_SINGLE_TOLERANCE = 1e-3


def precision_for(condition: float, tolerance: float) -> Precision:
    """What is enough to iterate to this tolerance on matrices I + A, with A of norm `condition` at most."""
    return SINGLE if tolerance >= _SINGLE_TOLERANCE and 1e-3 < condition < _SINGLE_CONDITION else DOUBLE


@step
def converted(x: Array, factor: float, precision: Precision) -> Array:
    """factor x, in that precision."""
    out = aligned(x.size, precision.dtype).reshape(x.shape)
    scale(x, factor, out)
    return out
