"""What a release stored in Redis opens whole: its cells, its estimates and its scheduler's state."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from redis import Redis

from blindbeam.mac.subband.plan import Beams, Plan
from blindbeam.store import records, rules
from blindbeam.store.scripts import cell_keys
from blindbeam_client.channels.files import load_channels
from blindbeam_client.channels.rays import load_rays
from deploy import processes
from tests.compatibility.samples import PANEL, RAYS, RESPONSES
from tests.deploy.support import require
from tests.service.api.caller import grants_of
from tests.service.api.radio import draw_paths, ok, post_npy
from tests.service.api.slots import acks_for, feedback, schedule, served

USERS = ["7", "ue1", "ue2"]


class Release:
    def __init__(self, name):
        self.folder = Path(__file__).parent / name
        self.reads = json.loads((self.folder / "answers.json").read_text())
        self.cells = {answer["cell_id"]: answer for answer in self.answers("/cells/")}

    def answers(self, path):
        return [read["answer"] for read in self.reads if read["path"].startswith(path)]


with_slots = pytest.mark.parametrize("release", ["second_release"], indirect=True)


@pytest.fixture(params=["first_release", "second_release"])
def release(request):
    return Release(request.param)


@pytest.fixture
def redis(tmp_path, release):
    require("redis-server")
    shutil.copy(release.folder / "dump.rdb", tmp_path)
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
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair, tolerance)
    else:
        assert now == then


def test_cells_and_kept_plans_are_the_same_and_estimates_give_the_same_channels(http, release):
    assert [cell["cell_id"] for cell in ok(http.get("/cells"))["cells"]] == sorted(release.cells)
    for read in release.reads:
        answer = ok(http.request(read["method"], read["path"], json=read["body"]))
        assert_holds(answer, read["answer"], 1e-4 if "rb=" in read["path"] else 0)


def test_every_record_is_written_again_byte_for_byte(redis, release):
    """So nothing is lost in reading one. The scheduler's state has a newer version, and tests of its own."""
    kinds = {b"plan": Plan, b"beams": Beams}
    with Redis("127.0.0.1", redis.port, protocol=2) as connection:
        for cell_id in release.cells.keys() - {"panel"}:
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
                if key != b"scheduler":
                    assert kinds[key.partition(b":")[0]].from_bytes(record).to_bytes() == record


def test_a_cell_that_is_put_back_keeps_its_users(http, release):
    for cell_id, released_answer in release.cells.items():
        for body in (ok(http.get(f"/cells/{cell_id}")), released_answer):
            assert ok(http.put(f"/cells/{cell_id}", json=body))["dropped_users"] == 0
        assert [user["user_id"] for user in ok(http.get(f"/users?cell_id={cell_id}"))["users"]] == USERS


def test_the_scheduler_goes_on_where_it_was(http, release):
    first, _, unacknowledged = release.answers("/schedule")[:3]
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


def sent(answers, later=0):
    """The transport blocks in these answers, each with the number that a later transmission would have."""
    return sorted(
        (user, grant["harq"], grant["mcs"], grant["tb_bits"], grant["transmission"] + later)
        for answer in answers
        for user, grant in grants_of(answer).items()
    )


@with_slots
def test_transport_blocks_that_were_in_flight_are_sent_again(http, release):
    """Those of slots 100 and 101 were refused before the dump was made, and the others are refused now."""
    *earlier, last = release.answers("/slot")
    acks = [
        {"slot": answer["slot"], "user_id": user, "private": False}
        for answer in (earlier[2], last)
        for user in grants_of(answer)
    ]
    named = {"cell_id": "panel", "snr_db": 25, "buffers": {}, "beams_after": max(last["keep_beams"])}
    answers = [
        ok(http.post("/slot", json=named | {"slot": 104 + n, "acks": acks * (n == 0)})) for n in range(12)
    ]
    assert not any(answer["ignored_acks"] for answer in answers)
    waiting = set(sent(earlier, 1)) - set(sent([last]))
    assert waiting > set(sent(earlier[2:], 1))
    assert sent(answers) == sorted([*waiting, *sent([last], 1)])


@with_slots
def test_pooled_estimates_take_further_soundings(http, redis):
    def pooled():
        with Redis("127.0.0.1", redis.port, protocol=2) as connection:
            return records.decode_estimate(connection.hget(cell_keys("panel")[1], "ue1"), "ue1").soundings

    assert pooled() == 3
    uplink = PANEL.pick(np.random.default_rng(0)).uplink()
    assert ok(post_npy(http, uplink[0], cell_id="panel", user_id="ue1", axes="pilot,port,antenna"))["stored"]
    assert pooled() == 4


@with_slots
@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_channel_files_open_whole(release, ending):
    for name, load, contents in (("rays", load_rays, RAYS), ("responses", load_channels, RESPONSES)):
        file = load(release.folder / f"{name}.{ending}")
        np.testing.assert_equal({field: getattr(file, field) for field in contents}, contents)
