"""What the live page reads of a cluster: who overhears whom, and how far a cell's beams spare them."""

import asyncio
from collections import Counter
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query
from numpy.typing import NDArray
from starlette.responses import Response

from blindbeam.fields import Strict
from blindbeam.mac.cluster.overheard import Overheard, element_moments
from blindbeam.phy import Cell
from blindbeam.runtime import costs
from blindbeam.station import membership
from blindbeam.view.page import TAG
from blindbeam.view.users import UserPaths, paths_json
from blindbeam.web.openapi import problems
from blindbeam.web.replies import json_response
from blindbeam.web.routing import Call, LeanRoute
from blindbeam.web.schemas import CellQuery

router = APIRouter(route_class=LeanRoute, tags=[TAG])

_READ, _SHOWN = 48, 8  # of the overheard users: those who sounded last, and the strongest of them


class ClusterCell(Strict):
    cell_id: str
    users: int
    overhears: dict[str, int]
    """How many of each other cell's users."""


class ClusterAnswer(Strict):
    cluster: str | None
    cells: list[ClusterCell]
    """Empty if the cell is in no cluster."""


class SparedUser(UserPaths):
    served_by: str
    leak_db: float
    """What these beams bring it, over what the cell's whole power would if it went everywhere alike."""


@router.get(
    "/view/cluster",
    summary="List the cells of a cell's cluster, and whose users each overhears",
    response_model=ClusterAnswer,
    responses=problems(404, 409),
)
async def view_cluster(call: Call, query: Annotated[CellQuery, Query()]) -> Response:
    """Sorted by id."""
    store, cells = call.station.store, []
    if (cluster := (await store.read(query.cell_id, ())).cell.cluster) is not None:
        counts = await store.user_counts()
        for cell_id in await membership.members(store, cluster):
            await asyncio.sleep(0)
            overhears = Counter(user.served_by for user in (await store.overheard(cell_id)).values())
            cells.append({"cell_id": cell_id, "users": counts.get(cell_id, 0), "overhears": overhears})
    return json_response({"cluster": cluster, "cells": cells})


async def spared_users(call: Call, cell_id: str, cell: Cell, weights: NDArray[Any]) -> list[dict[str, Any]]:
    """The `SparedUser`s that a cell hears best, under the beams of one allocation, [B, layers, N]."""
    if cell.cluster is None:
        return []
    servers = await call.station.store.overheard(cell_id)
    snapshot = await call.station.store.read(cell_id, None, limit=_READ, overheard=True)
    heard = {user: one.estimate for user, one in snapshot.estimates.items() if user in servers}
    users = sorted(heard, key=lambda user: -np.linalg.norm(heard[user].all_gains))[:_SHOWN]
    if not users or snapshot.cell != cell:
        return []

    def leaks_db() -> list[float]:
        moments = element_moments([heard[user] for user in users], cell)
        moments = moments / np.einsum("knn->k", moments).real.clip(1e-300)[:, None, None]
        leaks = Overheard(cell, [], moments.astype(np.complex64)).leaks(weights).sum(axis=0, dtype=float)
        return list((10 * np.log10((cell.panel.elements * leaks).clip(1e-6))).round(1).tolist())

    levels = await call.station.executor.run(leaks_db, costs.estimating_s(cell, len(users)))
    return [
        paths_json(user, heard[user], ()) | {"served_by": servers[user].served_by, "leak_db": level}
        for user, level in zip(users, levels, strict=True)
    ]
