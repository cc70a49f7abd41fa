"""What both codebooks of TS 38.214 are built on: the CSI-RS ports, their beams, and the subbands."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from blindbeam_client.arrays import Complex, Integers
from blindbeam_client.channels.site import Panel

# Table 5.2.2.2.1-2, and Release 19's table 5.2.2.2.1a-1 for 48, 64 and 128 ports.
_SHAPES = (
    (2, 1),
    (2, 2),
    (4, 1),
    (3, 2),
    (6, 1),
    (4, 2),
    (8, 1),
    (4, 3),
    (6, 2),
    (12, 1),
    (4, 4),
    (8, 2),
    (16, 1),
)
_LARGER_SHAPES = ((8, 3), (6, 4), (16, 2), (8, 4), (16, 4), (8, 8))
_SUBBAND_WIDTHS = {72: (4, 8), 144: (8, 16), 275: (16, 32)}  # table 5.2.1.4-2, by the most blocks
FEWEST_BLOCKS_FOR_SUBBANDS = 24  # under it, 5.2.1.4 allows only wideband reports of Type I
_OVERSAMPLING = 4
_USEFUL_TIME = 14 / 15  # what the normal cyclic prefix leaves


@dataclass(frozen=True)
class Ports:
    """2 N1 N2 dual-polarised ports. Element (a, b) of polarisation p is port `p N1 N2 + a N2 + b`."""

    n1: int
    n2: int

    @classmethod
    def of(cls, panel: Panel, *, extended: bool = False) -> Self:
        """A port for each antenna, with N1 along the panel's longer side.

        Raises:
            ValueError: The codebooks have no such shape.
        """
        shape = max(panel.columns, panel.rows), min(panel.columns, panel.rows)
        if panel.polarizations == 2 and shape in _SHAPES + _LARGER_SHAPES * extended:
            return cls(*shape)
        if panel.polarizations == 2 and shape in _LARGER_SHAPES:
            raise ValueError(
                f"these codebooks stop at 32 ports, and an array of {panel} has {panel.antennas}; "
                "add `:extended` to the method for those of Release 19"
            )
        shapes = ", ".join(f"{n1}x{n2}x2" for n1, n2 in _SHAPES)
        raise ValueError(f"NR has no codebook for an array of {panel}; choose one of {shapes}")

    @property
    def elements(self) -> int:
        return self.n1 * self.n2

    @property
    def count(self) -> int:
        return 2 * self.elements

    @property
    def oversampling(self) -> tuple[int, int]:
        """O1 and O2."""
        return _OVERSAMPLING, _OVERSAMPLING if self.n2 > 1 else 1

    @functools.cached_property
    def beams(self) -> Complex:
        """Every v(l, m), [N1 O1, N2 O2, N1 N2]: `exp(j 2 pi (a l / (O1 N1) + b m / (O2 N2)))`."""
        first, second = (
            np.exp(2j * math.pi * np.outer(range(n * o), range(n)) / (n * o))
            for n, o in zip((self.n1, self.n2), self.oversampling, strict=True)
        )
        return np.asarray(np.einsum("la,mb->lmab", first, second).reshape(len(first), len(second), -1))


def port_antennas(panel: Panel) -> Integers:
    """For each port, its antenna in the panel's order."""
    antennas = panel.arrange(np.arange(panel.antennas))
    return (antennas if panel.columns >= panel.rows else antennas.swapaxes(1, 2)).ravel()


def subband_width(blocks: int, chosen: int | None = None) -> int:
    """The blocks in a subband: the chosen number, or else the smaller of the two that the band allows.

    A band that is too narrow for subbands is reported whole.
    """
    if blocks < FEWEST_BLOCKS_FOR_SUBBANDS:
        if chosen is not None:
            raise ValueError(
                f"NR has no subbands under {FEWEST_BLOCKS_FOR_SUBBANDS} resource blocks, and the cell has "
                f"{blocks}; leave subband out for a wideband report"
            )
        return blocks
    widths = next((widths for most, widths in _SUBBAND_WIDTHS.items() if blocks <= most), None)
    if widths is None:
        raise ValueError(f"NR reports on at most {max(_SUBBAND_WIDTHS)} blocks, not {blocks}")
    if chosen not in (None, *widths):
        raise ValueError(f"with {blocks} blocks, subband must be {widths[0]} or {widths[1]}, not {chosen}")
    return chosen or widths[0]


def pilot_share(ports: int, period_s: float, rb_spacing_hz: float) -> float:
    """The share of the downlink's resource elements that CSI-RS takes at density 1.

    That is one element for each port and block in each period. All users share them.
    """
    return min(1.0, ports / (period_s * rb_spacing_hz * _USEFUL_TIME))


def index_bits(choices: int) -> int:
    """The bits of an index with so many values: ceil(log2(choices))."""
    return (choices - 1).bit_length()
