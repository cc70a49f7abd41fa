"""What the client raises. `_BY_STATUS` says which error stands for which HTTP status."""

import httpx


class ClientError(Exception):
    """A call to the service failed."""


class UnreachableError(ClientError):
    """The service gave no answer: it was refused, dropped or timed out, after any retries."""


class ResponseError(ClientError):
    """The service refused a request, or what answered is not the service.

    Attributes:
        status: The HTTP status.
        detail: The cause, in the service's words.
    """

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(status, detail)
        self.status = status
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.detail} (HTTP {self.status})"


class UnauthorizedError(ResponseError):
    """The API key is missing or wrong."""


class NotFoundError(ResponseError):
    """The cell or user is unknown."""


class ConflictError(ResponseError):
    """An estimate is stale, or the cell changed meanwhile."""


class InvalidError(ResponseError):
    """The request is malformed, too large or out of range."""


class UnavailableError(ResponseError):
    """The service is overloaded, still starting or without its store."""


_BY_STATUS: dict[int, type[ResponseError]] = {
    401: UnauthorizedError,
    404: NotFoundError,
    409: ConflictError,
    **dict.fromkeys((400, 413, 415, 422), InvalidError),
    **dict.fromkeys((502, 503, 504), UnavailableError),
}


def error_for(response: httpx.Response) -> ResponseError:
    """The exception for a failed response, be it the service's problem+json or a proxy's page."""
    try:
        detail = str(response.json()["detail"])
    except (ValueError, KeyError, TypeError):
        detail = f"{response.request.method} {response.request.url.path}: {response.reason_phrase}"
    return _BY_STATUS.get(response.status_code, ResponseError)(response.status_code, detail)
