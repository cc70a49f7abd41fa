import collections
import io
import json
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pytest

from blindbeam_client.load.traffic import Traffic, Workload
from blindbeam_client.load.wire import Target


def traffic_of(**fields):
    traffic = Traffic(Workload(antennas=4, pilots=8, **fields), Target("http://127.0.0.1:1"))
    traffic.cell_ids = [f"c{index}" for index in range(traffic.workload.cells)]
    return traffic


def split(request):
    head, _, body = request.data.partition(b"\r\n\r\n")
    return dict(parse_qsl(urlsplit(head.split()[1].decode()).query)), body


def soundings(traffic, slots):
    """Slot, cell, user and samples of each sounding, decoded by NumPy and the json module."""
    for request in traffic.requests(slots):
        if request.route.startswith("POST"):
            fields, body = split(request)
            if fields:
                srs = np.load(io.BytesIO(body))
            else:
                fields = json.loads(body)
                srs = np.array(fields["srs"]["real"]) + 1j * np.array(fields["srs"]["imag"])
            users = fields.get("user_ids", fields.get("user_id"))
            users = users.split(",") if isinstance(users, str) else users
            for user, samples in zip(users, srs if "user_ids" in fields else [srs], strict=True):
                yield request.slot, fields["cell_id"], user, samples


@pytest.mark.parametrize("mode", ["block", "band"])
@pytest.mark.parametrize(("users", "period"), [(16, 20), (7, 3), (100, 1), (1, 5)])
def test_each_user_sounds_once_a_period_and_the_slots_share_the_work(mode, users, period):
    traffic = traffic_of(mode=mode, users=users, srs_period=period, cells=2)
    slots, per_slot = collections.defaultdict(list), collections.Counter()
    for slot, cell, user, _ in soundings(traffic, 3 * period):
        slots[cell, user].append(slot)
        per_slot[cell, slot] += 1
    assert len(slots) == 2 * users
    assert all(np.diff(each).tolist() == [period, period] for each in slots.values())
    assert max(per_slot.values()) == -(-users // period)
    assert len(list(traffic.requests(period))) == pytest.approx(period * traffic.requests_per_slot)


@pytest.mark.parametrize(("mode", "form"), [("block", "json"), ("band", "npy"), ("band", "json")])
def test_every_mode_and_format_carries_the_same_samples(mode, form):
    plain = soundings(traffic_of(users=5, srs_period=2), 4)
    other = soundings(traffic_of(users=5, srs_period=2, mode=mode, format=form), 4)
    for expected, got in zip(plain, other, strict=True):
        assert got[:3] == expected[:3]
        np.testing.assert_array_equal(got[3], expected[3])


def test_precoder_requests_go_round_the_blocks_and_the_users():
    queries = [
        split(request)[0] for request in traffic_of(users=5, scheduled=2, blocks=17, srs_period=0).requests(3)
    ]
    assert [int(query["rb"]) for query in queries] == list(range(51))
    assert [query["users"] for query in queries[::17]] == ["ue0,ue1", "ue2,ue3", "ue4,ue0"]


@pytest.mark.parametrize(
    ("fields", "flag"), [({"blocks": 52}, "--blocks"), ({"scheduled": 17}, "--scheduled")]
)
def test_an_impossible_workload_names_its_flag(fields, flag):
    with pytest.raises(ValueError, match=flag):
        traffic_of(**fields)
