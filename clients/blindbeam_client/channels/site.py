"""The base station as the simulator builds it: its panel, and where its pilots and blocks lie."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from blindbeam_client.arrays import Integers, Real

SPEED_OF_LIGHT_M_S = 299_792_458.0

BANDS = ("ul_carrier_hz", "dl_carrier_hz", "pilots", "pilot_spacing_hz", "resource_blocks", "rb_spacing_hz")

SLOT_RB_HZ = 180
"""An NR slot's length in seconds, times the width of its resource blocks."""

_AXES = ("polarization", "column", "row")
_STANDARD = ",".join(_AXES)
_TOOL_ORDERS = dict.fromkeys(("3gpp", "sionna", "matlab"), _STANDARD) | {
    "quadriga": "column,row,polarization",
    "deepmimo": "row,column",
}
_MAX_ANTENNAS = 4096


@dataclass(frozen=True)
class Panel:
    """A planar array.

    Attributes:
        order: How its antennas are listed, slowest index first, or a tool's name. None is TS 38.214's.
    """

    columns: int
    rows: int = 1
    polarizations: int = 1
    order: str | None = None

    def __post_init__(self) -> None:
        if min(self.columns, self.rows) < 1 or self.polarizations not in (1, 2):
            raise ValueError(f"an array has 1 or more columns and rows, and 1 or 2 polarisations, not {self}")
        if self.antennas > _MAX_ANTENNAS:
            raise ValueError(f"an array has at most {_MAX_ANTENNAS} antennas, not {self.antennas}")
        self._axes()

    @classmethod
    def parse(cls, text: str, order: str | None = None) -> Self:
        """Read COLUMNSxROWSxPOLARISATIONS, such as `8x2x2`. Counts left off the end are 1."""
        counts = re.split(r"\s*[x*,\N{MULTIPLICATION SIGN}]\s*", text.strip().lower())
        if len(counts) > 3 or not all(count.isdecimal() for count in counts):
            raise ValueError(f"an array is COLUMNSxROWSxPOLARISATIONS, such as 8x2x2, not {text!r}")
        columns, rows, polarizations = (*map(int, counts), 1, 1)[:3]
        return cls(columns, rows, polarizations, order)

    def __str__(self) -> str:
        return f"{self.columns}x{self.rows}x{self.polarizations}"

    @property
    def shape(self) -> tuple[int, int, int]:
        """Polarisations, columns and rows."""
        return self.polarizations, self.columns, self.rows

    @property
    def antennas(self) -> int:
        return math.prod(self.shape)

    @property
    def is_one_row(self) -> bool:
        """Whether it is the paper's array: one row, in one polarisation."""
        return self.antennas == self.columns

    @property
    def listing(self) -> Integers:
        """For each antenna in this panel's order, its place in a flattened array of `shape`, [N]."""
        return np.arange(self.antennas).reshape(self.shape).transpose(self._axes()).ravel()

    def arrange(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values [..., N] in this panel's order, as [..., polarisations, columns, rows]."""
        return values[..., np.argsort(self.listing)].reshape(*values.shape[:-1], *self.shape)

    def _axes(self) -> list[int]:
        text = (self.order or _STANDARD).strip().lower().replace("polarisation", "polarization")
        named = [word.removesuffix("s") for word in _TOOL_ORDERS.get(text, text).replace(",", " ").split()]
        needed = {axis for axis, length in zip(_AXES, self.shape, strict=True) if length > 1}
        if not needed <= set(named) <= set(_AXES) or len(set(named)) < len(named):
            raise ValueError(
                f"the order {self.order!r} does not fit an array of {self}; name each of {', '.join(_AXES)} "
                f"once, slowest first, or one of {', '.join(_TOOL_ORDERS)} (which has no polarisation)"
            )
        return [_AXES.index(axis) for axis in (*named, *(axis for axis in _AXES if axis not in named))]


@dataclass(frozen=True, kw_only=True)
class Site:
    """A panel and its two bands.

    Attributes:
        element_spacing_m: From one column to the next.
        dl_element_spacing_m: The same downlink, where a file's simulator moved the elements between bands.
        beam_squint: False where a file's simulator gave each band one array response.
    """

    panel: Panel
    element_spacing_m: float
    row_spacing_m: float
    ul_carrier_hz: float
    dl_carrier_hz: float
    pilots: int
    pilot_spacing_hz: float
    resource_blocks: int
    rb_spacing_hz: float
    dl_element_spacing_m: float | None = None
    beam_squint: bool = True

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name not in ("panel", "beam_squint") and value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {value}")

    @property
    def pilot_frequencies_hz(self) -> Real:
        """Where the uplink pilots are, [M]."""
        return self.ul_carrier_hz + (np.arange(float(self.pilots)) - self.pilots // 2) * self.pilot_spacing_hz

    @property
    def block_frequencies_hz(self) -> Real:
        """Where the downlink blocks are centred, [R]."""
        blocks = np.arange(float(self.resource_blocks)) - (self.resource_blocks - 1) / 2
        return self.dl_carrier_hz + blocks * self.rb_spacing_hz

    @property
    def slot_s(self) -> float:
        """The length of a slot, which the service also takes from the blocks' width."""
        return SLOT_RB_HZ / self.rb_spacing_hz

    def cell_fields(self) -> dict[str, Any]:
        """The body of `PUT /cells/{cell_id}`. What one plain row does not need is left out."""
        fields = {"antennas": self.panel.antennas, "element_spacing_m": self.element_spacing_m}
        fields |= {name: getattr(self, name) for name in BANDS if name != "pilots"}
        array = {**vars(self.panel), "row_spacing_m": self.row_spacing_m}
        optional = {
            "array": None if self.panel.is_one_row else {k: v for k, v in array.items() if v is not None},
            "dl_element_spacing_m": self.dl_element_spacing_m,
            "beam_squint": None if self.beam_squint else False,
        }
        return fields | {name: value for name, value in optional.items() if value is not None}


def panel_spacings_m(dl_carrier_hz: float) -> tuple[float, float]:
    """The usual distances between a panel's columns and between its rows: 0.5 and 0.8 wavelengths."""
    wavelength_m = SPEED_OF_LIGHT_M_S / dl_carrier_hz
    return 0.5 * wavelength_m, 0.8 * wavelength_m


def antennas_by_user(user_antennas: int | Sequence[int], users: int) -> Integers:
    """How many antennas each user has, [K]. Several counts are dealt out in turn."""
    counts = np.atleast_1d(user_antennas)
    if counts.size == 0 or not np.isin(counts, (1, 2, 4)).all():
        raise ValueError(f"user_antennas must be 1, 2 or 4, or several of those, not {user_antennas}")
    return np.resize(counts.astype(np.int64), users)
