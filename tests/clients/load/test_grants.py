"""The load test's calls of `POST /slot`, put to a real service."""

import json

import numpy as np
import pytest

from blindbeam_client import Client
from blindbeam_client.channels.model import Scenario
from blindbeam_client.load.grants import SlotCalls
from blindbeam_client.load.wire import Target


def test_every_grant_is_acknowledged_four_slots_later_and_no_beams_come_twice(transport, http):
    source = Scenario(users=8, antennas=16)
    cell = Client(transport=transport)
    cell.put_cell(**source.cell_fields())
    cell.sound_many(list("abcdefgh"), source.draw(np.random.default_rng(0)).uplink())
    calls = SlotCalls(Target("http://localhost"), {}, seed=0)
    acks, grants, sets = [], [], []
    for slot in range(150):
        body = json.loads(calls.ask().partition(b"\r\n\r\n")[2])
        reply = http.post("/slot", json=body)
        answer = reply.json()
        calls.hear(reply.content)
        assert (answer["slot"], answer["ignored_acks"]) == (slot, 0)
        grants.append(
            [(slot, grant["user_id"]) for each in answer["allocations"] for grant in each["grants"]]
        )
        assert [(ack["slot"], ack["user_id"]) for ack in body["acks"]] == (grants[-5] if slot >= 4 else [])
        acks += body["acks"]
        sets += answer["beams"]
    assert np.mean([not ack["private"] for ack in acks]) == pytest.approx(0.1, abs=0.04)
    assert 0 < len(sets) == len(set(sets))
