"""Mixes of traffic, their reports, the capacity study and the Gymnasium environment."""

import dataclasses
import json
import runpy
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats
from typer.testing import CliRunner

from blindbeam_client.channels.files import load_channels, save_channels
from blindbeam_client.cli import app
from blindbeam_client.gym import SchedulerEnv
from blindbeam_client.studies.xr import capacity, next_count
from blindbeam_client.system.mixes import parse_mix
from blindbeam_client.system.traffic import Arrivals


def run(server, text):
    return CliRunner().invoke(app, [*text.split(), "--url", server.url])


def results(server, text):
    result = run(server, f"{text} --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)["results"]


def packets(mix, slots):
    arrivals = Arrivals([source for own in parse_mix(mix) for source in own], 5e-4, np.random.default_rng(0))
    return np.array([(slot, *packet) for slot in range(slots) for packet in arrivals.draw()]).T


def test_frames_have_the_sizes_and_the_jitter_of_tr_38_838():
    slots, _, sizes = packets("xr", 60_000)
    assert len(sizes) == pytest.approx(1800, abs=1)
    assert (sizes.mean(), sizes.std() / 0.105) == pytest.approx((62_500, 62_500), rel=0.05)
    assert np.ptp(packets("20xxr:spread=0.5", 2000)[2]) == pytest.approx(62_500, rel=0.01)
    jitter_ms = slots / 2 - np.arange(len(slots)) * 1000 / 60
    assert jitter_ms.std() == pytest.approx(stats.truncnorm(-2, 2, scale=2).std(), rel=0.05)
    assert np.ptp(jitter_ms) <= 9


def test_voice_comes_every_20_ms_for_half_of_the_time():
    slots, flows, sizes = packets("100xvoice", 20_000)
    assert set(sizes) == {40}
    assert len(sizes) / (100 * 500) == pytest.approx(0.5, abs=0.08)
    assert np.median(np.diff(slots[flows == flows[0]])) == 40


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--mix 2xvideo", "no traffic 'video'"),
        ("--mix gaming:rate=3", "NAME=VALUE"),
        ("--mix gaming:mbit_s=0", "positive rate"),
        ("--mix gaming:mbit_s=nan", "NAME=VALUE"),
        ("--mix full+full", "one name"),
        ("--mix 0xfull", "1 to 4096"),
        ("--mix 2xidle", "no user"),
        ("--mix full --traffic xr", "not both"),
        ("--traffic xr --load 5", "rates of their own"),
        ("--mix 2xfull:slice=a", "slice 'a'"),
        ("--mix 2xfull:five_qi=12", "5QI"),
        ("--slices a:min=0.7,b:min=0.7", "add up to 1.4"),
        ("--policy fastest", "must be one of"),
        ("--count 16 --lead 20", "lower --lead"),
    ],
)
def test_a_wrong_flag_is_named(server, flags, words):
    result = run(server, f"slot --slots 5 --warm-up 0 {flags}")
    assert result.exit_code == 1
    assert words in result.stderr


def test_streams_come_in_time_beside_full_buffers_under_qos_and_not_under_pf(server):
    flags = "--mix 3xgaming:mbit_s=15,9xfull:slice=guests,voice+files --slices guests"
    flags += " --schemes rsma,rsma:policy=pf"
    qos, pf = results(server, f"slot --channels munich --among 13 --slots 900 --warm-up 200 {flags}").values()
    assert qos["flows"]["gaming"]["on_time"] > max(0.93, pf["flows"]["gaming"]["on_time"])
    assert qos["slices"]["guests"]["mbit_s"] > 50
    assert sum(one["share"] for one in qos["slices"].values()) == pytest.approx(qos["band_used"])
    assert qos["ledger"]["offered"] == sum(qos["ledger"].values()) / 2


def test_the_tables_show_flows_and_slices_also_for_the_rival(server, tmp_path):
    flags = "--mix xr,2xfull:slice=a --slices a:max=0.3 --schemes rsma,etype2"
    flags += f" --count 2 --lead 3 --plot {tmp_path}/a.png"
    result = run(server, f"slot --channels munich --slots 60 --warm-up 20 {flags}")
    assert result.exit_code == 0, result.output
    assert "users with 99%" in result.stdout
    assert "of the resource blocks" in result.stdout


def test_the_rival_delivers_as_much_in_flows_as_without_them(server):
    run = "slot --channels munich --array 4x1x2 --users 4 --schemes etype2 --slots 100 --warm-up 50"
    plain, flows = (results(server, f"{run} {mix}")["etype2"]["mbit_s"]["mean"] for mix in ("", "--mix full"))
    assert flows == pytest.approx(plain, rel=0.05)
    assert plain > 50


def test_the_rival_keeps_guarantees_and_slices_under_the_policy_that_it_is_given(server):
    run = "slot --channels munich --array 4x1x2 --among 8 --slots 300 --warm-up 100"
    mix = "--mix full:name=promised:gbr_mbit_s=30,7xfull --schemes etype2,etype2:policy=pf"
    qos, pf = (
        each["flows"]["promised"]["user_mbit_s"][0] for each in results(server, f"{run} {mix}").values()
    )
    assert qos > 0.85 * 30 > pf
    (capped,) = results(
        server, f"{run} --mix 4xfull:slice=a,4xfull --slices a:max=0.2 --schemes etype2"
    ).values()
    assert capped["slices"]["a"]["share"] == pytest.approx(0.2, abs=0.03)
    assert capped["band_used"] > 0.95


@pytest.mark.parametrize("flow", ["full:five_qi=200", "full:slice=unknown"])
def test_the_rival_refuses_the_flows_that_the_service_does(server, flow):
    for scheme in "sdma", "etype2":
        result = run(
            server, f"slot --channels munich --users 2 --mix {flow} --slots 1 --warm-up 0 --schemes {scheme}"
        )
        assert (result.exit_code, flow[5:].split("=")[0] in result.stderr) == (1, True)


@pytest.mark.parametrize("scheme", ["sdma", "etype2"])
def test_a_guarantee_holds_on_longer_slots(server, scheme):
    run = f"slot --channels munich --array 4x1x2 --among 8 --slots 300 --warm-up 100 --schemes {scheme}"
    (found,) = results(server, f"{run} --slot-ms 1 --mix full:name=promised:gbr_mbit_s=20,7xfull").values()
    assert found["flows"]["promised"]["user_mbit_s"][0] == pytest.approx(20, rel=0.15)


def test_a_response_file_has_the_slots_of_its_own_blocks(server, tmp_path):
    file = dataclasses.replace(load_channels("sample"), rb_spacing_hz=180e3)
    save_channels(tmp_path / "narrow.npz", file)
    flags = f"slot --channels {tmp_path / 'narrow.npz'} --users 2 --slots 2 --warm-up 0 --json"
    assert json.loads(run(server, flags).stdout)["settings"]["slot_s"] == 1e-3
    assert "last 1 ms" in run(server, f"{flags} --slot-ms 0.5").stderr


def test_a_lead_delays_every_packet_by_so_many_slots(server):
    flags = "slot --users 2 --traffic periodic --load 1 --packet-bytes 100 --slots 200 --warm-up 50"
    now, ahead = (results(server, f"{flags} {more}")["sdma"] for more in ("", "--count 4 --lead 12"))
    assert 6 <= ahead["delay_ms_p50"] - now["delay_ms_p50"] <= 7.5


@pytest.mark.parametrize("holds", range(8))
def test_the_search_finds_the_most_users(holds):
    tried = {}
    while users := next_count(tried, 7):
        tried[users] = 0.9 if users <= holds else 0.89
    assert (capacity(tried), len(tried)) == (holds, 3)


def test_the_capacity_study_runs(server, tmp_path):
    flags = "--policies qos --flow gaming:mbit_s=5 --most 3 --draws 1 --slots 200 --warm-up 60"
    flags += f" --plot {tmp_path}/x.png"
    assert results(server, f"xr-capacity --jobs 1 {flags}") == {
        "qos": {"capacity": 3, "satisfied": {"2": 1, "3": 1}}
    }
    assert (tmp_path / "x.png").stat().st_size


@pytest.mark.parametrize(
    "options", [{}, {"action": "slices", "slices": "a,b", "mix": "full:slice=a,xr:slice=b"}]
)
def test_the_environment_passes_gymnasiums_check(server, options):
    with gymnasium.make("blindbeam/Scheduler-v0", url=server.url, **options) as env:
        check_env(env.unwrapped)


def test_the_environment_takes_gymnasiums_render_mode():
    assert gymnasium.make("blindbeam/Scheduler-v0", render_mode=None).render_mode is None
    with pytest.raises(TypeError, match="render_mode"):
        SchedulerEnv(render_mode="rgb_array")


@pytest.mark.parametrize("action", ["weights", "slices"])
def test_an_action_moves_the_rates(server, action):
    mix = "2xfull:slice=a,2xfull:slice=b"
    with SchedulerEnv(mix, action=action, slices="a,b", slots_per_step=60, steps=2, url=server.url) as env:
        env.reset(seed=1)
        towards_a = np.repeat([1, -1], 2 if action == "weights" else 1)
        steps = [env.step(sign * towards_a) for sign in (1, -1)]
    (first, _), (second, _) = (step[0]["mbit_s"].reshape(2, 2).sum(axis=1) for step in steps)
    assert first > 3 * second
    assert [step[3] for step in steps] == [False, True]


def test_the_example_steers_frames_in(capsys):
    runpy.run_path(str(Path(__file__).parents[3] / "examples" / "gym_agent.py"))
    unsteered, steered = (
        int(line.split(": ")[1].split()[0]) for line in capsys.readouterr().out.splitlines()
    )
    assert steered < unsteered
