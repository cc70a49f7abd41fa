"""Cholesky factors of small positive-definite matrices, real or complex, and solutions by them.

`size` is the matrix's true size. Right-hand sides are the columns of a matrix, and are solved for in place.
"""

import math

from blindbeam.numerics.jit import inlined, leaf
from blindbeam.numerics.lanes import WIDTH, conj, fma, load, maximum, power, splat, store
from blindbeam.numerics.storage import Array
from blindbeam.numerics.vectors import clear


@leaf
def cholesky(a: Array, size: int) -> bool:
    """Turn the upper half of a = U^H U into U, with the reciprocals of its diagonal. False if indefinite."""
    for i in range(size, len(a)):
        a[i, i] = 1.0
    for i in range(0, size, 4):
        first = i - i % WIDTH
        _eliminate(a, i, a, first)
        for r in range(i, i + 4):
            pivot = a[r, r].real
            for k in range(i, r):
                pivot -= (a[k, r] * a[k, r].conjugate()).real
            if not pivot > 0:
                return False
            reciprocal = 1 / math.sqrt(pivot)
            for j in range(first, len(a), WIDTH):
                row = load(a, (r, j))
                for k in range(i, r):
                    row = fma(-a[k, r].conjugate(), load(a, (k, j)), row)
                store(a, (r, j), reciprocal * row)
            a[r, r] = reciprocal
    return True


@leaf
def solve_lower(u: Array, size: int, b: Array) -> None:
    """b <- U^-H b, so that b^H b becomes b^H a^-1 b."""
    for i in range(0, size, 4):
        _eliminate(u, i, b, 0)
        for j in range(0, b.shape[1], WIDTH):
            c0 = u[i, i].real * load(b, (i, j))
            c1 = u[i + 1, i + 1].real * fma(-u[i, i + 1].conjugate(), c0, load(b, (i + 1, j)))
            c2 = fma(-u[i, i + 2].conjugate(), c0, load(b, (i + 2, j)))
            c2 = u[i + 2, i + 2].real * fma(-u[i + 1, i + 2].conjugate(), c1, c2)
            c3 = fma(-u[i, i + 3].conjugate(), c0, load(b, (i + 3, j)))
            c3 = fma(-u[i + 2, i + 3].conjugate(), c2, fma(-u[i + 1, i + 3].conjugate(), c1, c3))
            store(b, (i, j), c0)
            store(b, (i + 1, j), c1)
            store(b, (i + 2, j), c2)
            store(b, (i + 3, j), u[i + 3, i + 3].real * c3)


@leaf
def solve_upper(u: Array, size: int, b: Array) -> None:
    """b <- U^-1 b. After `solve_lower`, that makes a^-1 b."""
    for i in range((size - 1) // 4 * 4, -1, -4):
        for j in range(0, b.shape[1], WIDTH):
            c0, c1, c2, c3 = load(b, (i, j)), load(b, (i + 1, j)), load(b, (i + 2, j)), load(b, (i + 3, j))
            for k in range(i + 4, size):
                row = load(b, (k, j))
                c0, c1 = fma(-u[i, k], row, c0), fma(-u[i + 1, k], row, c1)
                c2, c3 = fma(-u[i + 2, k], row, c2), fma(-u[i + 3, k], row, c3)
            c3 = u[i + 3, i + 3].real * c3
            c2 = u[i + 2, i + 2].real * (c2 - u[i + 2, i + 3] * c3)
            c1 = u[i + 1, i + 1].real * (c1 - u[i + 1, i + 2] * c2 - u[i + 1, i + 3] * c3)
            c0 = u[i, i].real * (c0 - u[i, i + 1] * c1 - u[i, i + 2] * c2 - u[i, i + 3] * c3)
            store(b, (i, j), c0)
            store(b, (i + 1, j), c1)
            store(b, (i + 2, j), c2)
            store(b, (i + 3, j), c3)


@inlined
def solve(u: Array, size: int, b: Array) -> None:
    """b <- a^-1 b."""
    solve_lower(u, size, b)
    solve_upper(u, size, b)


@inlined
def solve_vector(u: Array, size: int, x: Array, workspace: Array) -> None:
    """x <- a^-1 x, by way of a matrix of `size` rows and one column."""
    clear(workspace)
    for n in range(size):
        workspace[n, 0] = x[n]
    solve(u, size, workspace)
    for n in range(size):
        x[n] = workspace[n, 0]


@leaf
def solve_rank_one_downdates(u: Array, size: int, x: Array, factors: Array, b: Array) -> None:
    """b[:, k] <- (a - factors[k] x[:, k] x[:, k]^H)^-1 b[:, k], by Sherman and Morrison. It spoils x."""
    solve_lower(u, size, x)
    solve_lower(u, size, b)
    for k in range(0, b.shape[1], WIDTH):
        along, length = splat(0j), splat(0.0)
        for n in range(size):
            column = load(x, (n, k))
            along, length = fma(conj(column), load(b, (n, k)), along), length + power(column)
        factor = load(factors, (k,))
        along = factor / maximum(1.0 - factor * length, splat(1e-14)) * along
        for n in range(size):
            store(b, (n, k), fma(along, load(x, (n, k)), load(b, (n, k))))
    solve_upper(u, size, b)


@leaf
def _eliminate(u: Array, i: int, b: Array, first: int) -> None:
    """b[i:i + 4, first:] -= u[:i, i:i + 4]^H b[:i, first:]."""
    for j in range(first, b.shape[1], WIDTH):
        c0, c1, c2, c3 = load(b, (i, j)), load(b, (i + 1, j)), load(b, (i + 2, j)), load(b, (i + 3, j))
        for k in range(i):
            row = load(b, (k, j))
            c0, c1 = fma(-u[k, i].conjugate(), row, c0), fma(-u[k, i + 1].conjugate(), row, c1)
            c2, c3 = fma(-u[k, i + 2].conjugate(), row, c2), fma(-u[k, i + 3].conjugate(), row, c3)
        store(b, (i, j), c0)
        store(b, (i + 1, j), c1)
        store(b, (i + 2, j), c2)
        store(b, (i + 3, j), c3)
