import numpy as np
import pytest

from blindbeam.api.scheduling import ScheduleAnswer
from blindbeam.mac.nr.mcs import MCS_TABLES
from blindbeam.phy import METHODS
from blindbeam.station import precoding, scheduling
from blindbeam.store import MemoryStore
from tests.service.api.radio import draw_paths, from_parts, ok, post_npy, refusal, sound_users
from tests.service.api.slots import acks_for, feedback, granted, schedule, served


def check_plan(plan, antennas=32, table="qam256"):
    ScheduleAnswer.model_validate(plan)
    rates = {None: 0.0, **dict(enumerate(MCS_TABLES[table].rates[:-1]))}
    for group in plan["groups"]:
        common, private = from_parts(group["common"]), from_parts(group["private"]).reshape(-1, antennas)
        assert len(set(group["users"])) == len(private) == len(group["common_shares"])
        assert np.sum(np.abs(common) ** 2) + np.sum(np.abs(private) ** 2) <= 1
        assert [rates[mcs] for mcs in group["private_mcs"]] == group["private_rates"]
        assert rates[group["common_mcs"]] == group["common_rate"]
        assert [mcs is not None for mcs in group["private_mcs"]] == private.any(axis=1).tolist()
        assert common.any() == (group["common_mcs"] is not None)
        assert sum(group["common_shares"]) == pytest.approx(float(common.any()))
        assert np.all(np.add(group["common_shares"], group["private_rates"]) > 0)


@pytest.mark.parametrize("method", METHODS)
def test_a_plan_keeps_the_contract_with_every_method(http, method):
    sound_users(http, 6)
    plan = schedule(http, 7, method=method, ecm="diagonal", rb_group_size=20, max_users=4, mcs_table="qam64")
    check_plan(plan, table="qam64")
    assert [(group["first_rb"], group["num_rbs"]) for group in plan["groups"]] == [
        (0, 20),
        (20, 20),
        (40, 11),
    ]
    assert all(1 <= len(group["users"]) <= 4 for group in plan["groups"])


@pytest.mark.parametrize("snr_db", [-300, -20, 10, 40, 80, 300])
def test_two_antennas_with_many_users_give_a_sound_plan_at_any_snr(http, snr_db):
    ok(http.put("/cells/default", json={"antennas": 2}))
    sound_users(http, 9, antennas=2)
    for slot in range(3):
        plan = schedule(http, slot, snr_db=snr_db)
        check_plan(plan, antennas=2)
        assert bool(served(plan)) == (snr_db > 0)
        ok(feedback(http, plan))


def test_without_reciprocity_only_the_structured_estimate_has_anything_to_send_on(http):
    sound_users(http, 3, reciprocity=0)
    for slot, ecm in enumerate(["structured", "diagonal", "none"]):
        check_plan(plan := schedule(http, slot, ecm=ecm))
        assert bool(served(plan)) == (ecm == "structured")


def test_the_level_of_the_soundings_changes_no_rate(start_app):
    rates = []
    for level_db in (0, -180, 120):
        sound_users(http := start_app(), 5, scale=10 ** (level_db / 20))
        rates.append([group["private_mcs"] for group in schedule(http, 0, snr_db=25 - level_db)["groups"]])
    assert rates[0] == rates[1] == rates[2]


def test_only_fresh_users_with_data_are_served(start_app):
    now = [0.0]
    http = start_app(store=MemoryStore(lambda: now[0]))
    ok(http.put("/cells/default", json={"max_age_s": 1}))
    check_plan(empty := schedule(http, 0))
    assert (served(empty), len(empty["groups"])) == (set(), 3)
    sound_users(http, 4)
    assert served(schedule(http, 1, users=["u3", "u1"])) == {"u1", "u3"}
    assert served(schedule(http, 2, users="u2")) == {"u2"}
    assert served(schedule(http, 3, users=[])) == set()
    now[0] = 2.0
    sound_users(http, 2)
    assert set().union(*(served(schedule(http, slot)) for slot in range(10, 14))) == {"u0", "u1"}
    assert served(schedule(http, 5, users=["u1", "u2"])) == {"u1"}


def test_a_cell_with_more_users_than_are_weighed_at_once_serves_them_all(http):
    sound_users(http, 100, pilots=16)
    assert len(set().union(*(served(schedule(http, slot, rb_group_size=4)) for slot in range(6)))) == 100


def test_a_slot_keeps_its_plan_whatever_has_happened_since(http):
    sound_users(http, 4)
    plan = schedule(http, 5)
    ok(feedback(http, plan, lambda user: False))
    ok(post_npy(http, draw_paths(99).sounding(), user_id="u0"))
    http.delete("/users/u1")
    assert schedule(http, 6)["groups"] != plan["groups"]
    assert schedule(http, 5) == schedule(http, 5, snr_db=0, max_users=1) == plan


def test_slot_numbers_are_only_names(start_app):
    runs = []
    for slots in (range(45), [*range(40), *range(5)], range(2**53, 2**53 - 45 * 32, -32)):
        sound_users(http := start_app(), 3)
        for slot in slots:
            ok(feedback(http, plan := schedule(http, slot, rb_group_size=51), lambda user: user != "u0"))
        runs.append(plan["groups"])
    assert runs[0] == runs[1] == runs[2]


def test_acks_raise_the_rates_nacks_lower_them_and_silence_leaves_them(start_app):
    rates = {}
    for answer in (True, False, None):
        sound_users(http := start_app(), 1)
        first = schedule(http, 0, snr_db=15)
        for slot in range(8):
            plan = schedule(http, slot, snr_db=15)
            if answer is not None:
                ok(feedback(http, plan, lambda user, answer=answer: answer))
        rates[answer] = granted(plan)
    assert rates[False] < rates[None] == granted(first) < rates[True]


def test_feedback_sent_twice_counts_once_and_the_first_word_stands(start_app):
    once, twice = start_app(), start_app()
    for http in (once, twice):
        sound_users(http, 3)
        plan = schedule(http, 0)
    nacks = acks_for(plan, lambda user: False)
    ok(once.post("/feedback", json={"slot": 0, "acks": nacks}))
    tallies = [
        ok(twice.post("/feedback", json={"slot": 0, "acks": nacks + acks_for(plan)})) for _ in range(2)
    ]
    count = len(nacks)
    assert [(tally["applied"], tally["repeated"]) for tally in tallies] == [(count, count), (0, 2 * count)]
    assert schedule(once, 1) == schedule(twice, 1)


def test_late_feedback_counts_until_32_plans_have_followed(http):
    sound_users(http, 1)
    plans = [schedule(http, slot, rb_group_size=51) for slot in range(33)]
    assert "no plan for slot 0" in refusal(feedback(http, plans[0]), 404)
    assert ok(feedback(http, plans[1], lambda user: False))["applied"] == 1
    assert granted(schedule(http, 33, rb_group_size=51)) < granted(plans[-1])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"group": 3}, "groups 0 to 2, not 3"),
        ({"user_id": "x"}, "'x' was not served"),
        ({"ack": 1}, "unknown"),
    ],
)
def test_feedback_on_what_was_not_sent_is_refused_whole(http, change, words):
    sound_users(http, 2)
    acks = acks_for(plan := schedule(http, 0))
    assert words in refusal(http.post("/feedback", json={"slot": 0, "acks": [*acks, acks[0] | change]}), 422)
    assert ok(feedback(http, plan))["applied"] == len(acks)


def test_a_single_ack_may_come_as_matlab_writes_it(http):
    ok(post_npy(http, draw_paths(0).sounding(), user_id="17"))
    schedule(http, 0.0, users=17, max_users=[])
    ack = {"group": 0, "user_id": 17, "common": [], "private": 1}
    assert ok(http.post("/feedback", json={"slot": 0, "acks": ack}))["applied"] == 1


def test_a_user_who_decodes_nothing_costs_little_is_tried_again_and_recovers(http):
    sound_users(http, 4)

    def run(slots, deaf):
        plans = []
        for slot in slots:
            plans.append(schedule(http, slot))
            ok(feedback(http, plans[-1], lambda user: user != deaf))
        return plans

    plans = run(range(230), "u0")
    assert sum("u0" in served(plan) for plan in plans) <= 37
    plans = plans[130:]
    assert 1 <= sum("u0" in served(plan) for plan in plans) <= 4
    deaf, other = (np.mean([granted(plan, user) for plan in plans]) for user in ("u0", "u1"))
    assert deaf < 0.01 * other
    assert np.mean([granted(plan, "u0") for plan in run(range(230, 330), None)[-20:]]) > 1


def test_a_deleted_user_is_not_served_and_comes_back_as_a_newcomer(http):
    sound_users(http, 1)
    plans = [schedule(http, 0)]
    ok(feedback(http, plans[0], lambda user: False))
    plans.append(schedule(http, 1))
    http.delete("/users/u0")
    assert served(schedule(http, 2)) == set()
    ok(feedback(http, plans[1], lambda user: False))
    sound_users(http, 1)
    assert granted(schedule(http, 3)) == granted(plans[0]) > granted(plans[1])


def test_a_new_band_keeps_the_state_and_a_new_geometry_drops_it(http):
    sound_users(http, 2)
    plan = schedule(http, 0)
    ok(http.put("/cells/default", json={"resource_blocks": 10}))
    assert [group["num_rbs"] for group in schedule(http, 1)["groups"]] == [10]
    assert schedule(http, 0) == plan
    assert ok(feedback(http, plan))["applied"]
    ok(http.put("/cells/default?drop_users=true", json={"antennas": 8}))
    refusal(feedback(http, plan), 404)
    assert served(schedule(http, 0)) == set()


def test_a_reset_forgets_the_loops_and_plans_but_not_the_users(http):
    sound_users(http, 3)
    ok(feedback(http, plan := schedule(http, 0), lambda user: False))
    assert http.delete("/schedule").status_code == 204
    refusal(feedback(http, plan), 404)
    assert schedule(http, 1)["groups"] == plan["groups"]
    refusal(http.delete("/schedule?cell_id=nowhere"), 404)


@pytest.mark.parametrize(
    ("fields", "status", "words"),
    [
        ({"slot": -1}, 422, "slot"),
        ({"slot": None}, 422, "slot"),
        ({"target_bler": 10}, 422, "target_bler"),
        ({"max_users": 0}, 422, "max_users"),
        ({"mcs_table": "qam1024"}, 422, "qam256"),
        ({"snr": 3}, 422, "snr_db"),
        ({"users": ["u0", "u9"]}, 404, "u9"),
        ({"cell_id": "nowhere"}, 404, "nowhere"),
    ],
)
def test_a_bad_request_names_its_cause_and_plans_nothing(http, fields, status, words):
    sound_users(http, 1)
    assert words in refusal(http.post("/schedule", json={"slot": 0} | fields), status)
    refusal(http.post("/feedback", json={"slot": 0, "acks": []}), 404)


def test_a_body_with_thousands_of_faults_is_refused_for_one_and_not_for_each(http):
    many = dict.fromkeys(map(str, range(5000)), 0)
    for body, words in (
        (many, "the request has 5000 fields"),
        ({"slot": 0, "acks": [many]}, "acks[0] has 5000 fields"),
        ({"slot": 0, "acks": [0] * 5000}, "acks[0] must be an object"),
    ):
        detail = refusal(http.post("/feedback", json=body), 422)
        assert words in detail
        assert not detail.endswith(" more")


def test_the_size_of_a_plan_is_bounded(http):
    ok(http.put("/cells/default", json={"resource_blocks": 4096}))
    sound_users(http, 9)
    assert "rb_group_size" in refusal(http.post("/schedule", json={"slot": 0, "rb_group_size": 1}), 422)


@pytest.mark.parametrize(("antennas", "blocks"), [(64, 273), (128, 273), (256, 51), (256, 273)])
def test_ordinary_nr_sizes_are_admitted_with_the_defaults(http, monkeypatch, antennas, blocks):
    fitted = []

    def stop(*arguments):
        raise ValueError("admitted")

    def note_and_stop(state, estimates, cell, groups, options):
        fitted.append(options)
        stop()

    monkeypatch.setattr(scheduling, "Draft", note_and_stop)
    ok(http.put("/cells/default", json={"antennas": antennas, "resource_blocks": blocks}))
    sound_users(http, 64, antennas=antennas, pilots=8)
    assert refusal(http.post("/schedule", json={"slot": 0}), 422) == "admitted"
    assert fitted[0].most_paired(antennas) >= 16
    monkeypatch.setattr(precoding.phy, "estimate_downlink", stop)
    assert refusal(http.get("/precoders"), 422) == "admitted"


def test_defaults_give_way_to_the_limit_on_work_and_a_given_max_users_does_not(start_app):
    http = start_app(max_work_s=1)
    ok(http.put("/cells/default", json={"antennas": 128, "resource_blocks": 80}))
    sound_users(http, 64, antennas=128, pilots=8)
    assert "lower max_users" in refusal(http.post("/schedule", json={"slot": 0, "max_users": 64}), 422)
    check_plan(plan := schedule(http, 0, rb_group_size=4), antennas=128)
    assert all(group["users"] for group in plan["groups"])


@pytest.mark.parametrize("ecm", ["structured", "diagonal", "none"])
def test_no_user_starves_the_others_whatever_its_estimate(http, ecm):
    sound_users(http, 6)

    def others_rate():
        http.delete("/schedule")
        plans = [schedule(http, slot, ecm=ecm, snr_db=30, rb_group_size=51) for slot in range(110)]
        return np.mean([granted(plan) - granted(plan, "odd") for plan in plans[30:]])

    undisturbed = others_rate()
    for odd in [{"reciprocity": eta} for eta in (0, 0.03, 0.1, 0.3)] + [{"gain_db": -28}, {"gain_db": 60}]:
        ok(post_npy(http, draw_paths(9).sounding(), user_id="odd", **odd))
        assert others_rate() > 0.75 * undisturbed, odd
