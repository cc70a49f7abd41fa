import csv
import dataclasses
import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

from blindbeam_client import Client
from blindbeam_client.channels.rays import load_rays, save_rays
from blindbeam_client.cli import app
from blindbeam_client.scoring import Interval
from blindbeam_client.simulate import Experiment, Scenario
from blindbeam_client.simulate.soundings import sound_draw
from blindbeam_client.studies import feedback, gain, splitting
from blindbeam_client.studies.command import STUDIES, choose
from blindbeam_client.studies.readings import corollary_as_printed
from blindbeam_client.studies.report import Claim


@pytest.fixture
def reproduce(server, tmp_path):
    common = ["reproduce", "--url", server.url, "--out", str(tmp_path), "--jobs", "1"]
    return lambda words: CliRunner().invoke(app, [*common, *words.split()])


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_writes_its_plot_and_its_numbers_with_their_settings(reproduce, tmp_path, monkeypatch, name):
    monkeypatch.setattr(splitting, "_SIZES", [(4, 2)])
    monkeypatch.setattr(gain, "CASES", gain.CASES[1:3])
    result = reproduce(f"{name} --draws 1 --seed 7")
    assert result.exit_code == 0, result.output
    assert {file.name for file in tmp_path.iterdir()} == {
        f"{name}.{e}" for e in ("png", "pdf", "md", "csv", "json")
    }
    document = json.loads((tmp_path / f"{name}.json").read_bytes())
    lines = list(csv.DictReader((tmp_path / f"{name}.csv").read_text(encoding="utf-8").splitlines()))
    assert lines
    for line, row in zip(lines, document["rows"], strict=True):
        settings = document["experiments"][row["experiment"]]
        assert int(line["seed"]) == settings["seed"] == 7
        assert int(line["cell.antennas"]) == settings["cell"]["antennas"]


def test_the_feedback_study_draws_every_sweep_on_paired_draws(reproduce, tmp_path, monkeypatch):
    sweeps = {"_SPEEDS_KM_H": (3, 10, 30), "_DELAYS_MS": (5, 35), "_UL_SNRS_DB": (-10, 10), "_LOADS": (2, 16)}
    sweeps["_DL_SNRS_DB"] = (5,)
    for name, values in (sweeps | {"_ARRAYS": {32: "8x2x2", 64: "8x4x2"}, "_SHARERS": [(8, 1)]}).items():
        monkeypatch.setattr(feedback, name, values)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda canvas, path: path.touch())  # it is slow
    rays = load_rays("munich")
    few = {name: value[:3] for name, value in vars(rays).items() if isinstance(value, np.ndarray)}
    save_rays(tmp_path / "few.npz", dataclasses.replace(rays, **few))
    result = reproduce(f"feedback {tmp_path / 'few.npz'} --draws 1")
    assert result.exit_code == 0, result.output
    parts = ("", "_speed", "_helped", "_delay", "_uplink", "_snr", "_load", "_ports", "_bits", "_common")
    assert {file.stem for file in tmp_path.glob("*.png")} == {f"feedback{part}" for part in parts}

    def cells(part):
        lines = (tmp_path / f"feedback_{part}.md").read_text(encoding="utf-8").splitlines()
        return [[cell.strip() for cell in line.split("|")[2:4]] for line in lines if "few, " in line]

    (ours, fresh), (ours_again, stale) = cells("delay")
    assert [ours, fresh] == cells("speed")[1]
    assert (ours_again, stale != fresh) == (ours, True)
    rows = json.loads((tmp_path / "feedback.json").read_bytes())["rows"]
    shares = sorted({row["pilot_share"] for row in rows if row["feedback_bits"]})
    assert shares == pytest.approx([32 / 3360, 64 / 3360])


def test_the_snr_sweep_runs_alone_and_meets_each_codebook_at_its_better_rank(
    reproduce, tmp_path, monkeypatch
):
    monkeypatch.setattr(feedback, "_DL_SNRS_DB", (5, 25))
    result = reproduce("feedback_snr uma --draws 1")
    assert result.exit_code == 0, result.output
    assert {file.stem for file in tmp_path.iterdir()} == {"feedback_snr"}
    rows = json.loads((tmp_path / "feedback_snr.json").read_bytes())["rows"]
    net = {(row["method"], row["snr_db"]): row["net_sum_rate"] for row in rows}
    lines = (tmp_path / "feedback_snr.md").read_text(encoding="utf-8").splitlines()[-2:]
    for line, snr_db in zip(lines, (5, 25), strict=True):
        best = [max(net[name, snr_db], net[f"{name}, 1 layer", snr_db]) for name in ("eType II", "Type I")]
        gains = [100 * (net["blindbeam", snr_db] / rate - 1) for rate in best]
        assert [float(cell) for cell in line.split("|")[-3:-1]] == pytest.approx(gains, abs=0.051)


def test_the_feedback_study_runs_only_on_request_and_on_rays(reproduce):
    assert not {"feedback", "feedback_snr"} & {*choose(["all"])[0]}
    assert "needs rays" in reproduce("fig1 feedback_snr sample").stderr
    assert "needs rays" in reproduce("fig1 feedback sample").stderr


def test_the_error_is_near_the_bound_and_the_ecms_trace(reproduce):
    for row in json.loads(reproduce("fig1 --draws 25 --json").stdout)["fig1"]["rows"][:4]:
        assert abs(10 * math.log10(row["mse"] / row["cramer_rao"])) < 1.5
        assert abs(10 * math.log10(row["mse"] / row["ecm_trace"])) < 1.5


def test_processes_share_the_draws_without_changing_them(reproduce):
    alone, shared = (json.loads(reproduce(f"fig1 --draws 3 --json --jobs {jobs}").stdout) for jobs in (1, 2))
    assert alone == shared


def test_an_interrupted_run_keeps_what_it_finished(reproduce, tmp_path, monkeypatch):
    def interrupt(lab, plan):
        raise KeyboardInterrupt

    monkeypatch.setitem(STUDIES, "fig3", interrupt)
    result = reproduce("fig1 fig3 table1 --draws 2")
    assert result.exit_code == 130
    assert "keeps fig1. Still to run: fig3 table1" in result.stderr
    assert {file.stem for file in tmp_path.iterdir()} == {"fig1"}


def test_studies_and_files_are_told_apart(reproduce):
    assert choose(["Fig1", "channels", "a.npz", "fig1", "b.mat"]) == (
        ["fig1", "channels"],
        ["a.npz", "b.mat"],
    )
    assert choose(["all", "a.npz"]) == (list(STUDIES), ["a.npz"])
    assert "'fig4' is no study" in reproduce("fig4").stderr
    assert "missing.npz" in reproduce("all missing.npz").stderr


def test_a_claim_holds_if_the_interval_reaches_it():
    assert Claim("", 20, Interval(19, 1.5)).held
    assert not Claim("", 20, Interval(19, 0.5)).held
    assert Claim("", 20, Interval(19, 0.5), at_most=True).held
    assert not Claim("", 20, Interval(25, math.nan), at_most=True).held


def test_the_service_can_be_made_to_use_corollary_1_as_printed(transport):
    scenario = Scenario(antennas=16, users=1, paths=1, eta2_min=0.8)
    reciprocal = Experiment(methods={"it": "mrt"}, channels=scenario, ul_snr_db=20, cell={"reciprocity": 1})
    estimates = []
    for experiment in (reciprocal, dataclasses.replace(reciprocal, **corollary_as_printed(scenario))):
        with sound_draw(Client(transport=transport), experiment, 0) as sounded:
            estimates.append(sounded.cell.estimate("ue0", 25, ecm="diagonal"))
    plain, printed = estimates
    np.testing.assert_allclose(printed.channel, math.sqrt(0.9) * plain.channel, rtol=1e-3)
    expected = 0.9 * plain.error_covariance + 0.1 * np.eye(16)
    np.testing.assert_allclose(printed.error_covariance, expected, rtol=0.02)
