"""Routes for precoders: one block, or the groups of a band."""

from typing import Annotated, Any

import numpy as np
import orjson
from fastapi import APIRouter, Query
from pydantic import Field
from starlette.responses import Response

from blindbeam.fields import Block, BlockCount, Strict
from blindbeam.phy import Precoders
from blindbeam.runtime import costs
from blindbeam.station import precoding
from blindbeam.station.precoding import Order, Precoded
from blindbeam.web.openapi import array_answer
from blindbeam.web.replies import RawHeaders, complex_json, npy_response, to_json
from blindbeam.web.routing import Call, LeanRoute
from blindbeam.web.schemas import ComplexCube, ComplexMatrix, ComplexVector

router = APIRouter(route_class=LeanRoute, tags=["Precoders"])

_HEADERS = {
    "X-Users": "With .npy: the users in the order of the rows, comma-separated.",
    "X-Predicted-Sum-Rate": "With .npy: the predicted sum rate of each group, comma-separated.",
    "X-Iterations": "With .npy: the steps taken for each group.",
    "X-Converged": "With .npy: true or false for each group.",
}


class BlockQuery(Order):
    rb: Block = Field(examples=[25])
    """The resource block, from 0."""


class BandQuery(Order):
    first_rb: Block = 0
    num_rbs: BlockCount | None = None
    """By default to the end of the band."""
    rb_group_size: BlockCount = 4
    """Blocks that share one precoder. The last group may be shorter."""


class Predicted(Strict):
    """Rates in bit/s/Hz, summed over the layers."""

    common_rate: float
    private_rates: list[float]
    sum_rate: float


class Precoder(Strict):
    frequency_hz: float
    common: ComplexVector | ComplexMatrix
    """[antennas], or [2][antennas] with two layers; zeros where there is no common stream."""
    private: ComplexMatrix | ComplexCube
    """[users][antennas], or [users][2][antennas]; zeros for a layer that is not sent."""
    predicted: Predicted
    iterations: int
    converged: bool


class Served(Strict):
    cell_id: str
    method: str
    ecm: str
    users: list[str]


class BlockAnswer(Precoder, Served):
    rb: int


class BlockGroup(Precoder):
    first_rb: int
    num_rbs: int


class BandAnswer(Served):
    groups: list[BlockGroup]


@router.get(
    "/precoder",
    summary="Design precoders for one resource block",
    response_model=BlockAnswer,
    responses=array_answer(
        "JSON, or complex64 [users + 1, antennas] with the common precoder in row 0. With two layers it is "
        "[users + 1, 2, antennas].",
        _HEADERS,
    ),
)
async def get_precoder(call: Call, query: Annotated[BlockQuery, Query()]) -> Response:
    """The common and private precoders for one resource block."""
    result = await _compute(call, query, (query.rb, 1, 1))
    precoders = result.precoders[0]
    if call.wants_npy():
        return call.reply(npy_response(precoders.beams, _npy_headers(result)))
    block = {"rb": query.rb, "frequency_hz": result.cell.block_frequency_hz(query.rb)}
    return call.reply(_served_json(query, result) | block | _beams_json(precoders))


@router.get(
    "/precoders",
    summary="Design precoders for a band",
    response_model=BandAnswer,
    responses=array_answer(
        "JSON, or complex64 [groups, users + 1, antennas]. With two layers it is "
        "[groups, users + 1, 2, antennas].",
        _HEADERS,
    ),
)
async def get_precoders(call: Call, query: Annotated[BandQuery, Query()]) -> Response:
    """The precoders for each group of blocks in a range, from the channels' second moments over the group."""
    result = await _compute(call, query, (query.first_rb, query.num_rbs, query.rb_group_size))
    if call.wants_npy():
        beams = np.array([precoders.beams for precoders in result.precoders], np.complex64)
        return call.reply(npy_response(beams, _npy_headers(result)))
    cost_s = costs.encoding_s(len(result.groups) * result.precoders[0].beams.size)
    groups = await call.station.executor.run(lambda: _groups_json(result), cost_s)
    return call.reply(_served_json(query, result) | {"groups": groups})


async def _compute(call: Call, order: Order, band: tuple[int, int | None, int]) -> Precoded:
    await call.ready()
    call.watch.lap("decode")
    result = await precoding.precode(call.station, order, band, call.watch)
    for precoders in result.precoders:
        call.metrics.count_precoder(order.method, len(result.users), precoders.iterations)
    return result


def _served_json(query: Order, result: Precoded) -> dict[str, Any]:
    return {"cell_id": query.cell_id, "method": query.method, "ecm": query.ecm, "users": result.users}


def _groups_json(result: Precoded) -> list[orjson.Fragment]:
    """Encoded one by one, because the encoder holds the interpreter for as long as it runs."""
    groups = []
    for blocks, precoders in zip(result.groups, result.precoders, strict=True):
        centre_hz = result.cell.block_frequency_hz((blocks[0] + blocks[-1]) / 2)
        place = {"first_rb": blocks.start, "num_rbs": len(blocks), "frequency_hz": centre_hz}
        groups.append(orjson.Fragment(to_json(place | _beams_json(precoders))))
    return groups


def _beams_json(precoders: Precoders) -> dict[str, Any]:
    rates = precoders.predicted
    return {
        "common": complex_json(precoders.beams[0]),
        "private": complex_json(precoders.beams[1:]),
        "predicted": {
            "common_rate": rates.common_rate,
            "private_rates": rates.private_rates,
            "sum_rate": rates.sum_rate,
        },
        "iterations": precoders.iterations,
        "converged": precoders.converged,
    }


def _npy_headers(result: Precoded) -> RawHeaders:
    each = result.precoders
    return (
        (b"x-users", ",".join(result.users).encode()),
        (b"x-predicted-sum-rate", b",".join([b"%.7g" % group.predicted.sum_rate for group in each])),
        (b"x-iterations", b",".join([b"%d" % group.iterations for group in each])),
        (b"x-converged", b",".join([b"true" if group.converged else b"false" for group in each])),
    )
