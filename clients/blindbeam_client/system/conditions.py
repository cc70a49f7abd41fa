"""What may befall one user in the course of a run."""

from dataclasses import dataclass


@dataclass(kw_only=True, slots=True)
class Conditions:
    """One of `ClosedLoop.conditions`. Change it between slots, and it holds from the next one on.

        loop.conditions[3].downlink_db = -20

    Attributes:
        place: The user of the population whose channels this one has. Another's means that it has moved.
        level_db: A gain in both bands. Soundings show it, and keep their SNR, as under power control.
        downlink_db: A further gain in the downlink alone, which no sounding shows.
        live_antennas: Its antennas after so many are dead in both bands. Their ports are still sounded.
        missed_grants: The probability that it misses a DCI.
        lost_acks: The probability that the scheduler hears nothing of a grant, not even `dtx`.
    """

    place: int
    live_antennas: int
    level_db: float = 0.0
    downlink_db: float = 0.0
    missed_grants: float = 0.0
    lost_acks: float = 0.0

    def mute(self) -> None:
        """From now on it decodes nothing and never acknowledges, but still sounds."""
        self.missed_grants = self.lost_acks = 1.0
