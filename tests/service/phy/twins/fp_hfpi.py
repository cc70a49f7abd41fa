"""FP-HFPI and WMMSE, a user at a time and with their auxiliary variables written out."""

import numpy as np


def fp_hfpi(h, errors, noise, weights, steps):
    """The best beams, [K + 1, N], of this many outer steps."""
    users, antennas = h.shape
    moments = [np.outer(h[k], h[k].conj()) + errors[k] for k in range(users)]

    def received(f):
        """Per user: the gains and the total powers of the common and the private stream, each [2, K]."""
        powers = np.array([[np.vdot(beam, moment @ beam).real for beam in f] for moment in moments])
        private = powers[:, 1:].sum(axis=1) + noise * np.linalg.norm(f) ** 2
        gains = np.array([h.conj() @ f[0], np.sum(h.conj() * f[1:], axis=1)])
        return gains, np.array([private + powers[:, 0], private])

    def rate(f):
        gains, totals = received(f)
        common, private = np.log2(totals / (totals - abs(gains) ** 2))
        return common.min() + weights @ private

    matched = h / np.linalg.norm(h, axis=1, keepdims=True) * np.sqrt(weights / weights.sum())[:, None]
    f = np.vstack([np.sqrt(0.9) * np.linalg.svd(h, full_matrices=False)[2][0], np.sqrt(0.1) * matched])
    best, duals = f, np.full(users, 1 / users)
    for _ in range(steps):
        gains, totals = received(f)
        alpha = abs(gains) ** 2 / (totals - abs(gains) ** 2)  # the Lagrangian dual transform
        beta = np.sqrt(1 + alpha) * gains / totals  # the quadratic transform
        for _ in range(20):
            worth = np.array([duals, weights])
            curvature, pull = worth * abs(beta) ** 2, worth * np.sqrt(1 + alpha) * beta
            loading = noise * curvature.sum() * np.eye(antennas)
            common = np.linalg.solve(np.tensordot(curvature[0], moments, 1) + loading, pull[0] @ h)
            private = np.linalg.solve(
                np.tensordot(curvature.sum(axis=0), moments, 1) + loading, h.T * pull[1]
            )
            f = np.vstack([common, private.T])

            new_gains, new_totals = received(f)
            match = 2 * np.sqrt(1 + alpha[0]) * (beta[0].conj() * new_gains[0]).real
            surrogate = np.log1p(alpha[0]) - alpha[0] + match - abs(beta[0]) ** 2 * new_totals[0]
            shift = abs(surrogate.min()) - surrogate.min() + 0.5
            kept = duals * (surrogate.min() + shift) / (surrogate + shift)  # the hyperplane step
            moved = 1 - kept.sum()
            duals = kept + moved * (np.arange(users) == surrogate.argmin())
            if moved < 1e-4:
                break
        f = f / np.linalg.norm(f)
        best = max(best, f, key=rate)
    return best.conj()


def textbook_wmmse(h, snr_db, steps=300):
    """Shi et al.'s iteration, with the power's multiplier found by bisection."""
    noise = 10 ** (-snr_db / 10)
    w = np.linalg.pinv(h)
    w /= np.linalg.norm(w, axis=0) * np.sqrt(len(h))
    for _ in range(steps):
        gains = h @ w
        receivers = gains.diagonal() / (noise + np.sum(abs(gains) ** 2, axis=1))
        weights = 1 / (1 - (receivers.conj() * gains.diagonal()).real)
        values, vectors = np.linalg.eigh(h.conj().T * weights * abs(receivers) ** 2 @ h)
        right, low, high = vectors.conj().T @ (h.conj().T * weights * receivers), 1e-9, 1e4
        energy = np.sum(abs(right) ** 2, axis=1)
        for _ in range(30):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if energy @ (values + middle) ** -2 > 1 else (low, middle)
        w = vectors @ (right / (values + high)[:, None])
    return np.vstack([np.zeros(h.shape[1]), w.T])
