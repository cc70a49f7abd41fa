"""The live page and its files. They hold no data, and so need no key."""

import mimetypes
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import HTMLResponse, RedirectResponse
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp

from blindbeam.web.routing import Call, LeanRoute

router = APIRouter(route_class=LeanRoute, tags=["Live page"])

# plotly.js writes its own styles, and draws a heat map as an image.
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
)
_HEADERS = {
    "Cache-Control": "no-cache",  # Kept, and checked at each load, so that an upgrade shows at once.
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
}
_FILES = StaticFiles(packages=[("blindbeam.view", "static"), ("plotly", "package_data")], follow_symlink=True)

mimetypes.add_type("text/javascript", ".js")  # Windows' registry may say otherwise.


class PageQuery(BaseModel):
    """The page itself reads these, and says what is wrong with them."""

    cell_id: str | None = Field(None, description="The cell to open. By default the one with most users.")
    user_id: str | None = Field(None, description="The user to select.")


@router.get("/view", summary="Watch a cell in the browser", response_class=HTMLResponse, response_model=None)
async def view_page(call: Call, query: Annotated[PageQuery, Query()]) -> ASGIApp:
    """A page of a cell's users, paths, beams and slots that updates by itself. [Open it](view)."""
    if call.scope["path"].endswith("/"):  # Its links are relative, for the sake of proxies with a prefix.
        return RedirectResponse(f"../view?{call.scope['query_string'].decode('latin-1')}".removesuffix("?"))
    return await view_file(call, "index.html")


@router.get("/view/files/{name}", include_in_schema=False, response_model=None)
async def view_file(call: Call, name: str) -> ASGIApp:
    response = await _FILES.get_response(name, call.scope)
    response.headers.update(_HEADERS)
    return GZipMiddleware(response, compresslevel=1)  # It works on the event loop, between slots.
