"""The page's figures stay true through resets and changes, and it says whom they are of."""

import numpy as np
import pytest

from tests.service.api.caller import grants_of
from tests.service.api.radio import ok, post_npy
from tests.service.view.page import NONE
from tests.service.view.scenes import panel, place_users, run_slots, sounding

APART = {"ue1": (-40, 20), "ue2": (5, -25), "ue3": (35, 0)}
SLOT_S = 0.5e-3


@pytest.fixture
def site(listen):
    place_users(http := listen(), panel(), APART)
    return http


def reset(http):
    assert http.delete("/schedule").status_code == 204


def make_again(http):
    assert http.delete("/cells/default").status_code == 204
    place_users(http, panel(), APART)


@pytest.mark.parametrize(
    ("restart", "slots", "fields"),
    [(reset, 140, {"buffers": {"ue1": 100}}), (reset, 100, {}), (make_again, 300, {})],
    ids=["fewer bits", "as many slots", "more of everything"],
)
def test_no_curve_joins_readings_from_either_side_of_a_reset(site, page, restart, slots, fields):
    run_slots(site, range(100))
    page.open(site).has_seen(100)
    with page.paused():
        restart(site)
        run_slots(site, range(1000, 1000 + slots), **fields)
    page.shows(f"Slot {999 + slots},", "#beams")
    assert page.traces("trends")[0]["x"] == [slots]
    assert "The scheduler was reset" in page.text("#trends")

    with page.paused():
        answers = run_slots(site, range(2000, 2040), buffers={"ue2": 500})
    page.has_seen(slots + 40)
    bits = sum(grant["tb_bits"] for answer in answers[:-1] for grant in grants_of(answer).values())
    assert page.curves("trends")[0] == [pytest.approx(bits / (40 * SLOT_S) / 1e6)]


def test_a_curve_does_not_start_with_the_mean_of_all_that_went_before(site, page):
    run_slots(site, range(100))
    run_slots(site, range(100, 140), buffers={})
    page.open(site).has_seen(140)
    with page.paused():
        run_slots(site, range(140, 180), buffers={})
    page.has_seen(180)
    assert page.curves("trends")[0] == [0]


def test_the_curves_begin_again_when_a_slot_gets_another_length(site, page):
    run_slots(site, range(40))
    page.open(site).has_seen(40)
    assert ok(site.put("/cells/default", json=panel() | {"rb_spacing_hz": 180e3}))["dropped_users"] == 0
    page.shows("band changed", "#trends")


def test_slices_show_only_what_they_used_under_their_present_shares(site, page):
    def share_out(most):
        ok(site.put("/cells/default", json=panel() | {"slices": {"guests": {"max": most}}}))

    def guests(slots):
        """Their row, after so many slots more."""
        count = ok(site.get("/view/plans"))["count"]
        with page.paused():
            run_slots(site, range(count, count + slots))
        page.has_seen(count + slots)
        return page.rows("#slice-rows")["guests"]

    share_out(1)
    for user in APART:
        ok(site.put(f"/users/{user}/flows", json={"flows": {"web": {"slice": "guests"}}}))
    run_slots(site, range(300))
    share_out(0.2)
    run_slots(site, range(300, 400))
    page.open(site).has_seen(400)
    assert page.rows("#slice-rows")["guests"] == ["0%", "0%", "20%", NONE, NONE]
    assert 17 <= float(guests(300)[3].removesuffix("%")) <= 22
    page.shows("in the last 300 slots", "#slices")

    share_out(0.6)
    page.shows("60%", "#slices")
    assert page.rows("#slice-rows")["guests"][3:] == guests(20)[3:] == [NONE, NONE]
    assert 57 <= float(guests(150)[3].removesuffix("%")) <= 62
    page.shows("in the last 150 slots", "#slices")


def test_a_chosen_user_who_leaves_is_not_replaced_and_is_shown_again_on_its_return(site, page):
    page.open(site, "/view?user_id=ue2").shows("ue2", "#paths-user")
    site.delete("/users/ue2")
    page.shows("“ue2” is not in this cell", "#paths")
    assert (page.text("#paths-user"), page.text("[aria-current=true]")) == ("", "")
    ok(post_npy(site, sounding(panel(), (300, 5, -25, 1)), user_id="ue2"))
    page.shows("ue2", "#paths-user")
    assert page.text("#user-missing") == ""
    page.open(site, "/view?user_id=<b>x</b>").shows("“<b>x</b>” is not in this cell", "#paths")


def test_with_no_choice_the_user_on_show_changes_only_when_it_leaves_and_with_a_word(site, page):
    page.open(site).shows("ue1", "#paths-user")
    ok(post_npy(site, sounding(panel(), (300, 60, 0, 1)), user_id="ue0"))
    page.shows("ue0", "#user-rows")
    assert page.text("#paths-user") == "ue1"
    site.delete("/users/ue1")
    page.shows("“ue1” is not in this cell now. This is “ue0” instead.", "#paths")


def test_a_picked_user_has_its_rate_and_its_mcs_over_time(site, page):
    earlier = run_slots(site, range(20))
    page.open(site).has_seen(20)
    with page.paused():
        answers = run_slots(site, range(20, 52), lambda slot, grant: slot != 30, buffers={"ue2": 10**6})
    page.has_seen(52)
    page.find("[data-user=ue2]").click()
    own = ok(site.get("/kpm"))["users"]["ue2"]
    about = page.shows("ue2", "#link")
    assert f"{own['DRB.UEThpDl'] / 1e3:.3g} Mbit/s, mean MCS {own['mean_mcs']:.3g}," in about
    grants = {one["slot"]: grants_of(one)["ue2"] for one in earlier + answers if "ue2" in grants_of(one)}
    delivered = sum(
        grant["flows"]["default"] for slot, grant in grants.items() if 20 <= slot < 51 and slot != 30
    )
    rate, mcs = page.curves("link")
    assert rate == [pytest.approx(8e-6 * delivered / (32 * SLOT_S))]
    assert mcs == [grant["mcs"] for grant in grants.values() if grant["transmission"] == 1]


def test_a_user_who_comes_back_with_new_counters_has_no_negative_rate(site, page):
    run_slots(site, range(100))
    page.open(site, "/view?user_id=ue2").has_seen(100)
    with page.paused():
        site.delete("/users/ue2")
        ok(post_npy(site, sounding(panel(), (300, 5, -25, 1)), user_id="ue2"))
        run_slots(site, range(100, 140))
    page.has_seen(140)
    with page.paused():
        run_slots(site, range(140, 180))
    page.has_seen(180)
    (rate,), _ = page.curves("link")
    assert rate > 0


@pytest.mark.parametrize(("idle_slots", "words"), [(5, "Slot 0,"), (40, "This set is ready for it")])
@pytest.mark.parametrize("paused", [False, True])
def test_a_picked_user_has_a_beam_though_the_latest_plan_leaves_it_out(site, page, idle_slots, words, paused):
    (first, *_) = run_slots(site, [0], buffers={"ue3": 100})
    assert list(grants_of(first)) == ["ue3"]
    run_slots(site, range(1, 1 + idle_slots), buffers={"ue1": 100})
    page.open(site).shows(f"Slot {idle_slots},", "#beams")
    if paused:
        page.find("#pause").click()
    page.find("[data-user=ue3]").click()
    page.shows(words, "#beams")
    (lobe,) = (one for one in page.traces("beams")[:-1] if one["customdata"][0]["user"] == "ue3")
    assert lobe["x0"] + lobe["dx"] * np.argmax(lobe["y"]) == pytest.approx(35, abs=2)


def test_a_picked_user_without_any_beam_is_said_to_have_none(site, page):
    run_slots(site, range(3))
    ok(post_npy(site, sounding(panel(), (300, 60, 0, 1)), user_id="new"))
    page.open(site, "/view?user_id=new").shows("“new” has no beam now. Slot 2,", "#beams")
