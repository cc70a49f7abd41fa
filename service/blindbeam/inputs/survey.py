"""The kernels of screening: a batch has thousands of small soundings, too small for NumPy to be quick on."""

import math

import numpy as np

from blindbeam.inputs.limits import Array
from blindbeam.numerics.cholesky import cholesky
from blindbeam.numerics.jit import kernel
from blindbeam.numerics.storage import COMPLEX, matrix
from blindbeam.numerics.types import Complexes, Flags, Integers

DEAD = -1
_RANK_GAP = 1e-3


@kernel
def survey(columns: Array, live_pilots: Flags, twins: Integers) -> tuple[bool, bool]:
    """Look over finite [pilots, columns] samples, and return whether any real and any imaginary part is set.

    Args:
        live_pilots: Gets whether each pilot has a sample other than zero.
        twins: Gets, for each column, the first column that is identical to it; `DEAD` if it is all zero.
    """
    pilots, count = columns.shape
    digests = np.empty(count, np.complex128)
    for n in range(count):
        digests[n], twins[n] = 0, DEAD
    has_real = has_imag = False
    for m in range(pilots):
        live_pilots[m] = False
        weight = math.sqrt(m + 2)
        for n in range(count):
            value = columns[m, n]
            if value != 0:
                has_real, has_imag = has_real or value.real != 0, has_imag or value.imag != 0
                live_pilots[m], twins[n] = True, n
                digests[n] += weight * value
    for n in range(count):
        for earlier in range(n):
            if twins[n] == n and twins[earlier] == earlier and digests[earlier] == digests[n]:
                m = 0
                while m < pilots and columns[m, earlier] == columns[m, n]:
                    m += 1
                if m == pilots:
                    twins[n] = earlier
    return has_real, has_imag


@kernel
def is_noise_free(run: Complexes) -> bool:
    """Whether evenly spaced pilots are a few paths and nothing else, so that their Hankel matrix lacks rank.

    Its Gram matrix, less a small share of its trace, then has no Cholesky factor.
    """
    size = len(run) // 3 + 1
    gram, trace = matrix(size, size, COMPLEX), 0.0
    for i in range(size):
        for k in range(i, size):
            for m in range(len(run) - size + 1):
                gram[i, k] += run[m + i] * run[m + k].conjugate()
        trace += gram[i, i].real
    for i in range(size):
        gram[i, i] -= _RANK_GAP**2 * trace
    return not cholesky(gram, size)


def warm_up() -> None:
    """Compile these kernels, or load them from the cache on disk."""
    for dtype in (np.complex64, np.complex128):
        survey(np.ones((2, 2), dtype), np.empty(2, np.bool_), np.empty(2, np.int64))
    is_noise_free(np.ones(4, np.complex128))
