"""POST /slot as a caller sees it. `Caller` checks every answer against the contract."""

import io
from collections import Counter

import numpy as np
import pytest

from blindbeam.mac.nr.mcs import MCS_TABLES
from blindbeam.store import MemoryStore
from tests.service.api.caller import Caller, grants_of
from tests.service.api.radio import NPY, Paths, draw_paths, from_parts, ok, post_npy, refusal, sound_users


def fail(grant, allocation):
    return False


def one_path(sine):
    return Paths(np.array([3e-7]), np.array([sine]), np.array([32**-0.5]))


@pytest.fixture
def caller(http):
    sound_users(http, 6)
    return Caller(http)


def test_a_cell_without_users_or_without_data_is_idle(http):
    assert ok(http.post("/slot", json={"slot": 0}))["allocations"] == []
    sound_users(http, 2)
    for slot, buffers in enumerate([{}, {"u0": 0}], 1):
        assert ok(http.post("/slot", json={"slot": slot, "buffers": buffers}))["allocations"] == []


@pytest.mark.parametrize("table", ["qam256", "qam64"])
def test_full_buffers_fill_the_band_and_share_it_fairly(caller, table):
    bits = Counter()
    for answer in caller.run(300, mcs_table=table)[100:]:
        assert sum(allocation["num_rbs"] for allocation in answer["allocations"]) == 51
        bits.update({user: grant["tb_bits"] for user, grant in grants_of(answer).items()})
    assert len(bits) == 6
    assert min(bits.values()) > 0.5 * max(bits.values())


@pytest.mark.parametrize(("users", "max_users"), [(32, None), (320, None), (30, 1)])
def test_every_first_packet_is_served_within_four_slots(http, users, max_users):
    ok(http.put("/cells/default", json={"nr": {"dmrs_ports": 24, "max_grants": None}}))
    sound_users(http, users, pilots=16)
    answers = Caller(http, max_users=max_users).run(4)
    assert len({user for answer in answers for user in grants_of(answer)}) == users


def test_a_newcomer_is_served_within_four_slots_however_weak(http, caller):
    caller.run(60)
    ok(post_npy(http, 1e-3 * draw_paths(50).sounding(), user_id="new"))
    assert any("new" in grants_of(answer) for answer in caller.run(4))


@pytest.mark.parametrize("max_users", [None, 1])
def test_first_packets_use_every_grant_that_the_pdcch_holds(http, max_users):
    sound_users(http, 32, pilots=16)
    caller, waiting = Caller(http, max_users=max_users), {f"u{user}": 100 for user in range(32)}
    for _ in range(4):
        for user in grants_of(caller.step(buffers=waiting)):
            del waiting[user]
    assert waiting == {}


def test_small_packets_share_the_band_and_each_fits_one_block(caller):
    caller.run(40, max_users=1)
    buffers = {f"u{user}": 100 + 30 * user for user in range(6)}
    answer = caller.step(buffers=buffers, max_users=1)
    assert len(answer["allocations"]) == 6
    assert sum(allocation["num_rbs"] for allocation in answer["allocations"]) < 25
    for user, grant in grants_of(answer).items():
        assert 8 * buffers[user] <= grant["tb_bits"] < 16 * buffers[user]


def test_a_small_packet_leaves_the_rest_of_the_band_to_a_download(caller):
    caller.run(30, buffers={"u0": 10**9}, max_users=1)
    answer = caller.step(buffers={"u0": 10**9, "u1": 60}, max_users=1)
    widths = {
        allocation["grants"][0]["user_id"]: allocation["num_rbs"] for allocation in answer["allocations"]
    }
    assert widths["u1"] <= 3
    assert widths["u0"] + widths["u1"] == 51


def test_a_block_is_sent_four_times_and_then_given_up(caller):
    answers = [caller.step(fail, buffers={"u0": 500}), *caller.run(20, fail, buffers={})]
    grants = [grant for answer in answers for grant in grants_of(answer).values()]
    assert [grant["transmission"] for grant in grants] == [1, 2, 3, 4]


def test_a_retransmission_takes_less_of_the_band_than_the_block_did(caller):
    caller.run(60, buffers={"u0": 10**9})
    caller.step(fail, buffers={"u0": 10**9})
    (allocation,) = caller.step(buffers={})["allocations"]
    assert allocation["grants"][0]["transmission"] == 2
    assert allocation["num_rbs"] < 40


def test_sixteen_unacknowledged_blocks_stall_a_user_until_they_are_forgotten(caller):
    answers = caller.run(40, None, buffers={"u0": 10**9})
    processes = [grants_of(answer).get("u0", {}).get("harq") for answer in answers]
    assert processes == [*range(16), *[None] * 16, *range(8)]


def test_acks_that_match_nothing_are_counted_and_spoil_nothing(caller):
    caller.step(fail, buffers={"u0": 500})
    (good,) = caller.acks
    stray = [good | {"slot": 77}, good | {"user_id": "u1"}, good | {"user_id": "nobody"}]
    answer = caller.step(buffers={}, acks=[*stray, good, good | {"private": True}])
    assert answer["ignored_acks"] == 4
    assert grants_of(answer)["u0"]["transmission"] == 2


def test_a_slot_asked_again_has_the_same_plan_and_applies_nothing_twice(http, caller):
    caller.run(3, fail, buffers={"u0": 500})
    body = caller.body(buffers={"u0": 500})
    first = caller.step(None, buffers={"u0": 500})
    assert not first["replayed"]
    assert ok(http.post("/slot", json=body)) == first | {"replayed": True}
    caller.run(20, beam_sets="fresh")
    again = ok(http.post("/slot", json=body | {"buffers": {"u3": 9}, "beams_after": -1}))
    assert (again["allocations"], again["ignored_acks"]) == (first["allocations"], first["ignored_acks"])
    assert {str(allocation["beams"]) for allocation in first["allocations"]} <= again["beams"].keys()


@pytest.mark.parametrize(
    ("fields", "status", "cause"),
    [
        ({"buffers": {"u0": 5, "ghost": 1}}, 404, "ghost"),
        ({"buffers": {"u0": -1}}, 422, "buffers.u0 must be at least 0"),
        ({"buffers": {"u0": 1.5}}, 422, "buffers.u0"),
        ({"buffers": {"u0": True}}, 422, "buffers.u0"),
        ({"buffers": [1, 2]}, 422, "buffers"),
        ({"bufers": {}}, 422, "did you mean 'buffers'"),
        ({"layers": 3}, 422, "layers"),
        ({"beams_after": -2}, 422, "beams_after"),
        ({"rb_group_size": 4}, 422, "rb_group_size"),
        ({"acks": [{"slot": 0, "user": "u0"}]}, 422, "acks[0].user"),
        ({"acks": [{"user_id": "u0", "private": True}]}, 422, "acks[0].slot"),
        ({"cell_id": "nowhere"}, 404, "nowhere"),
    ],
)
def test_a_wrong_call_is_named_and_nothing_of_it_is_applied(http, caller, fields, status, cause):
    caller.step(fail, buffers={"u0": 500})
    assert cause in refusal(http.post("/slot", json=caller.body(**fields)), status)
    answer = caller.step(buffers={})
    assert (answer["ignored_acks"], grants_of(answer)["u0"]["transmission"]) == (0, 2)


def test_what_matlab_and_numpy_write_is_understood(http):
    ok(post_npy(http, draw_paths(0).sounding(), user_id="7"))
    ok(http.post("/slot", json={"slot": 0, "buffers": {"7": 1e2}, "acks": []}))
    body = {"slot": 1.0, "buffers": {"7": 0}, "acks": {"slot": 0.0, "user_id": 7, "private": 0, "common": []}}
    assert grants_of(ok(http.post("/slot", json=body)))["7"]["transmission"] == 2


def test_weights_are_sent_once_and_the_pool_stays_small(caller):
    answers = caller.run(100, beam_sets="fresh")
    sent = [name for answer in answers for name in answer["beams"]]
    assert len(sent) == len(set(sent)) >= 100
    assert len(answers[-1]["keep_beams"]) < 70


def test_a_deleted_user_gets_nothing_more_and_comes_back_as_a_newcomer(http, caller):
    caller.run(30, fail)
    http.delete("/users/u1")
    ok(post_npy(http, draw_paths(60).sounding(), user_id="other"))
    # After so many NACKs, a user may have to wait for its probe.
    served = {user for answer in caller.run(120) for user in grants_of(answer)}
    assert served == {"u0", "u2", "u3", "u4", "u5", "other"}
    ok(post_npy(http, draw_paths(61).sounding(), user_id="u1"))
    assert grants_of(caller.step(buffers={"u1": 50}))["u1"]["transmission"] == 1


def test_a_stale_user_is_skipped_until_it_sounds_again(start_app):
    now = [0.0]
    http = start_app(store=MemoryStore(clock=lambda: now[0]))
    ok(http.put("/cells/default", json={"max_age_s": 1}))
    sound_users(http, 2)
    caller = Caller(http)
    caller.run(5, fail)
    now[0] = 2.0
    assert not any(answer["allocations"] for answer in caller.run(5))
    sound_users(http, 1)
    assert {user for answer in caller.run(5) for user in grants_of(answer)} == {"u0"}


def test_beams_follow_a_user_who_has_moved(http):
    caller = Caller(http)
    for sine in (-0.5, 0.4):
        ok(post_npy(http, one_path(sine).sounding(), user_id="a"))
        ok(post_npy(http, one_path(0.9).sounding(), user_id="b"))
        for answer in caller.run(80)[-30:]:
            for allocation in answer["allocations"]:
                if "a" in (grant["user_id"] for grant in allocation["grants"]):
                    beam = caller.beam(allocation, "a")[0]
                    assert abs(one_path(sine).downlink(25) @ beam) > 0.9 * np.linalg.norm(beam)


def test_a_change_of_policy_or_of_the_band_holds_from_its_first_slot(http, caller):
    assert any(
        len(allocation["grants"]) > 1 for answer in caller.run(30) for allocation in answer["allocations"]
    )
    caller.step(buffers={})  # so that nobody has been passed over, and is owed a block of its own
    assert [len(allocation["grants"]) for allocation in caller.step(max_users=1)["allocations"]] == [1]
    before = caller.newest
    ok(http.put("/cells/default", json={"resource_blocks": 10}))
    caller.resource_blocks = 10
    assert min(allocation["beams"] for allocation in caller.step(max_users=1)["allocations"]) > before


def test_a_lower_snr_lowers_the_rate_at_once(caller):
    rates = [
        grants_of(caller.step(None, buffers={"u0": 10**9}, snr_db=snr))["u0"]["mcs"] for snr in (15, 13, 0)
    ]
    assert rates[0] > rates[1] > rates[2]


@pytest.mark.parametrize("target", [0.1, 0.3])
def test_first_transmissions_fail_at_the_target_rate(http, target):
    sound_users(http, 3)
    rng, thresholds_db = np.random.default_rng(0), MCS_TABLES["qam256"].thresholds_db
    outcomes = []

    def decoded(grant, allocation):
        if grant["transmission"] > 1:
            return True
        outcomes.append(bool(rng.normal(6, 3) > thresholds_db[grant["mcs"]]))
        return outcomes[-1]

    Caller(http, target_bler=target).run(700, decoded)
    assert 1 - np.mean(outcomes[300:]) == pytest.approx(target, rel=0.25)


def test_a_user_who_decodes_nothing_takes_little_and_comes_back(caller):
    answers = caller.run(400, lambda grant, allocation: grant["user_id"] != "u0")
    blocks = sum(
        allocation["num_rbs"]
        for answer in answers[200:]
        for allocation in answer["allocations"]
        if "u0" in (grant["user_id"] for grant in allocation["grants"])
    )
    assert 0 < blocks < 200 * 51 / 6
    assert max(grants_of(answer).get("u0", {"mcs": 0})["mcs"] for answer in caller.run(200)) > 5


@pytest.mark.parametrize("ecm", ["diagonal", "none"])
def test_a_user_without_a_direction_holds_nobody_up(http, ecm):
    sound_users(http, 3, reciprocity=1)
    ok(post_npy(http, draw_paths(9).sounding(), user_id="lost", reciprocity=0))
    for answer in Caller(http, ecm=ecm).run(80):
        assert "lost" not in grants_of(answer)
        assert sum(allocation["num_rbs"] for allocation in answer["allocations"]) == 51


def test_users_at_the_edge_of_reach_leave_the_band_to_the_others(http):
    sound_users(http, 2)
    for user, gain_db in enumerate(range(-27, -39, -2), 10):
        ok(post_npy(http, draw_paths(user).sounding(), user_id=user, gain_db=gain_db))
    answers = Caller(http, beam_sets="fresh").run(100, lambda grant, _: grant["user_id"].startswith("u"))
    assert np.mean([sum(one["num_rbs"] for one in answer["allocations"]) for answer in answers]) > 45


@pytest.mark.parametrize("method", ["sdma", "fp-hfpi", "wmmse", "rzf", "mrt"])
def test_every_method_serves(caller, method):
    assert len({user for answer in caller.run(6, method=method) for user in grants_of(answer)}) == 6


@pytest.mark.parametrize("snr_db", [-300, -30, 300])
def test_any_snr_gives_a_plan(caller, snr_db):
    assert {user for answer in caller.run(6, snr_db=snr_db) for user in grants_of(answer)}


def test_the_common_stream_carries_what_the_private_blocks_leave(http):
    ok(http.put("/cells/default", json={"antennas": 4, "reciprocity": 0.97}))
    sound_users(http, 4, antennas=4, scale=4)
    caller = Caller(http, snr_db=40, method="rsma")
    commons = [a["common"] for answer in caller.run(100) for a in answer["allocations"]]
    assert any(commons)
    assert all(sum(common["shares"].values()) == common["tb_bits"] for common in commons if common)
    for size in (10, 1000, 3000):
        for allocation in caller.step(buffers={f"u{user}": size for user in range(4)})["allocations"]:
            new = {g["user_id"]: g["tb_bits"] * (g["transmission"] == 1) for g in allocation["grants"]}
            for user, share in (allocation["common"] or {"shares": {}})["shares"].items():
                assert new[user] + share <= 8 * size


@pytest.mark.parametrize("reciprocity", [None, 1])
def test_a_panel_gives_each_user_the_layers_that_it_can_take(http, reciprocity):
    ok(
        http.put(
            "/cells/default", json={"array": {"columns": 8, "polarizations": 2}, "reciprocity": reciprocity}
        )
    )
    for user, ports in enumerate((1, 2, 4)):
        mix = np.eye(4, 2)[:ports] + 0.1
        samples = np.einsum("pq,fn->fpqn", mix, one_path(0.6 * (user - 1)).sounding(64, 8)).reshape(
            64, ports, 16
        )
        ok(post_npy(http, samples, user_id=f"u{ports}", axes="pilot,port,antenna"))
    caller = Caller(http)
    layers = {
        (user, grant["layers"]) for answer in caller.run(20) for user, grant in grants_of(answer).items()
    }
    assert layers == {("u1", 1), ("u2", 2), ("u4", 2)}
    assert {
        grant["layers"] for answer in caller.run(5, layers=1) for grant in grants_of(answer).values()
    } == {1}


def test_a_set_can_be_fetched_in_three_forms(http, caller):
    set_id = caller.step()["allocations"][0]["beams"]
    users, weights = caller.sets[set_id]
    plain = ok(http.get(f"/beams/{set_id}"))
    assert (plain["id"], plain["users"]) == (set_id, users)
    assert np.array_equal(from_parts(plain["private"]), weights[1:])
    binary = http.get(f"/beams/{set_id}", headers={"Accept": NPY})
    assert np.load(io.BytesIO(binary.content)) == pytest.approx(weights, abs=1e-7)
    fixed = http.get(f"/beams/{set_id}", params={"format": "q15"})
    pairs = np.frombuffer(fixed.content, "<i2").reshape(*weights.shape, 2)
    assert pairs @ [1, 1j] / 32768 == pytest.approx(weights, abs=2**-15)
    assert fixed.headers["x-users"] == binary.headers["x-users"] == ",".join(users)
    assert "keep_beams" in refusal(http.get("/beams/999"), 404)
    assert "whole number" in refusal(http.get("/beams/latest"), 422)


def test_ids_grow_on_after_a_reset_and_after_a_new_geometry(http, caller):
    caller.run(5, None)
    before = caller.newest
    assert http.delete("/schedule").status_code == 204
    refusal(http.get(f"/beams/{before}"), 404)
    caller.slot = 0
    assert min(caller.step(None)["keep_beams"]) > before
    before = caller.newest
    ok(http.put("/cells/default?drop_users=true", json={"antennas": 8}))
    sound_users(http, 2, antennas=8)
    assert min(caller.step()["keep_beams"]) > before
