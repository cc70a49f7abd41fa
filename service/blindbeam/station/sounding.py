"""Uplink soundings: bytes, to arrays, to paths, to the store."""

from collections.abc import Sequence

from blindbeam import inputs
from blindbeam.errors import Conflict
from blindbeam.station import costs
from blindbeam.station.core import Station
from blindbeam.station.reading import Sounded, SoundingOptions, extract, read
from blindbeam.station.stopwatch import Stopwatch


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

    readings = await workers.run(
        lambda: read(upload, cell, users, options), costs.screening_s(upload.array.size)
    )
    watch.lap("decode")

    cost_s = len(readings) * costs.sounding_s(cell, len(readings[0][1].samples))
    workers.check(cost_s, "send fewer soundings or pilots at once, or lower the cell's max_paths")
    results = await workers.map(lambda item: extract(*item, cell, options), readings, cost_s)
    watch.lap("extract")

    found = {result.user_id: result.estimate for result in results if len(result.estimate)}
    if found and not await station.store.put_estimates(cell_id, generation, found):
        raise Conflict(
            f"cell '{cell_id}' was changed during this sounding, so nothing was stored; send it again"
        )
    watch.lap("store")
    return results
