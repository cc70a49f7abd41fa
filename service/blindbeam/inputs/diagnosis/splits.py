"""What a sounding's paths have in common, which tells the checks that are worth their time.

A misread splits paths: one of the pilots into several at one angle, one of the antennas into several at one
delay, and a small misfit into several that are near in both. Distances are in resolution cells.
"""

import math
from typing import NamedTuple

from blindbeam.phy import Panel

_SAME_CELLS, _NEAR_CELLS, _SKIRT_CELLS = 0.4, 1.6, 4.0
_NEAREST_ALIAS = 0.11  # in turns from column to column; that of a panel with 8 rows is an eighth
_OFF_BROADSIDE = 0.25
_MANY_PATHS = 8
_STRONG_PATHS = 3  # a misread splits every path, so it is enough to look beside the strongest


class Splits(NamedTuple):
    """Whether strong paths are split along each axis, and the strongest off broadside with a close twin."""

    in_delay: bool
    in_angle: bool
    aslant: int | None


def splits_of(delays: list[float], sines: list[float], pilots: int, per_sine: float, panel: Panel) -> Splits:
    """Compare the strongest paths with all others. `per_sine` is the cells in a sine of 1."""
    at_an_angle = at_a_delay = 0
    aslant = None
    for strong in range(min(_STRONG_PATHS, len(delays))):
        for other in range(strong + 1, len(delays)):
            delay, angle = abs(delays[other] - delays[strong]), abs(sines[other] - sines[strong]) * per_sine
            if angle < _SAME_CELLS < delay:  # a seam leaves several neighbours, and a period one far alias
                is_alias = abs(math.remainder(delay, pilots / 4)) < _SAME_CELLS
                at_an_angle += 2 if is_alias else delay < _SKIRT_CELLS or len(delays) >= _MANY_PATHS
            if delay < _SAME_CELLS:
                is_alias = angle >= _NEAREST_ALIAS * panel.columns or (panel.rows > 1 and angle < _SAME_CELLS)
                at_a_delay += 2 if is_alias else angle > _SAME_CELLS
            is_near = delay < _NEAR_CELLS and angle < _NEAR_CELLS
            if aslant is None and is_near and abs(sines[strong]) > _OFF_BROADSIDE:
                aslant = strong
    return Splits(at_an_angle >= 2, at_a_delay >= 2, aslant)
