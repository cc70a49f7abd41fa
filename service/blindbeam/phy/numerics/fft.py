"""Fourier transforms of `WIDTH` columns at once."""

from blindbeam.phy.numerics.jit import leaf
from blindbeam.phy.numerics.lanes import load, splat, store, times_j
from blindbeam.phy.numerics.types import Complexes, Integers


@leaf
def power_of_two(least: int) -> int:
    """The smallest transform size that is not under `least`."""
    size = 1
    while size < least:
        size *= 2
    return size


@leaf
def fill_bit_reversal(size: int, out: Integers) -> None:
    """Where `transform` leaves each bin, and which bin it leaves in each row."""
    out[0] = 0
    for i in range(1, size):
        out[i] = (out[i >> 1] >> 1) + (i & 1) * (size >> 1)


@leaf
def transform(x: Complexes, twiddles: Complexes) -> None:
    """X[k] = sum_m x[m] exp(+j 2 pi m k / size) down the rows, in place and in bit-reversed order.

    Args:
        x: [size, WIDTH], with size a power of two.
        twiddles: exp(j 2 pi k / T) for k under T, a power of two that is at least the size.
    """
    size = span = x.shape[0]
    while span >= 4:
        quarter, stride = span // 4, len(twiddles) // span
        for k in range(quarter):
            w1, w2 = splat(twiddles[k * stride]), splat(twiddles[2 * k * stride])
            w3 = splat(twiddles[3 * k * stride])
            i = k
            while i < size:
                a, b = load(x, (i, 0)), load(x, (i + quarter, 0))
                c, d = load(x, (i + 2 * quarter, 0)), load(x, (i + 3 * quarter, 0))
                even, odd, left, right = a + c, b + d, a - c, times_j(b - d)
                store(x, (i, 0), even + odd)
                store(x, (i + quarter, 0), w2 * (even - odd))
                store(x, (i + 2 * quarter, 0), w1 * (left + right))
                store(x, (i + 3 * quarter, 0), w3 * (left - right))
                i += span
        span = quarter
    if span == 2:
        for i in range(0, size, 2):
            a, b = load(x, (i, 0)), load(x, (i + 1, 0))
            store(x, (i, 0), a + b)
            store(x, (i + 1, 0), a - b)
