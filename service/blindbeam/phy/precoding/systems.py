"""The linear systems that the methods share: weighted sums of the users' second moments, and their solutions.

A system is [N, N + 2 K], padded: the matrix, then right-hand sides as columns.
"""

from blindbeam.phy.numerics.jit import leaf, step
from blindbeam.phy.numerics.lanes import WIDTH, conj, fma, load, load_column, scratch, store
from blindbeam.phy.numerics.linalg import adjoint, back_substitute, clear, factor
from blindbeam.phy.numerics.types import Complexes, Reals
from blindbeam.phy.reception import Link


@step
def make_system(link: Link) -> Complexes:
    """Room for one system."""
    rows, width = link.h.shape
    return scratch((width, width + 2 * rows), link.h.dtype)


@leaf
def mix(link: Link, factors: Reals, loading: float, out: Complexes) -> None:
    """out = sum_k factors[k] R_k + loading I, in the upper half."""
    moments, width, last = link.moments, link.h.shape[1], len(link.moments) - 1
    clear(out, width, width)
    for k0 in range(0, last + 1, 4):
        k1, k2, k3 = min(k0 + 1, last), min(k0 + 2, last), min(k0 + 3, last)
        f0, f1, f2, f3 = (
            factors[k0],
            factors[k1] * (k1 > k0),
            factors[k2] * (k2 > k1),
            factors[k3] * (k3 > k2),
        )
        for i in range(width):
            for j in range(i - i % WIDTH, width, WIDTH):
                first = fma(
                    f0, load(moments, (k0, i, j)), fma(f1, load(moments, (k1, i, j)), load(out, (i, j)))
                )
                store(
                    out, (i, j), fma(f2, load(moments, (k2, i, j)), fma(f3, load(moments, (k3, i, j)), first))
                )
    for i in range(width):
        out[i, i] += loading


@leaf
def mirror(matrix: Complexes) -> None:
    """Complete what `mix` left out of a square matrix."""
    for i in range(WIDTH, len(matrix)):
        for j in range(0, i - i % WIDTH, WIDTH):
            store(matrix, (i, j), conj(load_column(matrix, (j, i), len(matrix))))


@leaf
def place_channels(link: Link, system: Complexes, first: int) -> None:
    """Put the h_k in the columns from `first` on."""
    rows, width = link.h.shape
    for n in range(width):
        for k in range(0, rows, WIDTH):
            store(system, (n, first + k), load_column(link.h, (k, n), width))


@leaf
def solve_private(link: Link, system: Complexes, w: Complexes) -> bool:
    """Set each private f_k to the matrix's inverse times h_k. False if the matrix is singular."""
    rows, width = link.h.shape
    place_channels(link, system, width)
    if not factor(system, width, width + rows):
        return False
    back_substitute(system, width, width + rows)
    adjoint(system, width, w[1:], 0, rows, width)
    return True


@leaf
def solve_common(system: Complexes, w: Complexes) -> bool:
    """Replace f_c by the matrix's inverse times f_c. False if the matrix is singular."""
    width = len(system)
    for n in range(width):
        store(system, (n, width), w[0, n].conjugate())
    if not factor(system, width, width + WIDTH):
        return False
    back_substitute(system, width, width + WIDTH)
    for n in range(width):
        w[0, n] = system[n, width].conjugate()
    return True


@leaf
def scale_row(w: Complexes, row: int, by: complex) -> None:
    """Multiply one beam."""
    for j in range(0, w.shape[1], WIDTH):
        store(w, (row, j), by * load(w, (row, j)))


@leaf
def copy(source: Complexes, out: Complexes) -> None:
    """out = source."""
    for i in range(len(out)):
        for j in range(0, out.shape[1], WIDTH):
            store(out, (i, j), load(source, (i, j)))
