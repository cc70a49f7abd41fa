import pytest

from deploy import processes
from tests.deploy.support import require


@pytest.fixture
def on_redis(start_app, tmp_path):
    """Clients of two replicas on one Redis."""
    require("redis-server")
    with processes.redis(tmp_path) as redis:
        url = redis.wait_ready().url
        yield [start_app(store_url=url, store_timeout_s=30) for _ in range(2)]


@pytest.fixture(params=["memory", "redis"])
def pair(request, start_app):
    """Two clients that share a store: of one process in memory, or of two replicas on Redis."""
    return request.getfixturevalue("on_redis") if request.param == "redis" else [start_app()] * 2
