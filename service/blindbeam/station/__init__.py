"""The use cases of the base station: sound, precode, plan slots, refresh beams. No HTTP here."""

from blindbeam.station.core import Station
from blindbeam.station.stopwatch import Stopwatch

__all__ = ["Station", "Stopwatch"]
