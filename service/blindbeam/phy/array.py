"""The base station's antenna array: its shape, the order of its antennas, and its response to a path."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blindbeam.numerics.jit import leaf
from blindbeam.numerics.phasors import fill_plane_wave
from blindbeam.numerics.types import Complexes, Integers

SPEED_OF_LIGHT_M_S = 299_792_458.0

STANDARD_ORDER = "polarization,column,row"
"""That of TS 38.214, slowest index first. Inside `phy` the antennas are always in this order."""

TOOL_ORDERS = {
    "3gpp": STANDARD_ORDER,
    "sionna": STANDARD_ORDER,
    "matlab": STANDARD_ORDER,
    "quadriga": "column,row,polarization",
    "deepmimo": "row,column",
}

_AXES = STANDARD_ORDER.split(",")


@dataclass(frozen=True, kw_only=True)
class Panel:
    """A planar array. An *element* is a place on it, and holds one antenna for each polarisation.

    Attributes:
        row_spacing_m: None is the columns' spacing, which is the cell's `element_spacing_m`.
        order: How the antennas are listed: `polarization`, `column` and `row` with commas, slowest first,
            or a name in `TOOL_ORDERS`. An axis of length 1 may be left out.
    """

    columns: int
    rows: int = 1
    polarizations: int = 1
    row_spacing_m: float | None = None
    order: str = STANDARD_ORDER

    def __post_init__(self) -> None:
        if min(self.columns, self.rows) < 1:
            raise ValueError(f"an array has at least 1 column and 1 row, not {self.columns} and {self.rows}")
        if self.polarizations not in (1, 2):
            raise ValueError(f"polarizations must be 1 or 2, not {self.polarizations}")
        if self.row_spacing_m is not None and not 0 < self.row_spacing_m < math.inf:
            raise ValueError(f"row_spacing_m must be positive and finite, not {self.row_spacing_m}")
        _named_axes(self)

    @property
    def elements(self) -> int:
        """Columns times rows."""
        return self.columns * self.rows

    @property
    def antennas(self) -> int:
        """Elements times polarisations."""
        return self.elements * self.polarizations

    @functools.cached_property
    def positions(self) -> Integers:
        """[polarizations, columns, rows]: where each antenna stands in a list of this panel's order."""
        lengths, named = _lengths(self), _named_axes(self)
        axes = named + [axis for axis in _AXES if axis not in named]
        listed = np.arange(self.antennas).reshape([lengths[axis] for axis in axes])
        return np.ascontiguousarray(listed.transpose([axes.index(axis) for axis in _AXES]))

    @functools.cached_property
    def in_standard_order(self) -> bool:
        """Whether its order lists the antennas as `STANDARD_ORDER` does."""
        return bool((self.positions.ravel() == np.arange(self.antennas)).all())


class Geometry(NamedTuple):
    """A panel at one frequency, as kernels take it. Element c * rows + r is in column c and row r."""

    columns: int
    rows: int
    polarizations: int
    across: float  # from one column to the next, in wavelengths
    down: float  # from one row to the next


@leaf
def steer(array: Geometry, sine: float, vertical: float, turns: float, out: Complexes) -> None:
    """The conjugate of the array response (2), with rows added and a phase of so many turns.

    out[c * rows + r] = exp(j 2 pi (turns + c across sine + r down vertical)), where `sine` and `vertical` are
    the sines of a path's angle and elevation. It is also the beam that is matched to that path.
    """
    count = array.columns * array.rows
    fill_plane_wave(turns, array.across * sine, array.down * vertical, array.rows, count, out)


def _lengths(panel: Panel) -> dict[str, int]:
    return dict(zip(_AXES, (panel.polarizations, panel.columns, panel.rows), strict=True))


def _named_axes(panel: Panel) -> list[str]:
    text = panel.order.strip().lower().replace("polarisation", "polarization")
    named = [word.removesuffix("s") for word in TOOL_ORDERS.get(text, text).replace(",", " ").split()]
    if not named or not set(named) <= set(_AXES) or len(set(named)) < len(named):
        raise ValueError(
            f"the order {panel.order[:64]!r} is unknown; name each of {', '.join(_AXES)} once, with the "
            f"slowest first, or give one of {', '.join(TOOL_ORDERS)}"
        )
    for axis, length in _lengths(panel).items():
        if length > 1 and axis not in named:
            raise ValueError(
                f"the order {panel.order!r} has no {axis} axis, but the array has {length} {axis}s; "
                f"spell the order out, such as {axis},{','.join(named)}"
            )
    return named
