"""The files of the page: its own in `static/`, and plotly.js from the installed `plotly` package."""

import functools
import gzip
import hashlib
import importlib.util
from pathlib import Path
from typing import NamedTuple

from blindbeam.errors import NotFound

PAGE = "index.html"

_STATIC = Path(__file__).with_name("static")
_PLOTLY = "plotly.min.js"
_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


class File(NamedTuple):
    """A file, ready to send. Its digest is the same on every replica of one release."""

    media_type: str
    digest: str
    plain: bytes
    gzipped: bytes


@functools.cache
def load(name: str) -> File:
    """One file by its name. The first call for plotly.js takes a few tenths of a second, so use a thread."""
    path = _plotly() if name == _PLOTLY else _STATIC / name
    if path.name != name or path.suffix not in _MEDIA_TYPES or not path.is_file():
        raise NotFound(f"the page has no file '{name}'")
    content = path.read_bytes()
    return File(
        _MEDIA_TYPES[path.suffix],
        hashlib.sha256(content).hexdigest()[:32],
        content,
        gzip.compress(content, 5),
    )


def _plotly() -> Path:
    """Found without an import, which would cost every worker time and memory."""
    package = importlib.util.find_spec("plotly")
    if package is None or package.origin is None:
        raise NotFound("the page draws with the Python package plotly, which is not installed")
    return Path(package.origin).parent / "package_data" / _PLOTLY
