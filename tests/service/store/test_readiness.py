"""Through Redis's faults, healthy cells go on and /readyz tells the truth."""

import asyncio
import contextlib
import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from redis.crc import key_slot

from blindbeam.errors import Unavailable
from blindbeam.phy.cell import Cell
from blindbeam.store.scripts import REGISTRY_KEY, cell_keys
from deploy import processes
from tests.servers import wait_until
from tests.service.api.radio import ok, sound_users
from tests.service.store.conftest import admin, cluster_of, cluster_url
from tests.service.store.estimates import holds, sound

CELLS = [f"cell{index}" for index in range(9)]
SLOTS = itertools.count()


def node_of(key):
    return key_slot(key.encode()) * 3 // 16384


def fill(http):
    for cell_id in CELLS:
        ok(http.put(f"/cells/{cell_id}", json={}))
        sound_users(http, 1, cell_id=cell_id)


def plan(http, cell_id):
    return http.post("/slot", json={"cell_id": cell_id, "slot": next(SLOTS)})


def served(http):
    statuses = {cell_id: plan(http, cell_id).status_code for cell_id in CELLS}
    assert set(statuses.values()) <= {200, 503}
    return {cell_id for cell_id, status in statuses.items() if status == 200}


@pytest.mark.parametrize("key", [REGISTRY_KEY, cell_keys("default")[0]])
def test_a_cluster_is_ready_while_any_node_serves(start_app, tmp_path, key):
    with cluster_of(tmp_path, "--cluster-node-timeout", "2000") as nodes:
        settings = {"store_url": cluster_url(nodes), "store_timeout_s": 3}
        fill(early := start_app(**settings))
        lost = nodes.pop(node_of(key))
        healthy = {cell_id for cell_id in CELLS if node_of(cell_keys(cell_id)[0]) != node_of(key)}
        with lost.frozen():
            start = time.monotonic()
            ok(early.get("/readyz"))
            assert time.monotonic() - start < 3
        lost.kill()
        for node in nodes:
            with admin(node) as connection:
                wait_until(lambda: int(connection.execute_command("CLUSTER INFO")["cluster_slots_fail"]))
        late = start_app(**settings, wait=False)
        wait_until(lambda: late.get("/readyz").is_success)
        for http in (early, late):
            ok(http.get("/readyz"))
            assert served(http) == healthy
        for node in nodes:
            node.kill()
        assert early.get("/readyz").status_code == 503


@contextlib.contextmanager
def demoted(server):
    with admin(server) as connection:
        connection.replicaof("127.0.0.1", processes.free_port())
        try:
            yield
        finally:
            connection.replicaof("NO", "ONE")


def test_a_demoted_primary_is_not_ready(start_app, server):
    fill(http := start_app(store_url=server.url, store_timeout_s=30))
    with demoted(server):
        for answer in (plan(http, CELLS[0]), http.get("/readyz")):
            assert answer.status_code == 503
            assert "read-only replica" in answer.json()["detail"]
    ok(http.get("/readyz"))
    assert served(http) == set(CELLS)


@pytest.mark.anyio
async def test_the_store_follows_its_address_to_the_new_primary(connect, server, tmp_path, monkeypatch):
    """As when a managed Redis fails over: the name moves, and the old primary keeps its connections."""
    store = connect(server.url)
    await asyncio.gather(*(store.put_cell(cell_id, Cell()) for cell_id in CELLS))
    with processes.redis(tmp_path) as promoted, demoted(server):
        await connect(promoted.wait_ready().url).put_cell("new", Cell())
        opening = asyncio.open_connection
        monkeypatch.setattr(asyncio, "open_connection", lambda host, port: opening(host, promoted.port))
        with pytest.raises(Unavailable):
            await store.ping()
        await asyncio.gather(*(sound(store, "new", f"ue{index}") for index in range(9)))
        assert holds(await store.read("new"), "ue8", 0)


def test_cells_go_on_when_a_clusters_primary_hands_over(start_app, tmp_path):
    with cluster_of(tmp_path, "--repl-diskless-sync-delay", "0", replicated=True) as nodes:
        fill(http := start_app(store_url=cluster_url(nodes), store_timeout_s=30))
        with admin(nodes[0]) as primary, admin(nodes[3]) as replica:
            own = replica.execute_command("CLUSTER MYID").decode()
            leader = primary.execute_command("CLUSTER MYID")
            for node in nodes[:3]:  # They vote only for a replica that they know as one.
                with admin(node) as voter:
                    wait_until(lambda: own in str(voter.execute_command("CLUSTER", "REPLICAS", leader)))
            replica.execute_command("CLUSTER FAILOVER")
            wait_until(lambda: primary.info("replication")["role"] == "slave")
        ok(http.get("/readyz"))
        assert served(http) == set(CELLS)


def test_a_cell_waits_for_its_hash_slot_to_migrate_and_the_others_go_on(start_app, tmp_path):
    moving, key = CELLS[0], cell_keys(CELLS[0])[0]
    slot, home = key_slot(key.encode()), node_of(key)
    with (
        cluster_of(tmp_path) as nodes,
        admin(nodes[home]) as source,
        admin(nodes[home - 1]) as target,
        ThreadPoolExecutor() as pool,
    ):
        patient, hasty = (start_app(store_url=cluster_url(nodes), store_timeout_s=s) for s in (30, 3))
        fill(patient)
        source_id, target_id = (node.execute_command("CLUSTER MYID") for node in (source, target))
        target.execute_command("CLUSTER SETSLOT", slot, "IMPORTING", source_id)
        source.execute_command("CLUSTER SETSLOT", slot, "MIGRATING", target_id)
        waiting = pool.submit(plan, patient, moving)
        for each in source.execute_command("CLUSTER GETKEYSINSLOT", slot, 100):
            source.migrate("127.0.0.1", nodes[home - 1].port, each, 0, 5000)
        assert served(hasty) == set(CELLS) - {moving}
        ok(hasty.get("/readyz"))
        refusal = plan(hasty, moving).json()["detail"]
        for node in (target, source):
            node.execute_command("CLUSTER SETSLOT", slot, "NODE", target_id)
        assert ok(waiting.result())["allocations"]
        assert "migrating" in refusal
        assert served(hasty) == set(CELLS)
