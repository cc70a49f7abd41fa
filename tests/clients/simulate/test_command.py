import dataclasses
import json

import pytest
from typer.testing import CliRunner

from blindbeam_client import Client
from blindbeam_client.channels.files import load_channels, save_channels
from blindbeam_client.cli import app
from blindbeam_client.simulate.command import parse_numbers

SMALL = "--antennas 8 --users 3 --pilots 32 --draws 2 "


@pytest.fixture
def run(server):
    return lambda flags: CliRunner().invoke(app, ["run", "--url", server.url, *flags.split()])


def test_flags_reach_the_settings_and_the_service_is_left_as_it_was(run, server):
    with Client(server.url) as client:
        before = client.cells(), client.users()
        flags = "--scenario scattered --eta2-max 0.81 --paths 3 --dl-paths 2 --normalise mean --max-paths 1"
        result = run(SMALL + flags + " --methods rzf,rsma:diagonal --snr-db 0,10 --ul-snr-db inf --json")
        assert (client.cells(), client.users()) == before
    document = json.loads(result.stdout)
    settings = document["settings"]
    expected = {"sine_spread": 0.866, "eta2_min": 0.81, "dl_paths": 2, "normalise": "mean"}
    assert settings["channels"].items() >= expected.items()
    assert (settings["ul_snr_db"], settings["cell"]["reciprocity"]) == ("inf", 0.9)
    assert document["soundings"]["mean_paths"] == 1
    assert [row["method"] for row in document["results"]] == ["rzf", "rsma:diagonal", "perfect CSIT"] * 2


def test_a_file_is_run_on_its_middle_block_with_nothing_told(run):
    settings = json.loads(run("--channels sample --draws 1 --methods mrt --json").stdout)["settings"]
    assert (settings["channels"]["users"], settings["rb"], settings["ul_snr_db"]) == (16, 25, 10)
    assert "reciprocity" not in settings["cell"]
    assert not settings["tell_noise"]


def test_a_ray_file_is_run_on_the_usual_panel_with_two_layers(run):
    document = json.loads(run("--channels uma --draws 1 --snr-db 25 --json").stdout)
    settings, cell = document["settings"], document["settings"]["cell"]
    assert (settings["layers"], settings["rb"], settings["sounding_age_s"]) == (2, [5, 25, 45], 0.01)
    assert (settings["channels"]["users"], settings["channels"]["user_antennas"]) == (8, 2)
    assert cell["array"] == {
        "columns": 8,
        "rows": 2,
        "polarizations": 2,
        "row_spacing_m": pytest.approx(0.11207, abs=1e-5),
    }
    assert (cell["element_spacing_m"], cell["pilot_spacing_hz"]) == (pytest.approx(0.07005, abs=1e-5), 120e3)
    assert "reciprocity" not in cell
    rates = {row["method"]: row["sum_rate"] for row in document["results"]}
    assert rates["perfect CSIT"] > rates["rsma"] > rates["rsma:layers=1"] > rates["rzf:layers=1"]


def test_what_the_service_doubts_in_the_cell_is_passed_on(run):
    assert "element_spacing_m" in run(SMALL + "--methods mrt --element-spacing-m 0.5").stderr
    assert run(SMALL + "--methods mrt").stderr == ""


@pytest.mark.parametrize(
    "flags",
    [
        SMALL,
        "--channels sample --users 3 --draws 1 ",
        "--channels munich --users 3 --draws 1 --hop-pilots 24 ",
    ],
)
def test_tables_and_plot(run, tmp_path, flags):
    result = run(flags + f"--methods rsma --snr-db 20 --phase-error-deg 10 --plot {tmp_path}/new/run.png")
    assert result.exit_code == 0, result.output
    for words in ("perfect CSIT", "round trip", "uncalibrated"):
        assert words in result.stdout
    assert (tmp_path / "new/run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--channels sample --paths 3", "--paths sets the model"),
        ("--channels missing.npz", "missing.npz"),
        ("--channels sample --speed-m-s 1", "needs a ray file"),
        ("--channels sample --layers 2", "has 1 port"),
        ("--channels munich --layers 2 --user-antennas 1", "two layers need"),
        ("--channels munich --user-antennas two", "1, 2 or 4"),
        ("--channels munich --hop-pilots 100", "band's 96"),
        ("--channels munich --sounded-ports 4", "users' 2"),
        ("--channels munich --order deepmimo", "does not fit"),
        ("--array 8x2x3", "1 or 2 polarisations"),
        ("--array 4x2x2 --antennas 32", "leave --antennas out"),
        ("--axes user,antenna,pilot", "describes a file"),
        ("--rb 2.5", "whole numbers"),
        ("--rb 51", "rb must be 0 to 50"),
        ("--snr-db 10dB", "'10dB'"),
        ("--snr-db nan", "'nan'"),
        ("--reciprocity high", "or unknown"),
        ("--methods zf", "rsma"),
        ("--antennas 1", "antennas"),
        ("--plot run.bmp", ".png"),
    ],
)
def test_bad_input_is_named(run, flags, cause):
    result = run(flags)
    assert result.exit_code in (1, 2)
    assert cause in result.stderr


def test_numbers_and_ranges():
    assert parse_numbers(["-10:10:15, 0", "2.5"]) == [-10, 0, 2.5, 10]
    assert parse_numbers(["0:0.1:0.3"]) == [0, 0.1, 0.2, 0.3]


def test_a_conjugated_file_is_warned_of(run, tmp_path):
    file = load_channels("sample")
    save_channels(tmp_path / "conj.mat", dataclasses.replace(file, h_ul=file.h_ul.conj()))
    assert "conjugated" in run(f"--channels {tmp_path}/conj.mat --draws 1 --methods mrt").stderr
    assert "conjugated" not in run("--channels sample --draws 1 --methods mrt").stderr
