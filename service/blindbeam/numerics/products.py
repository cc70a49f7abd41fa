"""Products and transposes of small matrices. `count` is the length of the axis that is summed over."""

from blindbeam.numerics.jit import leaf
from blindbeam.numerics.lanes import (
    WIDTH,
    conj,
    fma,
    fma_parts,
    imag,
    load,
    load_column,
    real,
    splat,
    store,
)
from blindbeam.numerics.storage import Array
from blindbeam.numerics.vectors import conjugate


@leaf
def transpose(a: Array, out: Array) -> None:
    """out = a^T, of a complex matrix."""
    for i in range(len(out)):
        for j in range(0, len(a), WIDTH):
            store(out, (i, j), load_column(a, (j, i), len(out)))


@leaf
def adjoint(a: Array, out: Array) -> None:
    """out = a^H."""
    transpose(a, out)
    conjugate(out, out)


@leaf
def multiply(a: Array, b: Array, rows: int, count: int, out: Array) -> None:
    """The first `rows` of out = a @ b."""
    for i in range(0, rows, 4):
        for j in range(0, out.shape[1], WIDTH):
            c0 = c1 = c2 = c3 = splat(0j)
            for k in range(count):
                row = load(b, (k, j))
                c0, c1 = fma(a[i, k], row, c0), fma(a[i + 1, k], row, c1)
                c2, c3 = fma(a[i + 2, k], row, c2), fma(a[i + 3, k], row, c3)
            store(out, (i, j), c0)
            store(out, (i + 1, j), c1)
            store(out, (i + 2, j), c2)
            store(out, (i + 3, j), c3)


@leaf
def adjoint_product(a: Array, b: Array, count: int, upper: bool, out: Array) -> None:
    """out = a^H @ b; with `upper`, only its upper half is sure to be written."""
    for i in range(0, len(out), 4):
        for j in range(i - i % WIDTH if upper else 0, out.shape[1], WIDTH):
            c0 = c1 = c2 = c3 = splat(0j)
            for k in range(count):
                row = conj(load(b, (k, j)))
                c0, c1 = fma(a[k, i], row, c0), fma(a[k, i + 1], row, c1)
                c2, c3 = fma(a[k, i + 2], row, c2), fma(a[k, i + 3], row, c3)
            store(out, (i, j), conj(c0))
            store(out, (i + 1, j), conj(c1))
            store(out, (i + 2, j), conj(c2))
            store(out, (i + 3, j), conj(c3))


@leaf
def subtract_real_gram(a: Array, count: int, out: Array) -> None:
    """out -= Re(a^H a), in the upper half, for a complex a and a real out."""
    for i in range(0, len(out), 2):
        for j in range(i - i % WIDTH, len(out), WIDTH):
            even = odd = splat(0j)
            for k in range(count):
                row = load(a, (k, j))
                even, odd = fma_parts(splat(a[k, i]), row, even), fma_parts(splat(a[k, i + 1]), row, odd)
            store(out, (i, j), load(out, (i, j)) - real(even) - imag(even))
            store(out, (i + 1, j), load(out, (i + 1, j)) - real(odd) - imag(odd))


@leaf
def add_gram(a: Array, count: int, factor: float, out: Array) -> None:
    """out += factor a^T a, for real matrices."""
    for i in range(0, len(out), 4):
        for j in range(0, len(out), WIDTH):
            c0 = c1 = c2 = c3 = splat(0.0)
            for k in range(count):
                row = load(a, (k, j))
                c0, c1 = fma(a[k, i], row, c0), fma(a[k, i + 1], row, c1)
                c2, c3 = fma(a[k, i + 2], row, c2), fma(a[k, i + 3], row, c3)
            store(out, (i, j), fma(factor, c0, load(out, (i, j))))
            store(out, (i + 1, j), fma(factor, c1, load(out, (i + 1, j))))
            store(out, (i + 2, j), fma(factor, c2, load(out, (i + 2, j))))
            store(out, (i + 3, j), fma(factor, c3, load(out, (i + 3, j))))


@leaf
def add_scaled_rows(factors: Array, a: Array, count: int, out: Array) -> None:
    """out += sum_k factors[k] a[k]."""
    for j in range(0, len(out), WIDTH):
        row = load(out, (j,))
        for k in range(count):
            row = fma(factors[k], load(a, (k, j)), row)
        store(out, (j,), row)


@leaf
def subtract_scaled(x: Array, factors: Array, a: Array, out: Array) -> None:
    """out = x - sum_k factors[k] a[k], for plain arrays of at least `WIDTH` elements each."""
    for start in range(0, x.size, WIDTH):
        j = min(start, x.size - WIDTH)  # They have no margin, so the last lanes overlap.
        rest = load(x, (j,))
        for k in range(len(factors)):
            rest = fma(-factors[k], load(a, (k * x.size + j,)), rest)
        store(out, (j,), rest)


@leaf
def column_products(a: Array, b: Array, out: Array) -> None:
    """out[k] = a[:, k]^H b[:, k]."""
    for k in range(0, a.shape[1], WIDTH):
        products = splat(0j)
        for n in range(len(a)):
            products = fma(conj(load(a, (n, k))), load(b, (n, k)), products)
        store(out, (k,), products)


@leaf
def add_scaled_columns(a: Array, factors: Array, out: Array) -> None:
    """out += a @ diag(factors)."""
    for k in range(0, a.shape[1], WIDTH):
        factor = load(factors, (k,))
        for n in range(len(a)):
            store(out, (n, k), fma(factor, load(a, (n, k)), load(out, (n, k))))


@leaf
def scale_columns(a: Array, factors: Array) -> None:
    """a = a @ diag(factors)."""
    for k in range(0, a.shape[1], WIDTH):
        factor = load(factors, (k,))
        for n in range(len(a)):
            store(a, (n, k), factor * load(a, (n, k)))


@leaf
def column_forms(c: Array, a: Array, count: int, out: Array) -> None:
    """out[n] = a[:, n]^H c a[:, n], the diagonal of a^H c a, for any real and symmetric c."""
    for n in range(0, len(out), WIDTH):
        form = splat(0j)
        for i in range(count):
            row = c[i, i] / 2 * load(a, (i, n))
            for k in range(i):
                row = fma(c[i, k], load(a, (k, n)), row)
            form = fma_parts(row, load(a, (i, n)), form)
        store(out, (n,), 2.0 * (real(form) + imag(form)))
