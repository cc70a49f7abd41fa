"""What a release stored in Redis opens whole: its cells, its estimates and its scheduler's state."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from redis import Redis

from blindbeam.mac.ledger import Ledger
from blindbeam.mac.plan import Beams, Plan
from blindbeam.store import records, rules
from blindbeam.store.scripts import cell_keys
from deploy import processes
from tests.deploy.support import require
from tests.service.api.radio import draw_paths, ok, post_npy
from tests.service.api.slots import acks_for, feedback, schedule, served

FOLDER = Path(__file__).parent / "first_release"
READS = json.loads((FOLDER / "answers.json").read_text())
CELLS = {read["answer"]["cell_id"]: read["answer"] for read in READS if read["path"].startswith("/cells/")}
PLANS = [read["answer"] for read in READS if read["path"] == "/schedule"]
USERS = ["7", "ue1", "ue2"]


@pytest.fixture
def redis(tmp_path):
    require("redis-server")
    shutil.copy(FOLDER / "dump.rdb", tmp_path)
    with processes.redis(tmp_path, "--appendonly", "no") as server:
        yield server.wait_ready()


@pytest.fixture
def http(start_app, redis):
    return start_app(store_url=redis.url, store_timeout_s=30)


def assert_holds(now, then, tolerance):
    """Every field of the old answer is in the new one."""
    if isinstance(then, dict) and "real" in then:
        now, then = (np.array([parts["real"], parts["imag"]]) for parts in (now, then))
        np.testing.assert_allclose(now, then, rtol=0, atol=tolerance * abs(then).max(initial=0))
    elif isinstance(then, dict):
        for name in then.keys() - {"predicted"}:
            assert_holds(now[name], then[name], tolerance)
    else:
        assert now == then


def test_cells_and_kept_plans_are_the_same_and_estimates_give_the_same_channels(http):
    assert [cell["cell_id"] for cell in ok(http.get("/cells"))["cells"]] == sorted(CELLS)
    for read in READS:
        answer = ok(http.request(read["method"], read["path"], json=read["body"]))
        assert_holds(answer, read["answer"], 1e-4 if "rb=" in read["path"] else 0)


def test_every_record_is_written_again_byte_for_byte(redis):
    """So nothing is lost in reading one, and a replica of that release can read what is written now."""
    kinds = {b"scheduler": Ledger, b"plan": Plan, b"beams": Beams}
    with Redis("127.0.0.1", redis.port, protocol=2) as connection:
        for cell_id in CELLS:
            head, estimates, _, state, *_ = cell_keys(cell_id)
            record, digest = connection.hmget(head, "record", "geometry")
            cell = records.decode_cell(record, cell_id)
            assert (records.encode_cell(cell), records.digest(rules.geometry(cell))) == (
                record,
                digest.decode(),
            )
            assert (connection.hlen(estimates), connection.hlen(state)) == (3, 7)
            for record in connection.hvals(estimates):
                assert records.encode_estimate(records.decode_estimate(record, "")) == record
            for key, record in connection.hgetall(state).items():
                assert kinds[key.partition(b":")[0]].from_bytes(record).to_bytes() == record


def test_a_cell_that_is_put_back_keeps_its_users(http):
    for cell_id, released_answer in CELLS.items():
        for body in (ok(http.get(f"/cells/{cell_id}")), released_answer):
            assert ok(http.put(f"/cells/{cell_id}", json=body))["dropped_users"] == 0
        assert [user["user_id"] for user in ok(http.get(f"/users?cell_id={cell_id}"))["users"]] == USERS


def test_the_scheduler_goes_on_where_it_was(http):
    first, _, unacknowledged = PLANS[:3]
    assert ok(feedback(http, first))["applied"] == 0
    assert ok(feedback(http, unacknowledged))["applied"] == len(acks_for(unacknowledged)) > 0
    continued = schedule(http, 3)
    assert served(continued)
    http.delete("/schedule")
    assert schedule(http, 3) != continued


def test_old_users_can_be_sounded_and_deleted_in_a_cell_that_gains_a_memory(http):
    assert ok(http.put("/cells/default", json={"memory": 4}))["dropped_users"] == 0
    untouched = ok(http.get("/precoder?rb=0&users=ue2"))
    assert ok(post_npy(http, draw_paths(0).sounding(), user_id="ue1"))["stored"]
    assert http.delete("/users/7").status_code == 204
    assert ok(http.get("/precoder?rb=0"))["users"] == ["ue1", "ue2"]
    assert ok(http.get("/precoder?rb=0&users=ue2")) == untouched
