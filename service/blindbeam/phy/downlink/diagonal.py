"""The paper's error covariance: Proposition 1, equation (48), with Corollary 1, equation (49)."""

import math

from blindbeam.numerics.jit import step
from blindbeam.numerics.products import column_forms
from blindbeam.numerics.storage import COMPLEX, REAL, matrix, vector
from blindbeam.numerics.types import Complexes
from blindbeam.numerics.vectors import abs2
from blindbeam.phy.downlink.target import Target
from blindbeam.phy.layout import DELAY_S, ELEVATION, GAIN_IMAG, GAIN_REAL, GAIN_VARIANCE, SINE, Paths, gain_of


@step
def add_diagonal_ecm(
    paths: Paths, target: Target, atoms: Complexes, gains: Complexes, eta: float, moment: Complexes
) -> None:
    """Add Phi = eta^2 diag(J^H I^-1 J) + (1 - eta^2) sum_l |g_l|^2 I to a moment, [N, N].

    The paper's last term is (1 - eta^2) I, which holds for one scale of the channel only.

    Args:
        gains: [P, L, 1], of one branch.
    """
    array, count, each = target.array, len(paths.rows), paths.parameters
    elements, pairs = array.columns * array.rows, paths.ports * paths.polarizations
    jacobian, variances = matrix(each * count, elements, COMPLEX), vector(elements, REAL)
    for p in range(len(gains)):
        fresh = aside = 0.0
        for i in range(count):
            gain, factor, first = gains[p, i, 0], gain_of(paths, i), each * i
            pattern = gain * factor.conjugate() * (1 / (abs2(factor) + 1e-300))
            for n in range(elements):  # (40): the derivatives of (17)
                atom, (column, row) = atoms[i, n].conjugate(), divmod(n, array.rows)
                turned = -2j * math.pi * gain * atom
                jacobian[first + DELAY_S, n] = target.gap_hz * turned
                jacobian[first + SINE, n] = column * array.across * turned
                jacobian[first + GAIN_REAL, n] = pattern * atom
                jacobian[first + GAIN_IMAG, n] = 1j * pattern * atom
                if each > ELEVATION:
                    jacobian[first + ELEVATION, n] = row * array.down * turned
            fresh += abs2(gain)
            if pairs > 1:  # ours: the errors that change a path's pattern, taken as independent
                aside += paths.extras[i, GAIN_VARIANCE] * max(1 - abs2(pattern) / pairs, 0.0)
        column_forms(paths.covariance, jacobian, each * count, variances)
        for n in range(elements):
            at = p * elements + n
            moment[at, at] += eta**2 * (max(variances[n], 0.0) + aside) + (1 - eta**2) * fresh
