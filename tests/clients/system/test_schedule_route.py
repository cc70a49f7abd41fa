import dataclasses
import json

import httpx
import numpy as np
import pytest
from typer.testing import CliRunner

from blindbeam_client import Client
from blindbeam_client.arrays import to_parts
from blindbeam_client.channels.model import Scenario
from blindbeam_client.channels.sources import FileUsers
from blindbeam_client.cli import app
from blindbeam_client.system.cell import CellLoop
from blindbeam_client.system.comparison import Comparison
from blindbeam_client.system.population import Link, Population
from blindbeam_client.system.report import Summary, jain_index
from blindbeam_client.system.settings import Scheme, Settings
from blindbeam_client.system.trace import record

SCHEME = Scheme(route="schedule", method="rsma", receiver="ideal")
SMALL = "--antennas 8 --users 5 --slots 6 --warm-up 2 --rb-group-size 26 "


@pytest.fixture
def run(server):
    return lambda flags: CliRunner().invoke(app, ["schedule", "--url", server.url, *flags.split()])


@pytest.fixture
def loop(transport):
    def summaries(source, schemes, settings, speed_m_s=0, draws=1, **fields):
        named = {text: dataclasses.replace(SCHEME, **fields).varied(text) for text in schemes}
        with Client(transport=transport) as client:
            traces = Comparison(client, source, speed_m_s, draws).run(named, settings)
        return [Summary(traces[text], settings, source.resource_blocks) for text in schemes]

    return summaries


@pytest.mark.parametrize(
    ("common_rate", "private_rate", "flags", "delivered"),
    [
        (1.9, 2.9, (True, True), [1.9, 2.9]),
        (1.9, 3.1, (True, False), [1.9, 0]),
        (2.1, 0.3, (False, False), [0, 0]),
    ],
)
def test_streams_are_decoded_by_their_groups_mean_mutual_information(
    common_rate, private_rate, flags, delivered
):
    # The private SINRs are 3 and 15, and the common ones 1 and 7: 3 and 2 bit/s/Hz on average.
    channels = np.zeros((2, 1, 4, 1, 2), np.complex64)
    channels[1, 0, 2:, 0] = np.sqrt([[4, 3], [112, 15]])
    idle = {"first_rb": 0, "num_rbs": 2, "users": [], "common": to_parts([0, 0]), "private": to_parts([])}
    idle |= {
        "common_mcs": None,
        "common_rate": 0,
        "common_shares": [],
        "private_mcs": [],
        "private_rates": [],
    }
    group = idle | {
        "first_rb": 2,
        "users": ["ue1"],
        "common": to_parts([1, 0]),
        "private": to_parts([[0, 1]]),
    }
    group |= {"common_mcs": 1, "common_rate": common_rate, "common_shares": [1]}
    group |= {"private_mcs": [1], "private_rates": [private_rate]}
    feedback = []

    def answer(request):
        if request.url.path == "/feedback":
            feedback.append(json.loads(request.content))
        results = [{"user_id": user, "stored": True, "paths": []} for user in ("ue0", "ue1")]
        return httpx.Response(200, json={"slot": 0, "groups": [idle, group], "results": results})

    link, settings = Link(channels, np.zeros((2, 1))), Settings(snr_db=0, gap_db=0, ack_delay=2)
    with Client(transport=httpx.MockTransport(answer)) as cell:
        loop = CellLoop(cell, Population(link, link, np.ones(2, int), None), SCHEME, settings, [0])
        outcome = record(loop, 3).outcomes[0]
    acks = [{"group": 1, "user_id": "ue1", "common": flags[0], "private": flags[1]}]
    assert feedback == [{"cell_id": "default", "slot": 0, "acks": acks}]
    sizes = [round(rate * 2 * 132 / 8) for rate in delivered]
    assert (outcome.delivered.tolist(), outcome.common_bytes) == ([0, sum(sizes)], sizes[0])
    assert (outcome.common_blocks, outcome.first_blocks) == (1, 1)
    assert (outcome.common_errors, outcome.first_errors) == (not flags[0], not flags[1])


def test_jains_index_runs_from_one_over_k_to_one():
    assert [jain_index(np.array(rates)) for rates in ([2.0] * 4, [3.0, 0, 0, 0])] == [1, 0.25]


def test_the_loop_meets_its_targets_on_ray_traced_channels(loop):
    settings = Settings(warm_up=90, slots=60, srs_period=80, gap_db=0, ack_delay=5)
    source = FileUsers("sample", 24)  # Rounding alone moves one draw's rate by up to 4%.
    ours, papers, alone = loop(
        source, ["rsma", "rsma:diagonal", "rsma:max_users=1"], settings, draws=4, rb_group_size=9
    )
    assert 0.07 <= ours.error_rate <= 0.13
    assert ours.bits_an_element.mean >= max(
        1.25 * papers.bits_an_element.mean, 2.5 * alone.bits_an_element.mean
    )
    assert ours.jain >= 0.7
    assert ours.user_mbit_s.min() > 0.05 * ours.user_mbit_s.mean()


def test_speed_ages_the_estimates_and_the_loops_still_hold_their_target(loop):
    settings = Settings(warm_up=80, slots=80, srs_period=20, gap_db=0, ack_delay=5)
    source = Scenario(users=10, antennas=8, pilots=64, dl_carrier_hz=7.28e9, centre_sine=0, sine_spread=0.8)
    (still,), (moving,) = (
        loop(source, ["sdma"], settings, speed, rb_group_size=13, target_bler=0.2) for speed in (0, 20)
    )
    assert moving.bits_an_element.mean < 0.95 * still.bits_an_element.mean
    assert [still.error_rate, moving.error_rate] == pytest.approx([0.2, 0.2], abs=0.04)


def test_json_holds_the_settings_and_a_seed_repeats_the_result(run):
    flags = SMALL + "--schemes sdma,rzf:none:max_users=2 --draws 2 --speed-m-s 1 --levelling 0 --json --seed "
    first, again, other = (json.loads(run(flags + seed).stdout) for seed in "112")
    scheme = first["settings"]["schemes"]["rzf:none:max_users=2"]
    assert scheme.items() >= {"method": "rzf", "ecm": "none", "max_users": 2}.items()
    assert first["results"]["rzf:none:max_users=2"]["group_users"] <= 2
    rates = [document["results"]["sdma"]["throughputs"] for document in (first, again, other)]
    assert rates[0] == rates[1] != rates[2]
    assert np.sum(rates[0]) / 2 == pytest.approx(first["results"]["sdma"]["goodput"]["mean"])


def test_moving_users_of_a_ray_file_are_scheduled_on_a_panel(run):
    flags = "--channels munich --array 4x2x2 --users 6 --speed-m-s 1 --slots 20 --warm-up 40 --schemes rsma"
    document = json.loads(run(f"{flags} --json").stdout)
    assert document["settings"]["channels"]["user_antennas"] == 1
    assert document["results"]["rsma"]["goodput"]["mean"] > 5


@pytest.mark.parametrize("flags", ["", "--snr-db -60 --feedback-delay 31"])
def test_the_table_and_the_plot_are_made_even_if_nothing_is_sent(run, tmp_path, flags):
    result = run(f"{SMALL} {flags} --plot {tmp_path}/loop.png")
    assert result.exit_code == 0, result.output
    assert all(word in result.stdout for word in ("rsma:diagonal", "rzf", "BLER", "Jain", "soft combining"))
    assert (tmp_path / "loop.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--schemes rsma,zf", "method"),
        ("--schemes rsma:users=3", "names are max_users"),
        ("--channels sample --paths 3", "--paths"),
        ("--channels sample --users 999", "users must be"),
        ("--scenario city", "paper or scattered"),
        ("--snr-db nan", "finite"),
        ("--target-bler 10 --users 1", "target_bler"),
    ],
)
def test_bad_flags_get_one_line_that_names_the_cause(run, flags, words):
    result = run(flags)
    assert (result.exit_code, words in result.stderr) == (1, True), result.output
