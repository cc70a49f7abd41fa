"""The pace at which a compare-and-set that lost its race is tried again."""

import asyncio
import random

from blindbeam.errors import Unavailable

_TRIES = 24
_PAUSE_S = 0.001


async def back_off(attempt: int, contended: str) -> int:
    """Wait before an attempt, and return the next one's number. The first lost race is run again at once."""
    if attempt == _TRIES:
        raise Unavailable(f"too many requests are changing {contended} at once; retry shortly")
    if attempt > 1:
        await asyncio.sleep(random.uniform(0, _PAUSE_S * attempt))
    return attempt + 1
