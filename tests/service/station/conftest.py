import asyncio

import pytest

from blindbeam.store import MemoryStore


class Interrupted(MemoryStore):
    """Runs `rival` once, just before the next compare-and-set."""

    rival = None

    async def swap_state(self, *arguments):
        rival, self.rival = self.rival, None
        if rival:
            await asyncio.to_thread(rival)
        return await super().swap_state(*arguments)


@pytest.fixture
def store():
    return Interrupted()


@pytest.fixture(params=["memory", "redis"])
def pair(request, start_app):
    """Two clients that share a store: of one process in memory, or of two replicas on Redis."""
    return request.getfixturevalue("on_redis") if request.param == "redis" else [start_app()] * 2
