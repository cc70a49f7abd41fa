"""The observed Fisher matrix of Lemma 1, and the covariance of the paths that it gives."""

from blindbeam.phy.atoms import Grid
from blindbeam.phy.likelihood import Fit, add_curvature, fill_gauss_newton
from blindbeam.phy.numerics.jit import leaf
from blindbeam.phy.numerics.lanes import padded
from blindbeam.phy.numerics.linalg import back_substitute, factor, prepare
from blindbeam.phy.numerics.types import Reals


@leaf
def invert_information(grid: Grid, fit: Fit, count: int, noise: float, m: Reals) -> None:
    """Leave the covariance of the paths' (t, v, Re gain, Im gain) in the right half of m, [4L, 8L] padded.

    Where the observed matrix is indefinite, its first term stands in. A weak prior (a path lies within a
    resolution cell of where it was found, and is no stronger than the sounding) keeps the covariance of
    paths that coincide finite.
    """
    size = padded(4 * count)
    for attempt in range(3):
        prepare(m, 4 * count, size, 2 * size)
        if attempt < 2:
            fill_gauss_newton(fit, count, m)
        if attempt < 1:
            add_curvature(fit, count, m)
        for i in range(count):
            m[4 * i, 4 * i] += noise / 2 * grid.pilots**2
            m[4 * i + 1, 4 * i + 1] += noise / 2 * grid.antennas**2
            m[4 * i + 2, 4 * i + 2] += noise
            m[4 * i + 3, 4 * i + 3] += noise
        for i in range(size):
            m[i, size + i] = 1.0
        if factor(m, size, 2 * size):
            break
    back_substitute(m, size, 2 * size)
    for i in range(4 * count):
        for j in range(size, size + 4 * count):
            m[i, j] *= noise / 2


@leaf
def change_variables(covariance: Reals, first_column: int, path: int, count: int, jacobian: Reals) -> None:
    """C <- T C T^T, where T is the identity but for the 4 x 4 block of one path."""
    r, c = 4 * path, first_column + 4 * path
    for j in range(first_column, first_column + 4 * count):
        a, b, x, y = covariance[r, j], covariance[r + 1, j], covariance[r + 2, j], covariance[r + 3, j]
        for i in range(4):
            covariance[r + i, j] = (
                jacobian[i, 0] * a + jacobian[i, 1] * b + jacobian[i, 2] * x + jacobian[i, 3] * y
            )
    for j in range(4 * count):
        a, b, x, y = covariance[j, c], covariance[j, c + 1], covariance[j, c + 2], covariance[j, c + 3]
        for i in range(4):
            covariance[j, c + i] = (
                jacobian[i, 0] * a + jacobian[i, 1] * b + jacobian[i, 2] * x + jacobian[i, 3] * y
            )
