"""Putting a sounding's pilots in ascending order of frequency."""

import functools
from typing import Literal

import numpy as np

from blindbeam.errors import Invalid, TooLarge
from blindbeam.inputs.limits import MAX_PILOTS, Array

SubcarrierOrder = Literal["ascending", "descending", "fft"]


@functools.lru_cache(maxsize=64)
def places_of(pilots: int, order: SubcarrierOrder, hop_positions: tuple[int, ...] | None) -> Array:
    """[pilots]: how many pilot spacings above the first frequency each pilot lies, in the order sent.

    Args:
        order: That within each hop. `fft` starts at pilot `count // 2`, and wraps round.
        hop_positions: Where each of as many equal hops lies, in hop widths; None is one hop.
    """
    positions = hop_positions or (0,)
    width, rest = divmod(pilots, len(positions))
    if rest:
        raise Invalid(
            f"hop_positions lists {len(positions)} hops, but {pilots} pilots are not that many equal hops"
        )
    if len(set(positions)) < len(positions):
        raise Invalid("hop_positions gives two hops the same place; send the mean of a hop's repetitions")
    if (span := (max(positions) + 1) * width) > MAX_PILOTS:
        raise TooLarge(
            f"hop_positions spreads hops of {width} pilots over {span}, and the limit is {MAX_PILOTS}; "
            "count the positions in hop widths, such as 0,2,1,3"
        )
    within = np.arange(width)
    within = {"ascending": within, "descending": within[::-1], "fft": np.fft.ifftshift(within)}[order]
    return np.ravel(np.array(positions)[:, None] * width + within)


def in_place(samples: Array, places: Array) -> Array:
    """The samples with each pilot at its place, and zeros where there is none."""
    spread = np.zeros((places.max() + 1, *samples.shape[1:]), samples.dtype)
    spread[places] = samples
    return spread
