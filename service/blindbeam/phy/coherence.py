"""How much of the paths' relative phases survives the duplex gap."""

import math

from blindbeam.phy import paths as layout
from blindbeam.phy.arrays import Complexes, Reals
from blindbeam.phy.jit import leaf
from blindbeam.phy.numerics.lanes import abs2
from blindbeam.phy.paths import HEADER


@leaf
def fill_coherence(
    estimate: Reals, gap_hz: float, turns_per_sine: float, antennas: int, coherence: Complexes, rows: Reals
) -> None:
    """Fill the upper half of G."""
    count = int(estimate[layout.COUNT])
    size, eta = 4 * count, estimate[layout.ETA]
    for i in range(count):
        gain = complex(estimate[HEADER + 4 * i + 2], estimate[HEADER + 4 * i + 3])
        rows[i, 0], rows[i, 1] = -2 * math.pi * gap_hz, -math.pi * (antennas - 1) * turns_per_sine
        rows[i, 2], rows[i, 3] = -gain.imag / (abs2(gain) + 1e-300), gain.real / (abs2(gain) + 1e-300)
        for k in range(i):
            near_t = (
                abs(estimate[HEADER + 4 * i] - estimate[HEADER + 4 * k]) * estimate[layout.BANDWIDTH_HZ] < 2
            )
            near_v = abs(estimate[HEADER + 4 * i + 1] - estimate[HEADER + 4 * k + 1]) * antennas < 4
            if not estimate[layout.ETA_GIVEN] and ((near_t and near_v) or count == 16):
                eta = 0.0
    for i in range(count):
        for k in range(i, count):
            value = 0.0
            for a in range(4):
                for b in range(4):
                    value += (
                        rows[i, a] * estimate[HEADER + size + (4 * i + a) * size + 4 * k + b] * rows[k, b]
                    )
            coherence[i, k] = value
    for i in range(count):
        for k in range(i + 1, count):
            variance = (coherence[i, i] + coherence[k, k] - 2 * coherence[i, k]).real
            coherence[i, k] = eta * eta * math.exp(-max(variance, 0.0) / 2)
    for i in range(count):
        coherence[i, i] = 1
        rows[i, 0] = min(estimate[HEADER + size + (4 * i + 1) * (size + 1)], 1 / antennas**2)
