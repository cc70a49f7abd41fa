"""What every request passes: access, admission, the wording of failures, timing, metrics and logs."""

import logging
import time

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from blindbeam.errors import BlindbeamError
from blindbeam.settings import Settings
from blindbeam.station.core import Station
from blindbeam.web.access import PROBES, Access
from blindbeam.web.limits import Intake
from blindbeam.web.metrics import Metrics
from blindbeam.web.replies import problem_response
from blindbeam.web.routing import Call, RouteTable

DOCS_ASSETS = "/docs/assets"

_DOCS_PATHS = frozenset({"/docs", "/docs/", "/openapi.json"})
_ALWAYS_ADMITTED = PROBES | {"/metrics"}
_SPARE_REQUESTS = 256
_CLIENT_GONE = 499

log = logging.getLogger("blindbeam")


class Gateway:
    """Wraps the FastAPI app. It calls the routes itself, and leaves the app start-up, stop and the docs."""

    def __init__(self, app: ASGIApp, routes: RouteTable, station: Station, settings: Settings) -> None:
        self.app = app
        self._station = station
        self._metrics = Metrics(lambda: station.executor.jobs)
        self._access_log = settings.access_log
        self._access = Access(settings)
        self._intake = Intake(2 * settings.max_queue + _SPARE_REQUESTS)
        self._routes = routes
        self._next_complaint = 0.0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        call = Call(scope, receive, self._station, self._metrics, self._intake)
        status = _CLIENT_GONE

        async def send_timed(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"server-timing", call.watch.server_timing())]
            await send(message)

        try:
            await self._serve(call, send_timed)
        except ClientDisconnect:
            pass
        except Exception as error:
            if status != _CLIENT_GONE:
                raise
            await self._problem(call, error)(scope, receive, send_timed)
        finally:
            self._metrics.count_request(call.route, scope["method"], status, call.watch)
            if self._access_log:
                details = {"method": scope["method"], "path": scope["path"], "status": status}
                log.info("request", extra=details | {"ms": round(call.watch.total_s * 1e3, 3)})

    async def _serve(self, call: Call, send: Send) -> None:
        scope = call.scope
        path = scope["path"].removeprefix(scope.get("root_path", ""))
        if path in _DOCS_PATHS or path.startswith(f"{DOCS_ASSETS}/"):
            await self.app(scope, call.receive, send)
            return
        route, path_ids = self._routes.find(scope["method"], path)
        call.route = route.path
        self._access.check(call)
        counted = route.path not in _ALWAYS_ADMITTED
        if counted:
            self._intake.enter()
        try:
            response = await route.answer(call, path_ids)
            await response(scope, call.receive, send)
        finally:
            if counted:
                self._intake.leave(call.held_bytes)

    def _problem(self, call: Call, error: Exception) -> Response:
        if isinstance(error, HTTPException):
            return problem_response(error.status_code, error.detail, error.headers)
        if not isinstance(error, BlindbeamError):
            log.exception("a request failed", extra={"route": call.route})
            return problem_response(500, "the service failed on this request; its log has the cause")
        if error.status >= 500 and time.monotonic() > self._next_complaint and call.route != "/readyz":
            self._next_complaint = time.monotonic() + 1  # A line a request would add to an overload.
            log.warning("refusing requests", extra={"route": call.route, "cause": str(error)})
        return problem_response(error.status, str(error))
