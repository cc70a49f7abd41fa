"""The pace at which a compare-and-set that lost its race is tried again."""

import asyncio
import random

TRIES = 24

_PAUSE_S = 0.001


async def back_off(attempt: int) -> None:
    """The first race that is lost is run again at once; after that the pauses grow."""
    if attempt > 1:
        await asyncio.sleep(random.uniform(0, _PAUSE_S * attempt))
