"""Reading a request's samples: from a decoded body to each user's paths and warnings. Nothing is stored."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from blindbeam import inputs
from blindbeam.errors import Invalid
from blindbeam.phy import Cell, PathEstimate, Sounding, extract_paths


class SoundingOptions(NamedTuple):
    """How to read the samples of a request."""

    noise_variance: float | None = None
    reciprocity: float | None = None
    pilot_spacing_hz: float | None = None
    first_pilot_hz: float | None = None
    gain_db: float = 0.0
    max_delay_s: float | None = None
    receive_antennas: int | None = None
    arrangement: inputs.Arrangement = inputs.Arrangement()


class Sounded(NamedTuple):
    """What one sounding showed. It was stored if it has a path and was not superseded."""

    user_id: str
    estimate: PathEstimate
    warnings: list[str]
    superseded: bool = False


def read(
    upload: inputs.Upload, cell: Cell, users: str | Sequence[str], options: SoundingOptions
) -> list[tuple[str, inputs.Reading]]:
    """Each user's screened samples."""
    if isinstance(users, str):
        return [(users, upload.sounding(cell, options.arrangement))]
    return list(zip(users, upload.soundings(cell, users, options.arrangement), strict=True))


def extract(user_id: str, reading: inputs.Reading, cell: Cell, options: SoundingOptions) -> Sounded:
    """One user's paths, with all that is worth a warning."""
    try:
        if options.max_delay_s is not None:
            cell = dataclasses.replace(cell, max_delay_s=options.max_delay_s)
        sounding = Sounding(
            reading.samples,
            pilot_spacing_hz=options.pilot_spacing_hz or reading.pilot_spacing_hz,
            first_pilot_hz=options.first_pilot_hz,
            noise_variance=options.noise_variance,
            reciprocity=options.reciprocity,
            gain_db=options.gain_db,
            receive_antennas=options.receive_antennas,
        )
        estimate = extract_paths(sounding, cell)
    except ValueError as error:
        raise Invalid(f"the sounding of user '{user_id}': {error}") from None
    estimate, doubts = inputs.diagnose(sounding, cell, estimate, reading.places, reading.guessed_ports)
    return Sounded(user_id, estimate, [*reading.warnings, *doubts])
