"""Reading a sounding only to show how it is read. Nothing is stored."""

from typing import NamedTuple

import numpy as np

from blindbeam import inputs
from blindbeam.phy import Cell
from blindbeam.station import costs
from blindbeam.station.core import Station
from blindbeam.station.reading import Sounded, SoundingOptions, extract, read
from blindbeam.view import directions


class Inspection(NamedTuple):
    """A sounding's paths and warnings, and its power by pilot, by antenna, and by delay and direction."""

    sounded: Sounded
    ports: int
    pilot_spacing_hz: float
    axes: list[directions.Axis]
    pilot_levels_db: directions.Levels
    antenna_levels_db: directions.Levels
    spectrum: directions.Spectrum


async def inspect(
    station: Station, cell_id: str, user_id: str, upload: inputs.Upload, options: SoundingOptions
) -> Inspection:
    """Read one user's sounding as `sounding.sound` would."""
    workers, cell = station.workers, (await station.store.get_cell(cell_id)).cell
    screening_s = costs.screening_s(cell, 1, upload.array.size)
    ((_, reading),) = await workers.run(lambda: read(upload, cell, user_id, options), screening_s)
    cost_s = costs.sounding_s(cell, len(reading.samples), reading.ports)
    workers.check(cost_s, "send fewer pilots, or lower the cell's max_paths")
    return await workers.run_aside(lambda: _inspect(user_id, reading, cell, options), cost_s)


def _inspect(user_id: str, reading: inputs.Reading, cell: Cell, options: SoundingOptions) -> Inspection:
    sounded = extract(user_id, reading, cell, options)
    spacing_hz = options.pilot_spacing_hz or reading.pilot_spacing_hz or cell.pilot_spacing_hz
    axes, samples = directions.axes_of(cell), reading.samples
    power = np.abs(samples.astype(np.complex128).reshape(len(samples), -1, cell.antennas)) ** 2
    return Inspection(
        sounded,
        reading.ports,
        spacing_hz,
        axes,
        directions.decibels(power.sum(axis=(1, 2))),
        directions.decibels(power.sum(axis=(0, 1))),
        directions.spectrum(samples, cell, axes[0], spacing_hz, sounded.estimate.delay_window_s),
    )
