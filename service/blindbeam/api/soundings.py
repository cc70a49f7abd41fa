"""Routes for uplink soundings: one user, or many in one array."""

import asyncio
from collections.abc import Sequence
from typing import Annotated, Any, TypeVar

import numpy as np
import orjson
from fastapi import APIRouter, Query
from pydantic import Field
from starlette.responses import Response

from blindbeam import inputs
from blindbeam.api.openapi import BINARY, json_body, problems
from blindbeam.api.replies import JSON, json_response, to_json
from blindbeam.api.routing import Call, LeanRoute, validate
from blindbeam.api.schemas import ComplexCube, ComplexMatrix, ComplexNumber
from blindbeam.errors import Invalid
from blindbeam.fields import (
    AnyCase,
    Fraction,
    Id,
    Ids,
    Maybe,
    OneOrMany,
    SnrDb,
    SpacingHz,
    Strict,
    TextIds,
    integer,
    number,
)
from blindbeam.station import sounding
from blindbeam.station.core import DEFAULT_CELL
from blindbeam.station.reading import Sounded, SoundingOptions

router = APIRouter(route_class=LeanRoute, tags=["Soundings"])

HopPositions = Annotated[
    list[Annotated[int, *integer(ge=0, lt=inputs.MAX_PILOTS)]], Field(max_length=inputs.MAX_PILOTS), OneOrMany
]
_RESULTS_PER_TURN = 64


class SoundingFields(Strict):
    """What goes with the samples: in a JSON body, or in the query."""

    cell_id: Id = DEFAULT_CELL
    noise_variance: Maybe[Annotated[float, *number(ge=0)]] = None
    """Per sample. Estimated when absent."""
    reciprocity: Maybe[Fraction] = None
    """Overrides the cell's."""
    pilot_spacing_hz: Maybe[SpacingHz] = None
    """Overrides the cell's."""
    first_pilot_hz: Maybe[Annotated[float, *number(ge=-1e12, le=1e12)]] = None
    """From the uplink carrier. By default -(pilots // 2) * pilot_spacing_hz."""
    gain_db: Maybe[SnrDb] = 0.0
    """Added to the sounding's level, for reports that were normalised."""
    axes: Maybe[Annotated[str, Field(max_length=200)]] = None
    """The order of the array's axes where its shape does not tell, such as `antenna,pilot`."""
    port: Maybe[Annotated[int, *integer(ge=0, le=65535)]] = None
    """Which one of the user's ports to take, from 0. By default all that were sent."""
    receive_antennas: Maybe[Annotated[int, *integer(ge=1, le=4, json_schema_extra={"enum": [1, 2, 4]})]] = (
        None
    )
    """How many antennas the user listens on: 1, 2 or 4. By default as many as it sounded."""
    subcarrier_order: Maybe[Annotated[inputs.SubcarrierOrder, AnyCase]] = "ascending"
    """`fft` is DC first, with the negative frequencies in the second half."""
    hop_positions: Maybe[HopPositions] = None
    """For pilots that are equal frequency hops: where each lies, in hop widths, such as `0,2,1,3`."""
    max_delay_s: Maybe[Annotated[float, *number(ge=-1, le=1)]] = None
    """Overrides the cell's. Later paths belong to someone else."""


class OneUser(SoundingFields):
    user_id: Maybe[Id] = None
    """Required, here or in a JSON body."""


class ManyUsers(SoundingFields):
    user_ids: Maybe[Ids] = None
    """One for each sounding in the array. Required, here or in a JSON body."""


class FileQuery(Strict):
    variable: Annotated[str, Field(max_length=200)] | None = None
    """Which array to take from a .mat or .npz file that holds several."""


class SoundingQuery(FileQuery, OneUser): ...


class BatchQuery(FileQuery, ManyUsers):
    user_ids: TextIds | None = None
    """One for each sounding in the array. Required, here or in a JSON body."""


class ComplexCubes(Strict):
    real: list[list[list[list[float]]]]
    imag: list[list[list[list[float]]]]


class SoundingBody(SoundingFields):
    user_id: Id
    srs: ComplexMatrix | ComplexCube
    """[pilots][antennas] or [pilots][ports][antennas]: the received pilots divided by the known sequence."""


class BatchBody(SoundingFields):
    user_ids: Ids
    srs: ComplexCube | ComplexCubes
    """[users][pilots][antennas] or [users][pilots][ports][antennas]."""


class PropagationPath(Strict):
    delay_s: float
    angle_deg: float
    elevation_deg: float
    """0 on an array of one row."""
    gain: ComplexNumber
    """Of the first port and polarisation."""


class SoundingAnswer(Strict):
    cell_id: str
    user_id: str
    stored: bool
    """False if nothing was detected, or a later sounding or deletion of the user came first."""
    paths: list[PropagationPath]
    """Strongest first."""
    noise_variance: float
    snr_db: float | None
    reciprocity: float | None
    """As given, or as judged from the paths."""
    warnings: list[str]


class BatchAnswer(Strict):
    cell_id: str
    results: list[SoundingAnswer]


def example_srs(*angles_deg: float) -> dict[str, Any]:
    """One path per user at 200 ns, on 8 pilots of the default cell."""
    pilots, antennas = np.ogrid[-4:4, 0:32]
    sines = np.sin(np.radians(angles_deg))[:, None, None]
    samples = np.exp(-2j * np.pi * (pilots * 360e3 * 200e-9 + antennas * sines / 2)).squeeze().round(2)
    return {"real": samples.real.tolist(), "imag": samples.imag.tolist()}


FILES = {media_type: BINARY for media_type in inputs.MEDIA_TYPES if media_type != JSON}
_FORMATS = "\n\nFormats, recognised by content if the content type is generic:\n\n" + "\n".join(
    f"- `{media_type}`: {about}" for media_type, about in inputs.MEDIA_TYPES.items()
)


@router.post(
    "/sounding",
    summary="Send one user's uplink sounding",
    description="Extract and store the paths in one user's uplink sounding. With a body that is not JSON, "
    "the other fields go in the query." + _FORMATS,
    response_model=SoundingAnswer,
    responses=problems(404, 409),
    openapi_extra=json_body(SoundingBody, {"user_id": "ue1", "srs": example_srs(20)}, other=FILES),
)
async def post_sounding(call: Call, query: Annotated[SoundingQuery, Query()]) -> Response:
    upload = await receive(call, query)
    fields = merge(query, upload, OneUser)
    if fields.user_id is None:
        raise Invalid("user_id is required: put it in the query, or in a JSON body")
    (result,) = await _sound(call, fields.user_id, upload, fields)
    return _encode(call, result_json(fields.cell_id, result))


@router.post(
    "/soundings",
    summary="Send many users' soundings at once",
    description="As `POST /sounding` for an array [users, pilots, antennas] or [users, pilots, ports, "
    "antennas], in any of its formats but FAPI. If one sounding is refused, none is stored.",
    response_model=BatchAnswer,
    responses=problems(404, 409),
    openapi_extra=json_body(
        BatchBody,
        {"user_ids": ["ue2", "ue3"], "srs": example_srs(-35, 50)},
        other={media_type: body for media_type, body in FILES.items() if "fapi" not in media_type},
    ),
)
async def post_soundings(call: Call, query: Annotated[BatchQuery, Query()]) -> Response:
    upload = await receive(call, query)
    fields = merge(query, upload, ManyUsers)
    if fields.user_ids is None:
        raise Invalid("user_ids is required: put it in the query, comma-separated, or in a JSON body")
    results = await _sound(call, fields.user_ids, upload, fields)
    return _encode(call, {"cell_id": fields.cell_id, "results": await _in_turns(fields.cell_id, results)})


F = TypeVar("F", bound=SoundingFields)


async def receive(call: Call, query: FileQuery) -> inputs.Upload:
    await call.ready()
    body = await call.read(inputs.MAX_BODY_BYTES)
    upload = await sounding.receive(call.station, body, call.header(b"content-type"), query.variable)
    call.hold(max(0, upload.array.nbytes - len(body)))  # What a compressed body has grown by.
    return upload


def merge(query: F, upload: inputs.Upload, model: type[F]) -> F:
    """The fields of the query and of a JSON body together. One given in both must agree."""
    if not upload.fields:
        return query
    body = validate(model, upload.fields)
    for name in query.model_fields_set:
        if name in body.model_fields_set and getattr(body, name) != getattr(query, name):
            raise Invalid(f"{name} is in both the query and the body, with different values; give it once")
    return query.model_copy(update={name: getattr(body, name) for name in body.model_fields_set})


def options_of(fields: SoundingFields) -> SoundingOptions:
    return SoundingOptions(
        noise_variance=fields.noise_variance,
        reciprocity=fields.reciprocity,
        pilot_spacing_hz=fields.pilot_spacing_hz,
        first_pilot_hz=fields.first_pilot_hz,
        gain_db=fields.gain_db or 0.0,
        max_delay_s=fields.max_delay_s,
        receive_antennas=fields.receive_antennas,
        arrangement=inputs.Arrangement(
            fields.axes,
            fields.port,
            fields.subcarrier_order or "ascending",
            tuple(fields.hop_positions) if fields.hop_positions else None,
        ),
    )


async def _sound(
    call: Call, users: str | Sequence[str], upload: inputs.Upload, fields: SoundingFields
) -> list[Sounded]:
    call.watch.lap("decode")
    results = await sounding.sound(
        call.station, fields.cell_id, users, upload, options_of(fields), call.watch
    )
    for result in results:
        call.metrics.count_sounding(len(result.estimate))
    return results


async def _in_turns(cell_id: str, results: list[Sounded]) -> list[orjson.Fragment]:
    """A batch's results as JSON. They are stored by now, so this waits for no lane that could refuse it."""
    encoded: list[orjson.Fragment] = []
    for result in results:
        if encoded and len(encoded) % _RESULTS_PER_TURN == 0:
            await asyncio.sleep(0)
        encoded.append(orjson.Fragment(to_json(result_json(cell_id, result))))
    return encoded


def _encode(call: Call, content: dict[str, Any]) -> Response:
    response = json_response(content)
    call.watch.lap("encode")
    return response


def result_json(cell_id: str, result: Sounded) -> dict[str, Any]:
    estimate = result.estimate
    columns = estimate.delays_s, estimate.angles_deg, estimate.elevations_deg, estimate.gains
    paths = [
        {
            "delay_s": delay_s,
            "angle_deg": angle_deg,
            "elevation_deg": elevation_deg,
            "gain": {"real": gain.real, "imag": gain.imag},
        }
        for delay_s, angle_deg, elevation_deg, gain in zip(
            *(column.tolist() for column in columns), strict=True
        )
    ]
    return {
        "cell_id": cell_id,
        "user_id": result.user_id,
        "stored": bool(paths) and not result.superseded,
        "paths": paths,
        "noise_variance": estimate.noise_variance,
        "snr_db": estimate.snr_db,
        "reciprocity": estimate.reciprocity,
        "warnings": result.warnings,
    }
