"""The live page's drop zone: how a sounding is read, with nothing stored."""

from typing import Annotated, Any

from fastapi import APIRouter, Query
from starlette.responses import Response

from blindbeam.api import soundings
from blindbeam.api.openapi import json_body, problems
from blindbeam.api.replies import json_response
from blindbeam.api.routing import Call, LeanRoute, validate
from blindbeam.api.view import TAG
from blindbeam.api.view_users import UserPaths, paths_json
from blindbeam.fields import Id, Maybe, Strict
from blindbeam.station.inspection import inspect
from blindbeam.view.directions import Axis

router = APIRouter(route_class=LeanRoute, tags=[TAG])


class TrialQuery(soundings.FileQuery, soundings.SoundingFields): ...


class TrialBody(soundings.SoundingBody):
    user_id: Maybe[Id] = None  # type: ignore[assignment]
    """Only named in messages."""


class Periodogram(Strict):
    delays_s: list[float]
    levels_db: list[list[float]]
    """[directions][delays], from the peak. The directions run from -90 to 90 degrees in equal steps."""


class SoundingView(Strict):
    cell_id: str
    shape: list[int]
    """Of the complex array that was sent."""
    ports: int
    pilot_spacing_hz: float
    axes: list[Axis]
    """The directions that the array can tell apart. The spectrum is over the first."""
    pilot_levels_db: list[float]
    """From the strongest, in ascending frequency."""
    antenna_levels_db: list[float]
    spectrum: Periodogram
    paths: UserPaths


@router.post(
    "/view/sounding",
    summary="See how a sounding is read, without storing it",
    response_model=SoundingView,
    responses=problems(404, 409),
    openapi_extra=json_body(TrialBody, {"srs": soundings.example_srs(20)}, other=soundings.FILES),
)
async def view_sounding(call: Call, query: Annotated[TrialQuery, Query()]) -> Response:
    """Takes what `POST /sounding` takes, and needs no user. A JSON body's `cell_id` wins over the query's."""
    upload = await soundings.receive(call, query)
    body = validate(soundings.OneUser, upload.fields)
    given = query.model_dump(exclude_unset=True, exclude={"variable"})
    if "cell_id" in body.model_fields_set:
        given["cell_id"] = body.cell_id
    fields = soundings.merge(validate(soundings.OneUser, given), upload, soundings.OneUser)
    seen = await inspect(
        call.station, fields.cell_id, fields.user_id or "file", upload, soundings.options_of(fields)
    )
    content: dict[str, Any] = seen._asdict() | {"spectrum": seen.spectrum._asdict()}
    paths = paths_json(*content.pop("sounded")[:3])
    return json_response({"cell_id": fields.cell_id, "shape": upload.array.shape, **content, "paths": paths})
