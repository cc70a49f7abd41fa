"""2D-NOMP (section III-A) and Lemma 1 with every atom and Jacobian written out.

It has no Python loop over samples or paths, and the heavy work goes to BLAS, LAPACK and SciPy's FFT, so the
benchmarks time the kernels against it too.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, stats

Complexes = NDArray[np.complex128]
Reals = NDArray[np.float64]


def nomp(y: Complexes, squint: float, max_paths: int = 16) -> tuple[Reals, Complexes, Reals]:
    """The paths in y, [pairs, pilots, columns, rows].

    Returns:
        Their points, [L, D]: the delay times the pilot spacing, and the turns from one column and, if there
        are several, one row to the next. Their gains, [L, pairs], at the middle pilot and the array's centre.
        The covariance of the points, [D L, D L], with the axis counting slowest.
    """
    pairs, pilots, columns, rows = y.shape
    axes, size, flat = 2 + (rows > 1), y[0].size, y.reshape(pairs, -1)
    m = np.arange(pilots) - pilots // 2
    places = (np.indices((columns, rows)).reshape(2, -1) - [[(columns - 1) / 2], [(rows - 1) / 2]])[
        : axes - 1
    ]
    levers = [np.repeat(m, columns * rows), *(np.outer(1 + squint * m, place).ravel() for place in places)]
    slopes = -2j * np.pi * np.array(levers)  # du / d(point) = slopes u
    window = np.hanning(pilots)[:, None, None] * np.hanning(columns + 2)[1:-1, None] * np.ones(rows)
    noise = np.median(abs(fft.fftn(y[0] * window)) ** 2) / np.sum(window**2) / np.log(2)
    threshold = noise * size * stats.gamma.isf(0.01 / size / 4**axes, pairs)
    grid = (2 * pilots, 2 * columns, 2 * rows)[:axes]

    def fit(points: Reals) -> tuple[Complexes, Complexes, Complexes]:
        """The atoms (7), the gains (16) and the residual (9)."""
        t, across = points[:, :1], points[:, 1:] @ places
        atoms = np.empty((len(points), pilots, columns * rows), np.complex128)
        atoms[:, 0] = np.exp(-2j * np.pi * (m[0] * t + across * (1 + squint * m[0])))
        atoms[:, 1:] = np.exp(-2j * np.pi * (t + across * squint))[:, None]
        u = np.cumprod(atoms, axis=1, out=atoms).reshape(len(points), -1)
        adjoint = u.conj()
        gains = np.linalg.solve(adjoint @ u.T, adjoint @ flat.T).astype(np.complex128)
        return u, gains, flat - gains.T @ u

    def first_term(u: Complexes, gains: Complexes, residual: Complexes) -> tuple[Reals, Reals]:
        """Re(J^H J) and Re(J^H r), by the points and then by the real and the imaginary gains."""
        jacobian = np.zeros((axes + 2 * pairs, len(u), pairs, size), np.complex128)
        np.multiply(slopes[:, None, None], gains[:, :, None] * u[:, None], out=jacobian[:axes])
        for q in range(pairs):
            jacobian[axes + q, :, q], jacobian[axes + pairs + q, :, q] = u, 1j * u
        parts = jacobian.reshape(-1, pairs * size).view(np.float64)
        return parts @ parts.T, parts @ residual.ravel().view(np.float64)

    points, gains, residual = np.empty((0, axes)), np.empty((0, pairs), np.complex128), flat
    while len(points) < max_paths:
        shaped = residual.reshape(y.shape[: 1 + axes]).astype(np.complex64)
        heights = np.sum(abs(fft.ifftn(shaped, grid, norm="forward")) ** 2, axis=0)  # (11)
        peak = np.unravel_index(heights.argmax(), grid)
        if heights[peak] < threshold:
            break
        found = np.array(peak) / grid
        points = np.vstack([points, np.r_[found[0], (found[1:] + 0.5) % 1 - 0.5]])
        for _ in range(8):  # (15), for all paths at once
            u, gains, residual = fit(points)
            gram, gradient = first_term(u, gains, residual)
            move = np.linalg.solve(gram, gradient)
            if move @ gradient < 0.02 * max(noise, np.vdot(residual, residual).real / y.size):
                break
            points = points + move[: points.size].reshape(axes, -1).T
    if not len(points):
        return points, gains, np.empty((0, 0))

    # The second term of (44), Re(r^H d^2 ybar), joins a path's point with itself and with its own gains.
    second, own = np.zeros((axes + 2 * pairs, len(u), axes + 2 * pairs, len(u))), np.arange(len(u))
    once = (residual.conj()[:, None] * slopes) @ u.T  # [pairs, D, L]
    twice = (slopes[:, None] * slopes) @ (gains @ residual.conj() * u).T  # [D, D, L]
    by_gains = np.concatenate([once.real, -once.imag])
    second[:axes, own, :axes, own] = twice.real.transpose(2, 0, 1)
    second[axes:, own, :axes, own] = by_gains.transpose(2, 0, 1)
    second[:axes, own, axes:, own] = by_gains.transpose(2, 1, 0)
    variance = np.vdot(residual, residual).real / (y.size - len(u) * (pairs + axes / 2))
    information = 2 / variance * (gram - second.reshape(gram.shape))
    return points, gains, np.linalg.inv(information)[: points.size, : points.size].astype(np.float64)
