import httpx
import pytest

from deploy.processes import topology
from tests.deploy.support import KEY, STORE_TIMEOUT_S, require
from tests.servers import wait_until


@pytest.fixture(scope="session")
def shared_topology(tmp_path_factory):
    require("redis-server", "nginx")
    with topology(tmp_path_factory.mktemp("testbed"), api_key=KEY, store_timeout_s=STORE_TIMEOUT_S) as bed:
        yield bed


@pytest.fixture
def web():
    """An httpx client with the key and no retries, so that it hides no failure."""
    with httpx.Client(headers={"Authorization": f"Bearer {KEY}"}, timeout=60, trust_env=False) as client:
        yield client


@pytest.fixture
def bed(shared_topology, web):
    """The whole testbed, with whatever an earlier test killed running again and known to nginx."""
    bed = shared_topology
    servers = (bed.redis, *bed.replicas)
    for server in servers:
        if not server.running:
            server.start(wait=False)
    for server in servers:
        server.wait_ready()

    def probes():
        texts = [web.get(f"{replica.url}/metrics").text for replica in bed.replicas]
        return [[line for line in text.splitlines() if 'route="/healthz"' in line] for text in texts]

    def reaches_both():
        web.get(f"{bed.nginx.url}/healthz")
        return all(now != then for now, then in zip(probes(), before, strict=True))

    before = probes()
    wait_until(reaches_both)
    return bed
