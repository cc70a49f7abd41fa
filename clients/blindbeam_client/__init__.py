"""The client and simulator of a blindbeam service."""

from blindbeam_client.answers import (
    Ack,
    Estimate,
    Precoders,
    ScheduledGroup,
    SlotPlan,
    SoundingResult,
    Timing,
)
from blindbeam_client.client import Client
from blindbeam_client.errors import (
    ClientError,
    ConflictError,
    InvalidError,
    NotFoundError,
    ResponseError,
    UnauthorizedError,
    UnavailableError,
    UnreachableError,
)
from blindbeam_client.service import local_service

__all__ = [
    "Ack",
    "Client",
    "ClientError",
    "ConflictError",
    "Estimate",
    "InvalidError",
    "NotFoundError",
    "Precoders",
    "ResponseError",
    "ScheduledGroup",
    "SlotPlan",
    "SoundingResult",
    "Timing",
    "UnauthorizedError",
    "UnavailableError",
    "UnreachableError",
    "local_service",
]
