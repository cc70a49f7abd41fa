"""Complex exponentials. Angles are in turns."""

import math

from blindbeam.numerics.jit import leaf
from blindbeam.numerics.lanes import WIDTH, load, splat, store
from blindbeam.numerics.types import Complexes


@leaf
def phasor(turns: float) -> complex:
    """exp(j 2 pi turns)."""
    angle = 2 * math.pi * turns
    return complex(math.cos(angle), math.sin(angle))


@leaf
def fill_phasors(start: float, across: float, down: float, rows: int, out: Complexes) -> None:
    """out[c * rows + r] = exp(j 2 pi (start + c across + r down)), on to the end of the margin."""
    column, per_column = phasor(start), phasor(across)
    per_row, period = phasor(down) if rows > 1 else 1 + 0j, 0
    while period < WIDTH:
        value = column
        for n in range(period, min(period + rows, len(out))):
            out[n] = value
            value *= per_row
        column, period = column * per_column, period + rows
    per_period = splat(column * out[0].conjugate())
    for n in range(period, len(out), WIDTH):
        first = min(n, len(out) - WIDTH)
        if first >= period:
            store(out, (first,), per_period * load(out, (first - period,)))
        else:
            for i in range(n, len(out)):
                out[i] = column * out[0].conjugate() * out[i - period]


@leaf
def fill_plane_wave(start: float, across: float, down: float, rows: int, count: int, out: Complexes) -> None:
    """The same for `count` elements, as a vector that other operations can take."""
    fill_phasors(start, across, down, rows, out)
    for n in range(count, len(out)):
        out[n] = 0
