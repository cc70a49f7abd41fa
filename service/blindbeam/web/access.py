"""Who gets in: whoever has the key or, where there is none, any program but a foreign web page.

A browser sends a page's requests to loopback too. It names the page in `Origin`, and a page that has pointed
its own name at loopback shows in `Host`.
"""

import functools
import hashlib
import hmac
import ipaddress
from urllib.parse import urlsplit

from starlette.exceptions import HTTPException

from blindbeam.errors import Invalid
from blindbeam.settings import PREFIX, Settings
from blindbeam.web.routing import Call

PROBES = frozenset({"/healthz", "/readyz"})
"""Served to anyone."""

OPEN_ROUTES = PROBES | {"/", "/view", "/view/files/{name}"}
"""Served without the key, as the docs are."""


class Access:
    def __init__(self, settings: Settings) -> None:
        self._key = _digest(settings.api_key.get_secret_value()) if settings.api_key else None
        self._hosts = frozenset(map(_host_name, settings.allowed_hosts or ()))
        self._any_host = "*" in self._hosts or (settings.allow_anonymous and not self._hosts)

    def check(self, call: Call) -> None:
        """Raise a 401 or a 403 unless the request may be served."""
        if self._key:
            if call.route not in OPEN_ROUTES:
                _check_key(call, self._key)
        elif call.route not in PROBES:
            self._check_sender(call.header(b"host"), call.header(b"origin"))

    def _check_sender(self, host: str | None, origin: str | None) -> None:
        if host and not self._any_host:
            name = _host_name(host)
            if not (name in self._hosts if self._hosts else is_loopback(name)):
                raise HTTPException(
                    403,
                    f"this service has no key, and does not answer to the Host {host[:100]!r}; "
                    f"set {PREFIX}API_KEY, or list that name in {PREFIX}ALLOWED_HOSTS",
                )
        if origin is not None and origin.partition("://")[2].lower() != (host or "-").lower():
            raise HTTPException(
                403,
                f"this service has no key, and takes no requests from a page of the Origin {origin[:100]!r}; "
                f"set {PREFIX}API_KEY, or have your proxy pass the Host header on",
            )


def check_exposure(settings: Settings) -> None:
    """Raise `Invalid` if other machines could reach the service, and nobody has said who may."""
    if not (is_loopback(settings.host) or settings.api_key or settings.allow_anonymous):
        raise Invalid(
            f"{settings.host} is beyond loopback, and without a key anyone who reaches the port could read "
            f"and change every cell. Set {PREFIX}API_KEY or, on a network that you trust, "
            f"{PREFIX}ALLOW_ANONYMOUS=true"
        )


@functools.lru_cache(maxsize=64)
def is_loopback(name: str) -> bool:
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return name.lower().removesuffix(".") == "localhost"


@functools.lru_cache(maxsize=64)
def _host_name(host: str) -> str:
    """Without the port, and in lower case."""
    try:
        return urlsplit(f"//{host}").hostname or host
    except ValueError:
        return host


def _check_key(call: Call, expected: bytes) -> None:
    scheme, _, key = (call.header(b"authorization") or "").partition(" ")
    if scheme.lower() != "bearer":
        raise HTTPException(401, "this service needs a key: send the header 'Authorization: Bearer KEY'")
    if not hmac.compare_digest(_digest(key.strip()), expected):
        raise HTTPException(401, "the key in 'Authorization: Bearer KEY' is not this service's")


def _digest(key: str) -> bytes:
    """Digests have one length, so the time of a comparison does not even tell the key's."""
    return hashlib.sha256(key.encode()).digest()
