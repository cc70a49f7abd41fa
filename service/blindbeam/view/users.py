"""What the live page reads of cells and users. Each answer is bounded, so that no slot waits long for it."""

import asyncio
import zlib
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import orjson
from fastapi import APIRouter, Query
from pydantic import Field
from starlette.responses import Response

from blindbeam.fields import OneOrMany, Strict, TextId
from blindbeam.phy import PathEstimate
from blindbeam.store import UserStatus
from blindbeam.view.directions import decibels
from blindbeam.view.page import TAG
from blindbeam.web.openapi import problems
from blindbeam.web.replies import json_response, to_json
from blindbeam.web.routing import Call, LeanRoute
from blindbeam.web.schemas import CellQuery

router = APIRouter(route_class=LeanRoute, tags=[TAG])

_Revision = Annotated[int, Field(description="Changes with each of the user's soundings that left a trace.")]


class RosterQuery(CellQuery):
    unless: Annotated[int, Field(ge=0)] | None = None
    """The `tag` of an earlier answer. If it still stands, the lists are left out."""


class UsersQuery(CellQuery):
    users: Annotated[list[TextId], Field(max_length=128), OneOrMany] = Field(default_factory=list)
    """Unknown ones are left out."""


class PathsQuery(CellQuery):
    users: Annotated[list[TextId], Field(max_length=16), OneOrMany] = Field(examples=[["ue1"]])
    """Unknown ones are left out."""


class CellSize(Strict):
    cell_id: str
    users: int


class CellSizes(Strict):
    cells: list[CellSize]


class RosterAnswer(Strict):
    tag: int
    users: list[str] | None = None
    """In no particular order."""
    warned: list[str] | None = None
    """Those whose latest sounding drew a warning."""


class UserAge(Strict):
    user_id: str
    age_s: float
    warnings: int
    """How many its latest sounding drew."""
    revision: _Revision


class UserAges(Strict):
    user_count: int
    warned_count: int
    users: list[UserAge]


class UserPaths(Strict):
    user_id: str
    warnings: list[str]
    ports: int
    snr_db: float | None
    delays_s: list[float]
    angles_deg: list[float]
    elevations_deg: list[float]
    powers_db: list[float]
    """From the strongest path, over all ports and polarisations."""


class StoredPaths(UserPaths):
    revision: _Revision


class PathsAnswer(Strict):
    users: list[StoredPaths]


@router.get("/view/cells", summary="Count the users of every cell", response_model=CellSizes)
async def view_cells(call: Call) -> Response:
    """Sorted by id."""
    counts = await call.station.store.user_counts()
    return json_response({"cells": [{"cell_id": name, "users": users} for name, users in counts.items()]})


@router.get(
    "/view/roster",
    summary="Name a cell's users, and those with warnings",
    response_model=RosterAnswer,
    responses=problems(404, 409),
)
async def view_roster(call: Call, query: Annotated[RosterQuery, Query()]) -> Response:
    """The ids alone, which is cheap even for a full cell."""
    roster = await call.station.store.roster(query.cell_id)
    await asyncio.sleep(0)
    lists = {name: to_json(ids) for name, ids in roster._asdict().items()}
    tag = zlib.crc32(b"".join(lists.values()))
    changed = {} if tag == query.unless else {name: orjson.Fragment(ids) for name, ids in lists.items()}
    return json_response({"tag": tag, **changed})


@router.get(
    "/view/users",
    summary="Get some users' ages, and how many warnings they have",
    response_model=UserAges,
    responses=problems(404, 409),
)
async def view_users(call: Call, query: Annotated[UsersQuery, Query()]) -> Response:
    """The counts are those of the whole cell."""
    census = await call.station.store.census(query.cell_id, query.users)
    users = [
        {
            "user_id": user_id,
            "age_s": round(max(0.0, census.now_s - status.time_s), 3),
            "warnings": len(status.warnings),
            "revision": _revision(status),
        }
        for user_id, status in census.users.items()
    ]
    return json_response(
        {"user_count": census.user_count, "warned_count": census.warned_count, "users": users}
    )


@router.get(
    "/view/paths",
    summary="Get some users' paths and warnings",
    response_model=PathsAnswer,
    responses=problems(404, 409),
)
async def view_paths(call: Call, query: Annotated[PathsQuery, Query()]) -> Response:
    """The paths of each user's newest stored sounding, and the warnings that its latest one drew."""
    census, users = await call.station.store.census(query.cell_id, query.users, estimates=True), []
    for user_id, status in census.users.items():
        await asyncio.sleep(0)
        if status.estimate is not None:
            users.append(
                paths_json(user_id, status.estimate, status.warnings) | {"revision": _revision(status)}
            )
    return json_response({"users": users})


def paths_json(user_id: str, estimate: PathEstimate, warnings: Sequence[str]) -> dict[str, Any]:
    """A `UserPaths`."""
    return {
        "user_id": user_id,
        "warnings": warnings,
        "ports": estimate.ports,
        "snr_db": estimate.snr_db,
        "delays_s": estimate.delays_s.astype(np.float32),
        "angles_deg": estimate.angles_deg.astype(np.float32),
        "elevations_deg": estimate.elevations_deg.astype(np.float32),
        "powers_db": decibels((np.abs(estimate.all_gains) ** 2).sum(axis=(1, 2))),
    }


def _revision(status: UserStatus) -> int:
    return zlib.crc32(to_json([status.time_s, status.warnings]))
