"""A cell's `nr` limits, which are also flags of `blindbeam-sim slot`."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

from blindbeam_client import options
from blindbeam_client.answers import read

limit_option = functools.partial(options.grouped_option, "The cell's NR limits")

_SYMBOLS, _DMRS_SYMBOLS, _SUBCARRIERS = 14, 2, 12


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What a gNB can send in one slot. The defaults are the service's."""

    pdcch_symbols: Annotated[int, limit_option("Symbols of a slot that carry DCIs.", 1, min=1, max=3)] = 1
    dmrs_ports: Annotated[int, limit_option("The most layers on a resource block.", 12, min=1)] = 12
    max_grants: Annotated[
        int | None, limit_option("The most grants in a slot.", "what the PDCCH holds", min=1)
    ] = None
    harq_processes: Annotated[int, limit_option("Of each user.", min=1)] = 16
    same_size_retransmissions: Annotated[bool, limit_option("Keep the MCS, the layers and the width.")] = (
        False
    )

    @classmethod
    def of(cls, cell: Mapping[str, Any]) -> Self:
        """Those of a cell, from the service's answer about it."""
        return read(cls, cell["nr"])

    @property
    def data_elements(self) -> int:
        """The resource elements that carry data in one resource block, slot and layer."""
        return _SUBCARRIERS * (_SYMBOLS - _DMRS_SYMBOLS - self.pdcch_symbols)

    def cell_fields(self) -> dict[str, Any]:
        """What to add to `PUT /cells`."""
        return {"nr": {name: value for name, value in vars(self).items() if value is not None}}


RELEASE_15 = Limits(pdcch_symbols=2, dmrs_ports=12, max_grants=8)
