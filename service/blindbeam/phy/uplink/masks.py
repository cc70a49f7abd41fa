"""Ours: which samples of a sounding were measured. Those that are zero throughout were not."""

import math
from typing import NamedTuple

import numpy as np

from blindbeam.phy.numerics.jit import kernel
from blindbeam.phy.numerics.types import Complexes, Reals
from blindbeam.phy.numerics.vectors import abs2


class Masks(NamedTuple):
    """1 where a pilot, pair or element was measured, and else 0.

    The pairs share their atoms, so a pilot or an element counts only if every measured pair has it.
    """

    pilots: Reals
    pairs: Reals
    elements: Reals


def empty_masks(samples: Complexes) -> Masks:
    """Room for `survey`."""
    return Masks(*map(np.zeros, samples.shape))


@kernel
def survey(samples: Complexes, out: Masks) -> tuple[float, int, int, int]:
    """Mark what was measured of samples [M, Q, C R].

    Returns:
        Its RMS, and the start, stride and length of the comb that holds its pilots.
    """
    pilots, pairs, elements = samples.shape
    by_element, by_pilot = np.empty(elements), np.empty(pilots)
    energy, filled, measured = 0.0, 0, 0
    for q in range(pairs):
        live_pilots = live_elements = 0
        for n in range(elements):
            by_element[n] = 0.0
        for m in range(pilots):
            live = False
            for n in range(elements):
                value = abs2(samples[m, q, n])
                live |= value != 0
                by_element[n] += value
            by_pilot[m], live_pilots = live, live_pilots + live
        if live_pilots:
            for m in range(pilots):
                out.pilots[m] += by_pilot[m]
            for n in range(elements):
                out.elements[n] += by_element[n] != 0
                energy, live_elements = energy + by_element[n], live_elements + (by_element[n] != 0)
            out.pairs[q], measured, filled = 1.0, measured + 1, filled + live_pilots * live_elements
    if not measured:
        return 0.0, 0, 1, 0
    for n in range(elements):
        out.elements[n] = out.elements[n] == measured
    first, last, stride = -1, -2, 0
    for m in range(pilots):
        out.pilots[m] = out.pilots[m] == measured
        if out.pilots[m]:
            first, last = m if first < 0 else first, m
            gap = m - first
            while gap and stride != 1:
                stride, gap = gap, stride % gap
    stride = max(stride, 1)
    return math.sqrt(energy / filled), first, stride, (last - first) // stride + 1
