"""The use cases of the base station: sound, precode, schedule. No HTTP here."""

from blindbeam.station.core import Station
from blindbeam.station.stopwatch import Stopwatch
from blindbeam.station.workers import Workers

__all__ = ["Station", "Stopwatch", "Workers"]
