"""Routes that look inside: who is stored, and what the service believes of their channels."""

from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import Field
from starlette.responses import Response

from blindbeam.fields import Block, EcmName, Strict, TextId
from blindbeam.station import precoding, sounding
from blindbeam.web.replies import complex_json, json_response
from blindbeam.web.routing import Call, LeanRoute
from blindbeam.web.schemas import CellQuery, ComplexMatrix, ComplexVector, UserId

router = APIRouter(route_class=LeanRoute, tags=["Users"])


class EstimateQuery(CellQuery):
    user_id: TextId = Field(examples=["ue1"])
    rb: Block = Field(examples=[25])
    ecm: EcmName = "structured"


class EstimateAnswer(Strict):
    cell_id: str
    user_id: str
    rb: int
    frequency_hz: float
    ecm: str
    age_s: float
    soundings: int
    """How many are pooled in the estimate, up to the cell's `memory`."""
    ports: int
    """How many of the user's ports its newest sounding measured."""
    receive_antennas: int
    channel: ComplexVector
    """[antennas], in the array's order. With `structured` it holds up to one common phase."""
    error_covariance: ComplexMatrix
    """[antennas][antennas]: E[e e^H]."""


class User(Strict):
    user_id: str
    age_s: float
    """The time since its estimate was stored."""
    stale: bool
    """Whether that is over the cell's max_age_s."""


class OverheardUser(User):
    served_by: str


class UserList(Strict):
    cell_id: str
    users: list[User]
    overheard: list[OverheardUser]
    """Other cells' users, whom this one spares."""


@router.get("/estimate", summary="Show a user's estimated downlink channel", response_model=EstimateAnswer)
async def get_estimate(call: Call, query: Annotated[EstimateQuery, Query()]) -> Response:
    """One user's reconstructed downlink channel at one block, and the covariance of its error."""
    await call.ready()
    snapshot, csit = await precoding.estimate(
        call.station, query.cell_id, query.user_id, query.rb, query.ecm, call.watch
    )
    estimate = snapshot.estimates[query.user_id].estimate
    return json_response(
        {
            **query.model_dump(),
            "frequency_hz": snapshot.cell.block_frequency_hz(query.rb),
            "age_s": snapshot.age_s(query.user_id),
            "soundings": estimate.soundings,
            "ports": estimate.ports,
            "receive_antennas": estimate.receive_antennas,
            "channel": complex_json(csit.channels[0]),
            "error_covariance": complex_json(csit.error_covariances[0]),
        }
    )


@router.get("/users", summary="List a cell's users", response_model=UserList)
async def list_users(call: Call, query: Annotated[CellQuery, Query()]) -> Response:
    """The users of whom the cell holds an estimate, sorted by id."""
    store = call.station.store
    limit_s = (await store.read(query.cell_id, ())).cell.max_age_s

    def listed(user_id: str, age_s: float) -> dict[str, object]:
        return {"user_id": user_id, "age_s": age_s, "stale": limit_s is not None and age_s > limit_s}

    users = [listed(*user) for user in (await store.users(query.cell_id)).items()]
    overheard = [
        listed(user_id, age_s) | {"served_by": served_by}
        for user_id, (served_by, age_s) in (await store.overheard(query.cell_id)).items()
    ]
    return json_response({"cell_id": query.cell_id, "users": users, "overheard": overheard})


@router.delete("/users/{user_id}", summary="Forget a user", status_code=204)
async def delete_user(call: Call, user_id: UserId, query: Annotated[CellQuery, Query()]) -> Response:
    """Forget one user's estimate, whether the cell serves or overhears it."""
    await sounding.delete_user(call.station, query.cell_id, user_id)
    return Response(status_code=204)
