"""A sounding in a request: its fields, from the query or a JSON body, and its samples."""

from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import Field

from blindbeam import inputs
from blindbeam.errors import Invalid
from blindbeam.fields import (
    AnyCase,
    Fraction,
    Id,
    Maybe,
    OneOrMany,
    SnrDb,
    SpacingHz,
    Strict,
    integer,
    number,
)
from blindbeam.station import sounding
from blindbeam.station.core import DEFAULT_CELL
from blindbeam.station.reading import SoundingOptions
from blindbeam.web.openapi import BINARY
from blindbeam.web.replies import JSON
from blindbeam.web.routing import Call, validate
from blindbeam.web.schemas import ComplexCube, ComplexMatrix

HopPositions = Annotated[
    list[Annotated[int, *integer(ge=0, lt=inputs.MAX_PILOTS)]], Field(max_length=inputs.MAX_PILOTS), OneOrMany
]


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


class FileQuery(Strict):
    variable: Annotated[str, Field(max_length=200)] | None = None
    """Which array to take from a .mat or .npz file that holds several."""


class SoundingBody(SoundingFields):
    user_id: Id
    srs: ComplexMatrix | ComplexCube
    """[pilots][antennas] or [pilots][ports][antennas]: the received pilots divided by the known sequence."""


def example_srs(*angles_deg: float) -> dict[str, Any]:
    """One path per user at 200 ns, on 8 pilots of the default cell."""
    pilots, antennas = np.ogrid[-4:4, 0:32]
    sines = np.sin(np.radians(angles_deg))[:, None, None]
    samples = np.exp(-2j * np.pi * (pilots * 360e3 * 200e-9 + antennas * sines / 2)).squeeze().round(2)
    return {"real": samples.real.tolist(), "imag": samples.imag.tolist()}


FILES = {media_type: BINARY for media_type in inputs.MEDIA_TYPES if media_type != JSON}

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
