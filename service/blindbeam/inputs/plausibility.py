"""Warnings that only the extracted paths can give: a conjugated channel, or a delay beyond the window."""

from typing import Protocol

from blindbeam.phy.arrays import Complexes, Reals
from blindbeam.phy.cell import Cell

_EARLY_CELLS = 0.03


class Paths(Protocol):
    """The part of a `PathEstimate` that is judged."""

    @property
    def delays_s(self) -> Reals: ...
    @property
    def gains(self) -> Complexes: ...
    @property
    def delay_window_s(self) -> tuple[float, float]: ...


def path_warnings(estimate: Paths, cell: Cell) -> list[str]:
    """Say when the paths look like those of a conjugated channel or of aliased delays."""
    start, end = estimate.delay_window_s
    delays = estimate.delays_s
    if cell.min_delay_s is None and len(delays) and delays[0] < -_EARLY_CELLS * (end - start):
        return [
            "the strongest path has a negative delay: the channel may be conjugated, or its delay aliased"
        ]
    return []
