"""Calls that change one record at once: they take turns, or try a lost compare-and-set again."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from blindbeam.errors import Unavailable

T = TypeVar("T")

_TRIES = 24
_PAUSE_S = 0.001


async def back_off(attempt: int, contended: str) -> int:
    """Wait before an attempt, and return the next one's number. The first lost race is run again at once."""
    if attempt == _TRIES:
        raise Unavailable(f"too many requests are changing {contended} at once; retry shortly")
    if attempt > 1:
        await asyncio.sleep(random.uniform(0, _PAUSE_S * attempt))
    return attempt + 1


class Turns:
    """Lets the calls of one process take each cell in the order in which they came."""

    def __init__(self) -> None:
        self._last: dict[str, asyncio.Future[None]] = {}

    async def take(self, cell_ids: Sequence[str], work: Callable[[], Awaitable[T]]) -> T:
        """Do some work once every earlier call for one of these cells has ended."""
        last, own = self._last, asyncio.get_running_loop().create_future()
        earlier = {last[cell_id] for cell_id in cell_ids if cell_id in last}
        last.update(dict.fromkeys(cell_ids, own))

        def end(_: object = None) -> None:
            own.set_result(None)
            for cell_id in cell_ids:
                if last.get(cell_id) is own:
                    del last[cell_id]

        try:
            if earlier:
                await asyncio.wait(earlier)
            return await work()
        finally:
            if running := [one for one in earlier if not one.done()]:  # It was cancelled while it waited.
                asyncio.gather(*running).add_done_callback(end)
            else:
                end()
