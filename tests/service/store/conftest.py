import contextlib

import pytest
from redis import Redis

from blindbeam.store import open_store
from deploy import processes
from tests.deploy.support import require
from tests.servers import wait_until


def admin(server):
    return Redis("127.0.0.1", server.port, protocol=2)


def cluster_url(nodes):
    return "redis+cluster://" + ",".join(f"127.0.0.1:{node.port}" for node in nodes)


def cluster_is_up(nodes):
    for node in nodes:
        with admin(node) as connection:
            if connection.execute_command("CLUSTER INFO")["cluster_state"] != "ok":
                return False
    return True


def flush(*servers):
    for server in servers:
        with admin(server) as connection:
            connection.flushall()


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="session")
def shared_redis(tmp_path_factory):
    require("redis-server")
    with processes.redis(tmp_path_factory.mktemp("redis")) as server:
        yield server.wait_ready()


@contextlib.contextmanager
def cluster_of(directory, *options, replicated=False):
    """Three primaries with a third of the slots each, and then a replica of each if `replicated`."""
    require("redis-server")
    buses = [str(processes.free_port()) for _ in range(6 if replicated else 3)]
    with contextlib.ExitStack() as stack:
        nodes = []
        for index, bus in enumerate(buses):
            own = ("--cluster-enabled", "yes", "--cluster-port", bus)
            nodes.append(stack.enter_context(processes.redis(directory / str(index), *own, *options)))
            with admin(nodes[-1].wait_ready()) as connection:
                connection.execute_command("CLUSTER SET-CONFIG-EPOCH", index + 1)
                if index < 3:
                    slots = range(index * 16384 // 3, (index + 1) * 16384 // 3)
                    connection.execute_command("CLUSTER ADDSLOTS", *slots)
                for other, other_bus in zip(nodes[:-1], buses, strict=False):
                    connection.execute_command("CLUSTER MEET", "127.0.0.1", other.port, other_bus)
        wait_until(lambda: cluster_is_up(nodes))
        for primary, replica in zip(nodes, nodes[3:], strict=False):
            with admin(primary) as leader, admin(replica) as follower:
                follower.execute_command("CLUSTER REPLICATE", leader.execute_command("CLUSTER MYID"))
                wait_until(lambda: follower.info("replication").get("master_link_status") == "up")
        yield nodes


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory):
    with cluster_of(tmp_path_factory.mktemp("cluster")) as nodes:
        yield nodes


@pytest.fixture
def server(shared_redis):
    flush(shared_redis)
    return shared_redis


@pytest.fixture
def cluster(shared_cluster):
    flush(*shared_cluster)
    return shared_cluster


@pytest.fixture
async def connect():
    """Opens stores, with a timeout that a busy machine does not reach, and closes them afterwards."""
    stores = []

    def opened(url, timeout_s=30):
        stores.append(open_store(url, timeout_s))
        return stores[-1]

    yield opened
    for store in stores:
        await store.close()


@pytest.fixture(params=["memory", "redis", "cluster"])
def url(request):
    if request.param == "redis":
        return request.getfixturevalue("server").url
    return cluster_url(request.getfixturevalue("cluster")) if request.param == "cluster" else "memory://"
