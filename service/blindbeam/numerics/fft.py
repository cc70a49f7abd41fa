"""Fourier transforms of `WIDTH` columns at once."""

from blindbeam.numerics.jit import leaf
from blindbeam.numerics.lanes import load, splat, store, times_j
from blindbeam.numerics.types import Complexes, Integers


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
def transform(x: Complexes, count: int, twiddles: Complexes) -> None:
    """X[k] = sum_m x[m] exp(+j 2 pi m k / size) over the first `count` rows; in place, in bit-reversed order.

    Args:
        x: [size, WIDTH], with size a power of two.
        twiddles: exp(j 2 pi k / T) for k under T, a power of two that is at least the size.
    """
    size = span = x.shape[0]
    half_empty = size >= 4 and 2 * count <= size
    for i in range(count, size // 2 if half_empty else size):
        store(x, (i, 0), 0.0)
    while span >= 4:
        quarter, stride = span >> 2, len(twiddles) // span
        for k in range(quarter):
            w1, w2 = splat(twiddles[k * stride]), splat(twiddles[2 * k * stride])
            w3 = splat(twiddles[3 * k * stride])
            i = k
            while i < size:
                even = left = load(x, (i, 0))
                odd = right = load(x, (i + quarter, 0))
                if not half_empty:
                    c, d = load(x, (i + 2 * quarter, 0)), load(x, (i + 3 * quarter, 0))
                    even, odd, left, right = even + c, odd + d, left - c, right - d
                right = times_j(right)
                store(x, (i, 0), even + odd)
                if span > 4:
                    store(x, (i + quarter, 0), w2 * (even - odd))
                    store(x, (i + 2 * quarter, 0), w1 * (left + right))
                    store(x, (i + 3 * quarter, 0), w3 * (left - right))
                else:  # the twiddles are 1
                    store(x, (i + 1, 0), even - odd)
                    store(x, (i + 2, 0), left + right)
                    store(x, (i + 3, 0), left - right)
                i += span
        span, half_empty = quarter, False
    if span == 2:
        for i in range(0, size, 2):
            a, b = load(x, (i, 0)), load(x, (i + 1, 0))
            store(x, (i, 0), a + b)
            store(x, (i + 1, 0), a - b)
