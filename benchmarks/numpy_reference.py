"""2D-NOMP and the power iteration in well-vectorised NumPy: what the kernels are timed against.

Neither has a Python loop over samples, paths or users. The heavy work goes to BLAS, LAPACK and SciPy's FFT.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.linalg import cho_factor, cho_solve

Complexes = NDArray[np.complex128]
Reals = NDArray[np.float64]


def nomp(y: Complexes, squint: float, max_paths: int = 16) -> tuple[Reals, Complexes, Reals]:
    """Each path's (delay times pilot spacing, turns per element), its gain, and their covariance."""
    pilots, antennas = y.shape
    m, n = np.arange(pilots) - pilots // 2, np.arange(antennas) - (antennas - 1) / 2
    slopes = -2j * np.pi * np.stack([np.repeat(m, antennas), np.outer(1 + squint * m, n).ravel()])
    window = np.outer(np.hanning(pilots), np.hanning(antennas))
    noise = np.median(abs(fft.fft2(y * window)) ** 2) / np.sum(window**2) / np.log(2)
    threshold = noise * (np.log(y.size / 0.01) + 2.7) * y.size

    def fit(points: Reals) -> tuple[Complexes, Complexes, Complexes]:
        t, v = points[:, :1], points[:, 1:]
        atoms = np.empty((len(points), pilots, antennas), np.complex128)
        atoms[:, 0] = np.exp(-2j * np.pi * (m[0] * t + n * v * (1 + squint * m[0])))
        atoms[:, 1:] = np.exp(-2j * np.pi * (t + n * v * squint))[:, None]
        flat = np.cumprod(atoms, axis=1, out=atoms).reshape(len(points), -1)
        adjoint = flat.conj()
        gains = np.linalg.solve(adjoint @ flat.T, adjoint @ y.ravel()).view(np.complex128)
        return flat, gains, y.ravel() - gains @ flat

    def newton(atoms: Complexes, gains: Complexes, residual: Complexes) -> tuple[Reals, Reals, float]:
        jacobian = np.empty((4, *atoms.shape), np.complex128)
        np.multiply(slopes[:, None], gains[:, None] * atoms, out=jacobian[:2])
        jacobian[2], jacobian[3] = atoms, 1j * atoms
        parts = jacobian.reshape(4 * len(atoms), -1).view(np.float64)
        gram, gradient = parts @ parts.T, parts @ residual.view(np.float64)
        move = np.linalg.solve(gram, gradient).view(np.float64)
        return move.reshape(4, -1)[:2].T, gram, float(move @ gradient)

    points, gains, residual, gram = np.empty((0, 2)), np.empty(0, np.complex128), y.ravel(), np.empty((0, 0))
    while len(points) < max_paths:
        shaped = residual.reshape(y.shape).astype(np.complex64)
        power = abs(fft.ifft2(shaped, (2 * pilots, 2 * antennas), norm="forward"))
        peak = np.unravel_index(power.argmax(), power.shape)
        if power[peak] ** 2 < threshold:
            break
        points = np.vstack([points, [peak[0] / (2 * pilots), (peak[1] / (2 * antennas) + 0.5) % 1 - 0.5]])
        for _ in range(8):
            atoms, gains, residual = fit(points)
            move, gram, fall = newton(atoms, gains, residual)
            if fall < 0.02 * max(noise, np.vdot(residual, residual).real / y.size):
                break
            points = points + move
    return points, gains, np.linalg.inv(gram) * noise / 2


def power_iteration(h: Complexes, moments: Complexes, noise: float, steps: int) -> Complexes:
    """Private beams, [K, N], after the same start and the same steps as the kernel takes on `structured`."""
    users, antennas = h.shape
    flat, identity = moments.reshape(users, -1).view(np.float64), np.eye(antennas)
    f = np.linalg.solve(moments.sum(axis=0) + users * noise * identity, h.T)
    f /= np.linalg.norm(f, axis=0) * np.sqrt(users)
    best, best_value, last, heading, conjugate = f, -1.0, f, np.zeros_like(f), h.T.conj()
    for step in range(steps + 1):
        own = np.matmul(moments, f.T[:, :, None])[:, :, 0].T
        total = noise + flat @ (f @ f.conj().T).ravel().view(np.float64)
        clutter = total - np.sum(f.conj() * own, axis=0).real
        if (value := np.log2(total / clutter).sum()) > best_value:
            best, best_value = f, value
        if step == steps:
            break
        a, b = (np.array([1 / total, 1 / clutter]) @ flat).view(np.complex128).reshape(2, antennas, antennas)
        right = a @ f + (own - h.T * np.sum(conjugate * f, axis=0)) / clutter
        root = cho_factor(b + noise * np.sum(1 / clutter - 1 / total) * identity, check_finite=False)
        solved = cho_solve(root, np.hstack([right, h.T]), check_finite=False)
        plain, along = solved[:, :users], solved[:, users:]
        new = plain + along * (np.sum(conjugate * plain, 0) / (clutter - np.sum(conjugate * along, 0).real))
        new /= np.linalg.norm(new)
        move = new - f
        cosine = np.vdot(move, heading).real / (np.linalg.norm(move) * np.linalg.norm(heading) + 1e-300)
        f = new + 0.7 * cosine * (1 if cosine > 0 else 0.4) * (new - last)
        f, last, heading = f / np.linalg.norm(f), new, move
    return np.asarray(best.conj().T, np.complex128)
