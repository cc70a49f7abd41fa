"""Uplink soundings: bytes, to arrays, to paths, to the store."""

from collections.abc import Sequence
from typing import NamedTuple

from blindbeam import inputs
from blindbeam.errors import Conflict, Invalid
from blindbeam.phy import Cell, PathEstimate, Sounding, extract_paths
from blindbeam.station import costs
from blindbeam.station.core import Station
from blindbeam.station.stopwatch import Stopwatch


class SoundingOptions(NamedTuple):
    """How to read the samples of a request."""

    noise_variance: float | None = None
    reciprocity: float | None = None
    pilot_spacing_hz: float | None = None
    first_pilot_hz: float | None = None
    gain_db: float = 0.0
    axes: str | None = None
    port: int | None = None


class Sounded(NamedTuple):
    """What one sounding showed. It was stored if it has a path."""

    user_id: str
    estimate: PathEstimate
    warnings: list[str]


async def receive(
    station: Station, body: bytes, content_type: str | None, variable: str | None
) -> inputs.Upload:
    """Decode a body in any of the input formats."""
    return await station.workers.run(
        lambda: inputs.decode_upload(body, content_type, variable), costs.decoding_s(body)
    )


async def sound(
    station: Station,
    cell_id: str,
    users: str | Sequence[str],
    upload: inputs.Upload,
    options: SoundingOptions,
    watch: Stopwatch,
) -> list[Sounded]:
    """Extract and store the paths of one user, or of a batch. A batch is stored whole or not at all."""
    workers = station.workers
    cell, generation = await station.store.get_cell(cell_id)
    watch.lap("store")

    def read() -> list[tuple[str, inputs.Reading]]:
        if isinstance(users, str):
            return [(users, upload.sounding(cell, options.axes, options.port))]
        return list(zip(users, upload.soundings(cell, users, options.axes, options.port), strict=True))

    readings = await workers.run(read, costs.screening_s(upload.array.size))
    watch.lap("decode")

    cost_s = len(readings) * costs.sounding_s(cell, len(readings[0][1].samples))
    workers.check(cost_s, "send fewer soundings or pilots at once, or lower the cell's max_paths")
    results = await workers.map(lambda item: _extract(*item, cell, options), readings, cost_s)
    watch.lap("extract")

    found = {result.user_id: result.estimate for result in results if len(result.estimate)}
    if found and not await station.store.put_estimates(cell_id, generation, found):
        raise Conflict(
            f"cell '{cell_id}' was changed during this sounding, so nothing was stored; send it again"
        )
    watch.lap("store")
    return results


def _extract(user_id: str, reading: inputs.Reading, cell: Cell, options: SoundingOptions) -> Sounded:
    try:
        sounding = Sounding(
            reading.samples,
            pilot_spacing_hz=options.pilot_spacing_hz or reading.pilot_spacing_hz,
            first_pilot_hz=options.first_pilot_hz,
            noise_variance=options.noise_variance,
            reciprocity=options.reciprocity,
            gain_db=options.gain_db,
        )
        estimate = extract_paths(sounding, cell)
    except ValueError as error:
        raise Invalid(f"the sounding of user '{user_id}': {error}") from None
    return Sounded(user_id, estimate, [*reading.warnings, *inputs.path_warnings(estimate, cell)])
