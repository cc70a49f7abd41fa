"""A cell as people describe it, in a request body or in the settings."""

import contextlib
import dataclasses
import math
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from blindbeam.errors import Invalid, NotFound
from blindbeam.fields import (
    BlockCount,
    Fraction,
    Integer,
    Maybe,
    Number,
    OneOrMany,
    SpacingHz,
    Strict,
    integer,
    number,
)
from blindbeam.inputs import nr_cell_fields
from blindbeam.phy import Cell
from blindbeam.store import CellChange, Store

MAX_ANTENNAS = 256

CarrierHz = Annotated[float, *number(ge=1e6, le=1e13)]
PerAntenna = Annotated[list[Number], Field(max_length=MAX_ANTENNAS), OneOrMany]


class Calibration(Strict):
    """One complex factor per antenna."""

    real: PerAntenna
    imag: PerAntenna

    @model_validator(mode="after")
    def _same_length(self) -> Self:
        if len(self.real) != len(self.imag):
            raise ValueError(f"has {len(self.real)} real parts and {len(self.imag)} imaginary ones")
        return self

    def factors(self) -> tuple[complex, ...]:
        return tuple(map(complex, self.real, self.imag))


class CellFields(Strict):
    """An FDD cell with a uniform linear array."""

    antennas: Annotated[int, *integer(ge=2, le=MAX_ANTENNAS)] = Cell().antennas
    ul_carrier_hz: CarrierHz = Cell.ul_carrier_hz
    dl_carrier_hz: CarrierHz = Cell.dl_carrier_hz
    """It may lie below the uplink."""
    element_spacing_m: Maybe[Annotated[float, *number(ge=1e-6, le=1e3)]] = None
    """By default half the uplink wavelength."""
    resource_blocks: BlockCount = Cell.resource_blocks
    rb_spacing_hz: SpacingHz = Cell.rb_spacing_hz
    pilot_spacing_hz: SpacingHz = Cell.pilot_spacing_hz
    """A sounding may override it."""
    min_delay_s: Maybe[Annotated[float, *number(ge=-1, le=1)]] = None
    """Start of the delay window, which is 1 / pilot_spacing_hz long; by default an eighth of it before 0."""
    reciprocity: Maybe[Fraction] = None
    """How much of a path's uplink gain carries over to the downlink (eta); null is unknown."""
    max_paths: Annotated[int, *integer(ge=1, le=64)] = Cell.max_paths
    false_alarm_rate: Annotated[float, *number(gt=0, lt=1)] = Cell.false_alarm_rate
    """How often noise alone may give a path."""
    max_age_s: Maybe[Annotated[float, *number(gt=0)]] = None
    """Older estimates are not served; null keeps them."""
    ul_calibration: Maybe[Calibration] = None
    """Multiplies each antenna's received samples."""
    dl_calibration: Maybe[Calibration] = None
    """Multiplies each antenna's precoder weights."""


class CellSpec(CellFields):
    """A cell, field by field or from an NR band."""

    band: Maybe[Annotated[str, Field(max_length=16)] | Integer] = None
    """An NR FDD band, such as n1. It fills in the carriers, blocks and spacings that are not given."""
    bandwidth_mhz: Maybe[Number] = None
    """With `band`: the channel bandwidth."""
    scs_khz: Maybe[Number] = None
    """With `band`: the subcarrier spacing."""

    def to_cell(self) -> Cell:
        """The cell described; `Invalid` if the fields do not fit together."""
        given = {name: getattr(self, name) for name in self.model_fields_set & CellFields.model_fields.keys()}
        given |= {name: value.factors() for name, value in given.items() if isinstance(value, Calibration)}
        try:
            return Cell(**(self._band_fields() | given))
        except ValueError as error:
            raise Invalid(str(error)) from None

    def _band_fields(self) -> dict[str, Any]:
        if self.band is not None and self.bandwidth_mhz is not None and self.scs_khz is not None:
            return dict(nr_cell_fields(self.band, self.bandwidth_mhz, self.scs_khz))
        missing = [name for name in ("band", "bandwidth_mhz", "scs_khz") if getattr(self, name) is None]
        if len(missing) < 3:
            raise Invalid(f"band, bandwidth_mhz and scs_khz go together; add {' and '.join(missing)}")
        return {}


def spelt_out(cell: Cell) -> Cell:
    """The cell with numbers for the defaults that follow from other fields."""
    start_s = cell.window_start_s(cell.pilot_spacing_hz)
    return dataclasses.replace(cell, element_spacing_m=cell.spacing_m, min_delay_s=start_s)


async def put_cell(store: Store, cell_id: str, cell: Cell) -> CellChange:
    """Create or replace a cell. One that was read and is put back keeps its users."""
    with contextlib.suppress(NotFound):
        cell = _without_echoes(cell, (await store.get_cell(cell_id)).cell)
    return await store.put_cell(cell_id, cell)


def _without_echoes(new: Cell, old: Cell) -> Cell:
    """Take values that only repeat the old cell's, spelt out or rounded to 15 digits, as unchanged."""
    shown = spelt_out(old)
    if _same(new.element_spacing_m, shown.element_spacing_m):
        new = dataclasses.replace(new, element_spacing_m=shown.element_spacing_m)
    if new.pilot_spacing_hz == old.pilot_spacing_hz and _same(new.min_delay_s, shown.min_delay_s):
        new = dataclasses.replace(new, min_delay_s=old.min_delay_s)
    return new


def _same(first: float | None, second: float | None) -> bool:
    return first is not None and second is not None and math.isclose(first, second, rel_tol=1e-12)
