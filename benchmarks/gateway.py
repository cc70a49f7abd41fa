"""What the gateway saves by calling the routes itself, in place of FastAPI's routing.

    python benchmarks/gateway.py

Two services run the same handlers, admission and metrics. One hands GET /precoder and POST /sounding to
FastAPI, which finds the route and solves its parameters. The requests are those of `routes.py slot`.
"""

import sys
from typing import Annotated, Any

import uvicorn
from fastapi import FastAPI, Query, Request, Response
from harness import Case, Row, interleave, print_table, script, service
from pydantic import BeforeValidator
from routes import Workload
from starlette.types import Send

from blindbeam.api.precoding import BlockQuery, get_precoder
from blindbeam.api.soundings import SoundingQuery, post_sounding
from blindbeam.fields import TextIds
from blindbeam.server import worker_app
from blindbeam.web.routing import Call

ROUNDS = 60


class CommaQuery(BlockQuery):
    """FastAPI gives `users=a,b` as a list of one text."""

    users: Annotated[TextIds, BeforeValidator(lambda texts: texts[0])]


def serve_through_fastapi(port: int) -> None:
    routed = FastAPI()

    @routed.get("/precoder")
    async def precoder(request: Request, query: Annotated[CommaQuery, Query()]) -> Response:
        return await get_precoder(request.scope["call"], query)

    @routed.post("/sounding")
    async def sounding(request: Request, query: Annotated[SoundingQuery, Query()]) -> Response:
        return await post_sounding(request.scope["call"], query)

    gateway: Any = worker_app()
    direct = gateway._serve

    async def serve(call: Call, send: Send) -> None:
        if call.scope["path"] in ("/precoder", "/sounding"):
            await routed({**call.scope, "call": call}, call.receive, send)
        else:
            await direct(call, send)

    gateway._serve = serve
    uvicorn.run(
        gateway, port=port, log_config=None, access_log=False, proxy_headers=False, server_header=False
    )


def _row(name: str, direct: Case, routed: Case) -> Row:
    saved_ms = routed.ms() - direct.ms()
    times = {"gateway ms": direct.ms(), "FastAPI's routing ms": routed.ms(), "saved ms": saved_ms}
    return {"request": name, **times, "saved %": 100 * saved_ms / routed.ms()}


def main() -> None:
    with service() as direct, script(__file__, "/readyz") as routed:
        works = Workload.paper(direct), Workload.paper(routed)
        pairs = {
            "GET /precoder": [work.precoder() for work in works],
            "POST /sounding": [work.sounding() for work in works],
        }
        interleave([case for pair in pairs.values() for case in pair], ROUNDS)
    print_table([_row(name, *pair) for name, pair in pairs.items()])


if __name__ == "__main__":
    serve_through_fastapi(int(sys.argv[1])) if sys.argv[1:] else main()
