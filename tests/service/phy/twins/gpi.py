"""The generalized power iteration: Theorem 1 on the paper's dense matrices, and our default run in NumPy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, cho_factor, cho_solve

Array = NDArray[Any]


def quadratic_forms(h: Array, errors: Array, noise: float) -> Iterator[list[Array]]:
    """Each user's A_c, B_c, A_k and B_k of (27) to (30), of size N (K + 1)."""
    users, antennas = h.shape
    zero, loading = np.zeros((antennas, antennas)), noise * np.eye(antennas * (users + 1))
    for k in range(users):
        whole = np.outer(h[k], h[k].conj()) + errors[k]
        private = [whole] * users
        without_own = [errors[k] if p == k else whole for p in range(users)]
        blocks = [whole, *private], [errors[k], *private], [zero, *private], [zero, *without_own]
        yield [block_diag(*row) + loading for row in blocks]


def power_step(
    h: Array, errors: Array, noise: float, beams: Array, alpha: float = 0.1, weights: Array | None = None
) -> Array:
    """B_KKT^-1 A_KKT f of Theorem 1, normalised, for beams w = conj(f)."""
    f, forms = beams.conj().ravel(), np.array(list(quadratic_forms(h, errors, noise)))
    values = (forms @ f @ f.conj()).real
    rates = np.log2(values[:, 0] / values[:, 1])
    soft = np.exp(-(rates - rates.min()) / alpha)
    soft = soft / soft.sum() if beams[0].any() else 0 * soft
    private = np.ones(len(h)) if weights is None else weights / max(weights)
    terms = forms / values[:, :, None, None]
    a = np.tensordot(soft, terms[:, 0], 1) + np.tensordot(private, terms[:, 2], 1)
    b = np.tensordot(soft, terms[:, 1], 1) + np.tensordot(private, terms[:, 3], 1)
    f = np.linalg.solve(b, a @ f)
    return np.reshape(f.conj() / np.linalg.norm(f), beams.shape)


def power_iteration(h: Array, moments: Array, noise: float, steps: int) -> Array:
    """Private beams, [K, N], after the same start and steps as the kernel takes on `structured`.

    It works in the precision of its arrays, without a Python loop over users, and is timed by the benchmarks.
    """
    users, antennas = h.shape
    flat, identity = moments.reshape(users, -1).view(h.real.dtype), np.eye(antennas, dtype=h.real.dtype)
    f = np.linalg.solve(moments.sum(axis=0) + users * noise * identity, h.T)
    f /= np.linalg.norm(f, axis=0) * users**0.5
    best, best_value, last, heading, conjugate = f, -1.0, f, np.zeros_like(f), h.T.conj()
    for step in range(steps + 1):
        own = np.matmul(moments, f.T[:, :, None])[:, :, 0].T
        total = noise + flat @ (f @ f.conj().T).ravel().view(h.real.dtype)
        interference = total - np.sum(f.conj() * own, axis=0).real
        if (value := np.log2(total / interference).sum()) > best_value:
            best, best_value = f, value
        if step == steps:
            break
        a, b = (np.array([1 / total, 1 / interference]) @ flat).view(h.dtype).reshape(2, antennas, antennas)
        right = a @ f + (own - h.T * np.sum(conjugate * f, axis=0)) / interference
        root = cho_factor(b + noise * np.sum(1 / interference - 1 / total) * identity, check_finite=False)
        solved = cho_solve(root, np.hstack([right, h.T]), check_finite=False)
        plain, along = solved[:, :users], solved[:, users:]
        new = plain + along * (
            np.sum(conjugate * plain, 0) / (interference - np.sum(conjugate * along, 0).real)
        )
        new /= np.linalg.norm(new)
        move = new - f
        cosine = np.vdot(move, heading).real / (np.linalg.norm(move) * np.linalg.norm(heading) + 1e-30)
        f = new + 0.7 * cosine * (1 if cosine > 0 else 0.4) * (new - last)
        f, last, heading = f / np.linalg.norm(f), new, move
    return np.asarray(best.conj().T, np.complex128)
