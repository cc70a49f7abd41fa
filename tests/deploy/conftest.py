import dataclasses

import httpx
import pytest

from deploy.processes import nginx, topology
from tests.deploy.support import KEY, STORE_TIMEOUT_S, require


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
def bed(shared_topology, tmp_path):
    """The testbed, with whatever an earlier test killed running again, and a new nginx."""
    bed = shared_topology
    servers = (bed.redis, *bed.replicas)
    for server in servers:
        if not server.running:
            server.start(wait=False)
    for server in servers:
        server.wait_ready()
    with nginx(tmp_path / "front", bed.replicas) as front:
        yield dataclasses.replace(bed, nginx=front.wait_ready())
