"""The live page and its files. They hold no data, and so need no key."""

import asyncio
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field
from starlette.responses import HTMLResponse, RedirectResponse, Response, StreamingResponse

from blindbeam.view import files
from blindbeam.web.routing import Call, LeanRoute

TAG = "Live page"

router = APIRouter(route_class=LeanRoute, tags=[TAG])

# plotly.js writes its own styles, and draws a heat map as an image.
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
)
_PIECE_BYTES = 1 << 16


class PageQuery(BaseModel):
    """The page itself reads these, and says what is wrong with them."""

    cell_id: str | None = Field(None, description="The cell to open. By default the one with most users.")
    user_id: str | None = Field(None, description="The user to select.")


@router.get("/view", summary="Watch a cell in the browser", response_class=HTMLResponse)
async def view_page(call: Call, query: Annotated[PageQuery, Query()]) -> Response:
    """A page of a cell's users, paths, beams and slots that updates by itself. [Open it](view)."""
    if call.scope["path"].endswith("/"):  # Its links are relative, for the sake of proxies with a prefix.
        return RedirectResponse(f"../view?{call.scope['query_string'].decode('latin-1')}".removesuffix("?"))
    return await view_file(call, files.PAGE)


@router.get("/view/files/{name}", include_in_schema=False)
async def view_file(call: Call, name: str) -> Response:
    file = await asyncio.to_thread(files.load, name)
    headers = {
        "ETag": f'W/"{file.digest}"',
        "Cache-Control": "no-cache",  # Kept, and checked at each load, so that an upgrade shows at once.
        "Vary": "Accept-Encoding",
        "Content-Security-Policy": _POLICY,
        "X-Content-Type-Options": "nosniff",
    }
    if file.digest in (call.header(b"if-none-match") or ""):
        return Response(status_code=304, headers=headers)
    content = file.plain
    if "gzip" in (call.header(b"accept-encoding") or ""):
        content, headers["Content-Encoding"] = file.gzipped, "gzip"
    headers["Content-Length"] = str(len(content))
    return StreamingResponse(_in_pieces(content), headers=headers, media_type=file.media_type)


async def _in_pieces(content: bytes) -> AsyncIterator[bytes]:
    for start in range(0, len(content), _PIECE_BYTES):
        yield content[start : start + _PIECE_BYTES]
        await asyncio.sleep(0)
