"""The paper's equations as printed, dense and slow, to hold the kernels against."""

import numpy as np
from scipy.linalg import block_diag

from blindbeam.phy import Cell

LIGHT = 299_792_458.0
PAPER = Cell(pilot_spacing_hz=400e3, min_delay_s=0.0)


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def channel(cell, paths, offsets_hz):
    """[frequencies, antennas] for rows of (delay, sine, Re gain, Im gain)."""
    f, n = np.atleast_1d(offsets_hz)[:, None], np.arange(cell.antennas)
    return sum(
        complex(real, imag)
        * np.exp(-2j * np.pi * f * delay)
        * np.exp(-2j * np.pi * n * cell.spacing_m * sine * (cell.ul_carrier_hz + f) / LIGHT)
        for delay, sine, real, imag in paths
    )


def pilots_hz(cell, pilots=128):
    return (np.arange(pilots) - pilots // 2) * cell.pilot_spacing_hz


def downlink(cell, paths, rb):
    return channel(cell, paths, cell.block_frequency_hz(rb) - cell.ul_carrier_hz)[0]


def as_rows(estimate):
    return np.column_stack([estimate.delays_s, estimate.sines, estimate.gains.real, estimate.gains.imag])


def draw_paths(rng, cell, count):
    """Paths of unit power in all, each in its own part of the delay window, strongest first."""
    window = 1 / cell.pilot_spacing_hz
    delays = (rng.permutation(count) + rng.uniform(0.2, 0.8, count)) / count * window
    gains = 0.8 ** np.arange(count) * np.exp(2j * np.pi * rng.random(count))
    gains /= np.linalg.norm(gains)
    delays += cell.window_start_s(cell.pilot_spacing_hz)
    return np.column_stack([delays, rng.uniform(-0.8, 0.8, count), gains.real, gains.imag])


def jacobian(function, point, steps):
    """Central differences, with the parameters on the last axis."""
    moves = np.diag(steps.ravel()).reshape(-1, *point.shape)
    return np.stack([(function(point + d) - function(point - d)) / (2 * d.sum()) for d in moves], axis=-1)


def quadratic_forms(h, errors, noise):
    """Each user's A_c, B_c, A_k and B_k, of size N (K + 1)."""
    users, antennas = h.shape
    zero, loading = np.zeros((antennas, antennas)), noise * np.eye(antennas * (users + 1))
    for k in range(users):
        whole = np.outer(h[k], h[k].conj()) + errors[k]
        private = [whole] * users
        without_own = [errors[k] if p == k else whole for p in range(users)]
        blocks = [whole, *private], [errors[k], *private], [zero, *private], [zero, *without_own]
        yield [block_diag(*row) + loading for row in blocks]


def power_step(h, errors, noise, beams, alpha=0.1, weights=None):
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
    return (f / np.linalg.norm(f)).conj().reshape(beams.shape)


def sum_rate(h, beams, snr_db):
    """What users with these channel rows decode: the least common rate plus the private rates."""
    heard = abs(h @ beams.T) ** 2 * 10 ** (snr_db / 10)
    private = 1 + heard[:, 1:].sum(axis=1)
    return (
        np.log2(1 + heard[:, 0] / private).min()
        + np.log2(private / (private - heard[:, 1:].diagonal())).sum()
    )
