"""Routes for cells."""

import dataclasses
from typing import Annotated, Any

from fastapi import APIRouter, Path
from pydantic import Field
from starlette.responses import Response

from blindbeam.errors import Invalid
from blindbeam.fields import ID_PATTERN, Id, Maybe, Strict
from blindbeam.phy import Cell, Panel
from blindbeam.phy.cell import Nr
from blindbeam.station import cells
from blindbeam.station.cell_warnings import cell_warnings
from blindbeam.station.cells import CellFields, CellSpec, NrFields
from blindbeam.web.openapi import json_body, problems
from blindbeam.web.replies import json_response
from blindbeam.web.routing import Call, LeanRoute

router = APIRouter(route_class=LeanRoute, tags=["Cells"])

CellId = Annotated[str, Path(pattern=ID_PATTERN, examples=["rooftop"])]
_Echoed = Field(
    description="Ignored, so that an answer can be put back.", json_schema_extra={"readOnly": True}
)


class CellBody(CellSpec):
    """A cell, field by field or from an NR band. Fields that are left out take their defaults."""

    cell_id: Maybe[Id] = None
    """If given, that of the URL."""
    created: Annotated[bool, _Echoed] = False
    dropped_users: Annotated[int, _Echoed] = 0
    data_elements: Annotated[int, _Echoed] = 0
    warnings: Annotated[Any, _Echoed] = None


class CellAnswer(CellFields):
    cell_id: str
    nr: NrFields
    data_elements: int
    """In one resource block, slot and layer."""
    min_delay_is_default: bool
    """Whether `min_delay_s` was left out, and so follows each sounding's pilot spacing."""
    warnings: list[str]
    """Values that are valid but look unintended, such as a spacing in wavelengths."""


class CellPut(CellAnswer):
    created: bool
    dropped_users: int
    """How many users were dropped because their estimates depended on a changed field."""


class CellList(Strict):
    cells: list[CellAnswer]


@router.put(
    "/cells/{cell_id}",
    summary="Create or replace a cell",
    response_model=CellPut,
    responses=problems(404, 409),
    openapi_extra=json_body(
        CellBody,
        {"antennas": 16, "ul_carrier_hz": 1.95e9, "dl_carrier_hz": 2.14e9, "max_age_s": 10},
        {"band": "n1", "bandwidth_mhz": 20, "scs_khz": 30, "antennas": 32},
        {
            "band": "n1",
            "bandwidth_mhz": 20,
            "scs_khz": 30,
            "element_spacing_m": 0.07,
            "array": {"columns": 8, "rows": 2, "polarizations": 2, "row_spacing_m": 0.112},
        },
    ),
)
async def put_cell(call: Call, cell_id: CellId) -> Response:
    """Create or replace a cell. Its users stay unless their estimates depend on a field that changes."""
    body = await call.parse(CellBody)
    if body.cell_id not in (None, cell_id):
        raise Invalid(
            f"the body's cell_id is '{body.cell_id}' and the URL's is '{cell_id}'; leave the first out"
        )
    cell = body.to_cell()
    change = await cells.put_cell(call.station.store, cell_id, cell)
    return json_response(_cell_json(cell_id, cell) | change._asdict())


@router.get("/cells", summary="List every cell", response_model=CellList)
async def list_cells(call: Call) -> Response:
    """Every cell, sorted by id."""
    stored = await call.station.store.cells()
    return json_response({"cells": [_cell_json(cell_id, cell) for cell_id, cell in stored.items()]})


@router.get("/cells/{cell_id}", summary="Show one cell", response_model=CellAnswer, responses=problems(404))
async def get_cell(call: Call, cell_id: CellId) -> Response:
    """One cell, with its defaults worked out."""
    return json_response(_cell_json(cell_id, (await call.station.store.read(cell_id, ())).cell))


@router.delete(
    "/cells/{cell_id}", summary="Delete a cell and its users", status_code=204, responses=problems(404)
)
async def delete_cell(call: Call, cell_id: CellId) -> Response:
    """Delete a cell, with its users and its scheduler's state."""
    await call.station.store.delete_cell(cell_id)
    return Response(status_code=204)


def _cell_json(cell_id: str, cell: Cell) -> dict[str, Any]:
    shown = cells.spelt_out(cell)
    fields = {name: _field_json(getattr(shown, name)) for name in CellFields.model_fields if name != "slices"}
    fields["slices"] = {one.name: dict(zip(one._fields[1:], one[1:], strict=True)) for one in cell.slices}
    notes = {"min_delay_is_default": cell.min_delay_s is None, "warnings": cell_warnings(cell)}
    return {"cell_id": cell_id} | fields | {"data_elements": cell.nr.data_elements} | notes


def _field_json(value: object) -> object:
    if isinstance(value, tuple):
        return {"real": [factor.real for factor in value], "imag": [factor.imag for factor in value]}
    return dataclasses.asdict(value) if isinstance(value, Panel | Nr) else value
