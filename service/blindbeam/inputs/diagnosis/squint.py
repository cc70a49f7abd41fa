"""A sounding with one array response for the whole band, in a cell that expects beam squint, or the reverse.

Squint twists a path's phase by the product of pilot and column. A lone path shows how much it is twisted.
"""

import math

import numpy as np

from blindbeam.inputs.diagnosis.case import Case, Finding
from blindbeam.inputs.limits import Array

_DETECTABLE_NATS = 40.0  # it is spread over several false paths
_TOLERANCE = 0.35  # of the twist that squint gives
_LEAST_GAIN_NATS = 10.0


def check(case: Case) -> Finding | None:
    """Say which `beam_squint` fits, if a path is twisted as the cell's is not, and the other fits better."""
    cell, path = case.cell, case.splits.aslant
    if path is None:
        return None
    turns = case.estimate.sines[path] * case.turns_per_sine
    # For pilots and columns scaled to unit variance.
    twist = 2 * math.pi * turns * cell.panel.columns * len(case.comb) / 12
    twist *= case.spacing_hz / cell.ul_carrier_hz
    # What the wrong squint leaves of a path must stand out from the noise, and from the rest of the channel.
    least = max(_DETECTABLE_NATS * case.noise_share / case.size, case.unexplained_share / 8)
    if twist**2 <= least:
        return None
    power, measured = twist_of(case.calibrated[:, case.lines[0]], case.delays[path], turns)
    if twist**2 * power < least or abs(measured - (0 if cell.beam_squint else twist)) > _TOLERANCE * abs(
        twist
    ):
        return None
    trial = case.retried(beam_squint=not cell.beam_squint)
    if trial is None or trial.gain_over(case) < _LEAST_GAIN_NATS or len(trial.estimate) >= cell.max_paths:
        return None
    if cell.beam_squint:
        return Finding(
            "the sounding fits one array response for the whole band, as narrowband simulators make it, and "
            "its paths may have been split: set the cell's beam_squint=false"
        )
    return Finding("the sounding has beam squint, as a real array does: set the cell's beam_squint=true")


def twist_of(lines: Array, delay: float, turns: float) -> tuple[float, complex]:
    """A path's power in [pilots, lines, columns], and the mixed cumulant of pilot and column around it.

    For a lone path that is real: the phase that squint gives to their product, both of unit variance.

    Args:
        delay: In resolution cells.
        turns: From column to column.
    """
    pilots, count, columns = lines.shape
    at_delay = (_moments(pilots, delay / pilots) @ lines.reshape(pilots, -1)).reshape(2, count, columns)
    moments = at_delay @ _moments(columns, turns).T
    (power, by_column), (by_pilot, by_both) = (moments[0, :, 0].conj() @ moments).tolist()
    power = power.real + 1e-30
    return power / count, 1j * (by_both - by_pilot * by_column / power) / power


def _moments(count: int, turns: float) -> Array:
    """[2, count]: the weights of a sinusoid's mean, and of its first moment in a place of unit variance."""
    mean = np.exp(2j * np.pi * turns * np.arange(count)) / count
    return np.array([mean, mean * (np.arange(count) - (count - 1) / 2) * (math.sqrt(12) / count)])
