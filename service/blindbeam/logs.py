"""Logs on standard error: one JSON object a line, or text for a terminal. Secrets are struck out."""

import logging
import sys
from collections.abc import Sequence
from datetime import UTC, datetime

import orjson

_NOT_DETAILS = {*logging.makeLogRecord({}).__dict__, "message", "asctime", "color_message"}
_ON_DECLINED_UPGRADES = ("Unsupported upgrade request", "No supported WebSocket library")
"""uvicorn warns so at every request of a client that offers HTTP/2, though nothing is wrong."""


class Formatter(logging.Formatter):
    """Writes a record with the details that were passed as `extra`."""

    def __init__(self, *, as_json: bool, secrets: Sequence[str] = ()) -> None:
        super().__init__()
        self._as_json = as_json
        self._secrets = sorted(filter(None, secrets), key=len, reverse=True)

    def format(self, record: logging.LogRecord) -> str:
        details = {
            name: value if isinstance(value, int | float) else self._clean(str(value))
            for name, value in record.__dict__.items()
            if name not in _NOT_DETAILS
        }
        message = self._clean(record.getMessage())
        trace = self._clean(self.formatException(record.exc_info)) if record.exc_info else None
        time = datetime.fromtimestamp(record.created, UTC)
        if not self._as_json:
            pairs = "".join(f" {name}={value!r}" for name, value in details.items())
            line = f"{time.astimezone():%H:%M:%S} {record.levelname:<7} {message}{pairs}"
            return f"{line}\n{trace}" if trace else line
        head = {"time": time, "level": record.levelname.lower(), "pid": record.process, "message": message}
        return orjson.dumps(head | details | ({"exception": trace} if trace else {})).decode()

    def _clean(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text.encode(errors="backslashreplace").decode()


def configure(level: str, form: str, secrets: Sequence[str]) -> None:
    """Send this process's logs, uvicorn's and Python's warnings among them, through one formatter."""
    handler = logging.StreamHandler()
    as_json = form == "json" or (form == "auto" and not sys.stderr.isatty())
    handler.setFormatter(Formatter(as_json=as_json, secrets=secrets))
    handler.addFilter(lambda record: not str(record.msg).startswith(_ON_DECLINED_UPGRADES))
    number = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(handlers=[handler], level=max(logging.WARNING, number), force=True)
    logging.captureWarnings(True)
    for name in ("blindbeam", "uvicorn.error"):
        logging.getLogger(name).setLevel(number)
