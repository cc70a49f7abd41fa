"""What a closed loop is run with: the settings that a comparison shares, and the schemes that it compares."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from blindbeam_client.slot.receiver import GAP_DB, RECEIVERS
from blindbeam_client.slot.traffic import Traffic
from blindbeam_client.slot.transport_blocks import MCS_TABLES

_READERS: dict[str, Callable[[str], Any]] = {
    "layers": int,
    "max_users": int,
    "levelling": float,
    "target_bler": float,
    "mcs_table": str,
    "beam_sets": str,
    "receiver": str,
}


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """The users' `receiver`, and fields of `POST /slot`. None leaves one to the service."""

    method: str = "rsma"
    ecm: str = "structured"
    layers: int = 2
    max_users: int | None = None
    levelling: float | None = None
    target_bler: float = 0.1
    mcs_table: str = "qam256"
    beam_sets: str = "prepared"
    receiver: str = "mmse"

    def __post_init__(self) -> None:
        for name, known in (("mcs_table", MCS_TABLES), ("receiver", RECEIVERS)):
            if getattr(self, name) not in known:
                raise ValueError(f"{name} must be {' or '.join(known)}, not {getattr(self, name)!r}")

    def varied(self, text: str) -> Self:
        """This scheme with the changes in `METHOD[:ECM][:NAME=VALUE]...`."""
        method, *parts = text.lower().split(":")
        changes: dict[str, Any] = {"method": method}
        for part in parts:
            name, equals, value = part.partition("=")
            try:
                changes |= {name: _READERS[name](value)} if equals else {"ecm": part}
            except (KeyError, ValueError):
                raise ValueError(
                    f"{text!r} is not METHOD[:ECM][:NAME=VALUE], such as rsma:beam_sets=fresh; "
                    f"the names are {', '.join(_READERS)}"
                ) from None
        return dataclasses.replace(self, **changes)

    def request_fields(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "receiver"}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What all schemes of a comparison share.

    Attributes:
        snr_db: Of every user or, with `own_gains`, of one at its file's median path gain.
        ul_snr_db: Of every user's soundings, whatever its path gain, as under uplink power control.
        slots: How many are measured, after `warm_up` others.
        srs_period: Slots between one user's soundings.
        ack_delay: A block of slot n is acknowledged in the request for slot n plus this.
        gap_db: How much more SINR the codes need than the best possible ones.
    """

    snr_db: float = 25.0
    ul_snr_db: float = 10.0
    own_gains: bool = False
    traffic: Traffic = dataclasses.field(default_factory=Traffic)
    slots: int = 1500
    warm_up: int = 500
    slot_s: float = 0.5e-3
    srs_period: int = 80
    ack_delay: int = 4
    gap_db: float = GAP_DB

    def __post_init__(self) -> None:
        if not (abs(self.snr_db) <= 100 and self.ul_snr_db >= -100):
            raise ValueError("--snr-db must be within 100 dB of 0, and --ul-snr-db from -100 to inf")
        if not (0 < self.slot_s < math.inf and 0 <= self.gap_db <= 100):
            raise ValueError("--slot-ms must be positive and finite, and --gap-db from 0 to 100")
