"""A sounding with one array response for the whole band, in a cell that expects beam squint, or the reverse.

Squint twists a path's phase by the product of pilot and column. A lone path shows how much it is twisted.
"""

import math

from blindbeam.inputs.diagnosis.case import Case, Finding

_DETECTABLE_NATS = 40.0  # it is spread over several false paths
_TOLERANCE = 0.35  # of the twist that squint gives
_LEAST_GAIN_NATS = 10.0


def check(case: Case) -> Finding | None:
    """Say which `beam_squint` fits, if a path is twisted as the cell's is not, and the other fits better."""
    cell = case.cell
    # For pilots and columns scaled to unit variance.
    twist = 2 * math.pi * case.aslant_sine * case.turns_per_sine * cell.panel.columns * len(case.comb) / 12
    twist *= case.spacing_hz / cell.ul_carrier_hz
    # What the wrong squint leaves of a path must stand out from the noise, and from the rest of the channel.
    least = max(_DETECTABLE_NATS * case.noise_share / case.size, case.unexplained_share / 8)
    if twist**2 <= least or twist**2 * case.taps.power < least:
        return None
    if abs(case.taps.twist - (0 if cell.beam_squint else twist)) > _TOLERANCE * abs(twist):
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
