"""The first look at a sounding: where its pilots lie, and what its paths have in common."""

import math

from blindbeam.numerics.jit import kernel
from blindbeam.numerics.types import Complexes, Reals

NOTHING, AN_ANGLE, A_DELAY, A_PLACE, A_REMAINDER, EVERYTHING = 0, 1, 2, 4, 8, 15
"""What paths can share, as bits. A misread splits paths: one of the pilots into several at one angle, one of
the antennas into several at one delay, and a small misfit into several that are near in both. `A_REMAINDER`
stands for power that no path explains."""

_SAME_CELLS, _NEAR_CELLS, _SKIRT_CELLS = 0.4, 1.6, 4.0
_NEAREST_ALIAS = 0.11  # in turns from column to column; that of a panel with 8 rows is an eighth
_OFF_BROADSIDE = 0.25
_MANY_PATHS = 8
_STRONG_PATHS = 3  # a misread splits every path, so it is enough to look beside the strongest


@kernel
def precheck(
    columns: Complexes,
    paths: Reals,
    spacing_hz: float,
    turns_per_sine: float,
    columns_per_row: int,
    has_rows: bool,
) -> tuple[int, int, int, int, float, float, int, int]:
    """Look over [pilots, columns], and `paths`, which is a row of delays and a row of sines.

    Returns:
        The first and last live pilot, the step of their comb, and their number; their mean power per sample,
        and the greatest; what the strongest paths share with others; and the strongest path off
        broadside that has a near neighbour, or -1.
    """
    first = last = step = live = 0
    total = peak = 0.0
    for m in range(columns.shape[0]):
        real = imag = 0.0
        for n in range(columns.shape[1]):
            real += columns[m, n].real * columns[m, n].real
            imag += columns[m, n].imag * columns[m, n].imag
        power = (real + imag) / columns.shape[1]
        if power > 0:
            first = first if live else m
            gap = m - first
            while gap and step != 1:
                step, gap = gap, step % gap
            last, live, total, peak = m, live + 1, total + power, power if power > peak else peak
    step = step if step else 1
    shared, aslant = NOTHING, -1
    at_an_angle = at_a_delay = 0
    cells = (last - first) // step + 1
    for i in range(paths.shape[1]):
        for k in range(i if i < _STRONG_PATHS else _STRONG_PATHS):
            delay = abs(paths[0, i] - paths[0, k]) * spacing_hz * step * cells
            angle = abs(paths[1, i] - paths[1, k]) * turns_per_sine * columns_per_row
            if angle < _SAME_CELLS < delay:  # a seam leaves several neighbours, and a period one far alias
                is_alias = abs(delay - math.floor(4 * delay / cells + 0.5) * cells / 4) < _SAME_CELLS
                at_an_angle += 2 if is_alias else delay < _SKIRT_CELLS or paths.shape[1] >= _MANY_PATHS
            if delay < _SAME_CELLS:
                is_alias = angle >= _NEAREST_ALIAS * columns_per_row or (has_rows and angle < _SAME_CELLS)
                at_a_delay += 2 if is_alias else angle > _SAME_CELLS
            if delay < _NEAR_CELLS and angle < _NEAR_CELLS and abs(paths[1, k]) > _OFF_BROADSIDE:
                shared, aslant = A_PLACE, k if aslant < 0 or k < aslant else aslant
    shared |= AN_ANGLE * (at_an_angle >= 2) | A_DELAY * (at_a_delay >= 2)
    return first, last, step, live, total / live if live else 0.0, peak, shared, aslant
