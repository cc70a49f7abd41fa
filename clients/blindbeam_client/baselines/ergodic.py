"""Beams that maximise the expected sum of log-det rates, for channels known by a mean and a covariance."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blindbeam_client.arrays import Complex, Integers

_STAGES = ((16, 7), (96, 3))  # samples and steps: few samples come close, and many end the fit to them
_WARM_UP_STEPS = 4
_START_DB = -5.0
_MOMENTUM = 0.6
_MOST_SNR_DB = 45.0  # of the strongest user; single precision would not carry more

_Array = NDArray[Any]  # complex, in single or double precision


def ergodic_wmmse(
    means: Complex, covariances: Complex, antennas: Integers, layers: int, snr_db: float
) -> Complex:
    """Private beams [B, K, L, N] of unit power, by WMMSE on samples of the channels.

    Args:
        means: [B, K, P, N].
        covariances: [B, K, N, N], `E[e^H e]` of the error e of each row. Rows err independently.
        antennas: [K], how many of the P rows each user has.
    """
    ports, size = means.shape[-2:]
    moments = adjoint(means) @ means + antennas[:, None, None] * covariances
    strongest = float(np.trace(moments, axis1=-2, axis2=-1).real.max())
    snr = min(10 ** (snr_db / 10), 10 ** (_MOST_SNR_DB / 10) / strongest)
    roots = adjoint(np.linalg.cholesky(covariances + 1e-9 * strongest * np.eye(size)))
    present = (np.arange(ports) < antennas[:, None])[:, :, None, None]
    centres, roots = ((part * np.sqrt(snr)).astype(np.complex64) for part in (means[:, :, :, None], roots))

    # A start at a lower SNR is choosier: at a high one, WMMSE is slow to switch a poor layer off.
    start = _least_leakage(moments * snr * 10 ** (_START_DB / 10), layers)
    beams: _Array = unit_power(start * (np.arange(layers) < antennas[:, None])[..., None]).astype(
        np.complex64
    )
    previous, noises_db = beams, iter(np.linspace(-_START_DB, 0, _WARM_UP_STEPS, endpoint=False).tolist())
    for count, steps in _STAGES:
        errors = (_white_samples(ports, count, size) @ roots).reshape(*means.shape[:3], -1, size)
        samples = (centres + errors) * present
        for _ in range(steps):
            ahead = unit_power(beams + _MOMENTUM * (beams - previous))
            previous, beams = beams, wmmse_step(samples, ahead, 10 ** (next(noises_db, 0) / 10))
    return np.asarray(unit_power(beams.astype(np.complex128)))


def wmmse_step(samples: _Array, beams: _Array, noise: float = 1.0) -> _Array:
    """One round of WMMSE over samples H, [B, K, P, S, N], in their precision. A known channel is one sample.

    With C the covariance of all that a user receives, D that without its own layers, and M = D^-1 - C^-1,
    `V_k <- (sum_j E[H_j^H M_j H_j] + noise sum_j E[tr M_j] I)^-1 E[H_k^H D_k^-1 H_k] V_k`.
    """
    batch, users, ports, count, size = samples.shape
    heard = beams.reshape(batch, -1, size) @ samples.reshape(batch, -1, size).swapaxes(1, 2)
    heard = heard.reshape(batch, users, -1, users, ports, count)  # [B, sender, L, user, P, S]
    each, conjugates = np.arange(users), samples.conj()
    own = np.moveaxis(heard[:, each, :, each], 0, 1)  # [B, K, L, P, S]
    heard[:, each, :, each] = 0
    others = heard.reshape(batch, -1, users, ports, count)
    interference = np.sum(others[..., None, :] * others.conj()[..., None, :, :], axis=1)
    interference += noise * np.eye(ports, dtype=np.float32)[..., None]
    whitener = _inverse(interference)
    weights = whitener - _inverse(
        interference + np.sum(own[..., None, :] * own.conj()[..., None, :, :], axis=2)
    )

    weighted = weights[:, :, :, 0, :, None] * samples[:, :, None, 0]
    for port in range(1, ports):
        weighted += weights[:, :, :, port, :, None] * samples[:, :, None, port]
    gram = conjugates.reshape(batch, -1, size).swapaxes(1, 2) @ weighted.reshape(batch, -1, size)
    loading = noise * np.einsum("bkpps->b", weights).real[:, None, None] * np.eye(size)
    filtered = np.sum(whitener[:, :, None] * own[:, :, :, None], axis=-2)
    wanted = filtered.reshape(batch, users, -1, ports * count) @ conjugates.reshape(batch, users, -1, size)
    solved = np.linalg.solve(gram + loading, wanted.reshape(batch, -1, size).swapaxes(1, 2))
    new = unit_power(solved.swapaxes(1, 2).reshape(beams.shape))
    return np.where(np.abs(new) > 1e-7, new, 0).astype(samples.dtype)  # subnormal numbers are slow


def _inverse(matrices: _Array) -> _Array:
    """Of Hermitian matrices [..., P, P, S]. LAPACK is slow on so many, so 2 x 2 ones are written out."""
    if matrices.shape[-2] != 2:
        return np.moveaxis(np.linalg.inv(np.moveaxis(matrices, -1, -3)), -3, -1)
    first, second = matrices[..., 0, 0, :].real, matrices[..., 1, 1, :].real
    adjugate = -matrices
    adjugate[..., 0, 0, :], adjugate[..., 1, 1, :] = second, first
    determinant = first * second - np.abs(matrices[..., 0, 1, :]) ** 2
    return np.asarray(adjugate / determinant[..., None, None, :])


def _least_leakage(moments: Complex, layers: int) -> Complex:
    """For each user, the beams [B, K, L, N] with the most signal over leakage and unit noise."""
    users, size = moments.shape[1:3]
    whitener = np.linalg.inv(np.linalg.cholesky(moments.sum(axis=1, keepdims=True) + users * np.eye(size)))
    whitened = whitener @ moments @ adjoint(whitener)
    modes = np.broadcast_to(_white_samples(1, 4, size)[:layers].T, (*moments.shape[:3], layers))
    for _ in range(4):  # subspace iteration; a start need not be exact
        modes = np.linalg.qr(whitened @ (whitened @ modes))[0]
    beams = (adjoint(whitener) @ modes).swapaxes(-1, -2)
    return np.asarray(beams / np.linalg.norm(beams, axis=-1, keepdims=True))


@functools.cache
def _white_samples(ports: int, count: int, size: int) -> _Array:
    """Rows [P S, N] that look Gaussian, but have a covariance of exactly I. S is `count`, or enough."""
    rows = ports * max(count, -(-size // ports))
    normal = np.random.default_rng(0).standard_normal((rows, size, 2)) @ [1, 1j]
    return np.asarray(np.linalg.qr(normal)[0] * np.sqrt(rows), np.complex64)


def unit_power(beams: _Array) -> _Array:
    """Beams [B, K, L, N], scaled to a power of 1 on each of the B."""
    return np.asarray(beams / np.sqrt(np.sum(np.abs(beams) ** 2, axis=(1, 2, 3), keepdims=True)))


def adjoint(matrices: _Array) -> _Array:
    """The conjugate transposes of matrices on the last two axes."""
    return matrices.conj().swapaxes(-1, -2)
