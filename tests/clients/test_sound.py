import json

import numpy as np
import pytest
from typer.testing import CliRunner

from blindbeam_client.cli import app
from tests.service.inputs.bodies import FORMS, OCTAVE, H, json_text, npy


@pytest.fixture
def sound(server, tmp_path):
    def run(body, *arguments):
        (tmp_path / "srs").write_bytes(body)
        return CliRunner().invoke(app, ["sound", str(tmp_path / "srs"), "--url", server.url, *arguments])

    return run


@pytest.mark.parametrize("form", ["npz", "mat v5", "FAPI from Aerial", "JSON in UTF-16"])
def test_any_format(sound, form):
    answer = json.loads(sound(FORMS[form](), "--cell", "antennas=32", "--json").stdout)
    assert [round(path["angle_deg"]) for path in answer["paths"]] == [20, -35]


def test_table_warning_plot_and_no_cell_left_behind(sound, server, tmp_path):
    cells, channel = server.http.get("/cells").json(), H[:, :16].copy()
    channel[:, 2] = 0
    run = sound(npy(channel), "--cell", "antennas=16", "--plot", str(tmp_path / "paths.png"))
    assert "srs: 2 path(s)" in run.stdout
    assert [float(cell) for cell in run.stdout.splitlines()[3].split()[:3]] == pytest.approx(
        [1, 150, 20], abs=1
    )
    assert "warning: dead antennas" in run.stderr
    assert (tmp_path / "paths.png").read_bytes().startswith(b"\x89PNG")
    assert server.http.get("/cells").json() == cells


def test_a_panel_in_another_order_with_two_ports(sound, tmp_path):
    pilot, port, column, row, polarization = np.ogrid[:32, :2, :4, :2, :2]
    cycles = pilot * 360e3 * 200e-9 + (column * np.sin(0.3) + row * np.sin(-0.2)) / 2
    srs = (np.exp(-2j * np.pi * cycles) * 1j ** (port * polarization)).reshape(32, 2, 16)
    cell = ["--array", "4x2x2", "--cell", "array.order=quadriga", "--cell", "beam_squint=false"]
    flags = ["--subcarrier-order", "descending", "--receive-antennas", "4", "--plot", str(tmp_path / "a.png")]
    header, _, first = sound(npy(srs[::-1]), *cell, *flags).stdout.splitlines()[1:4]
    assert "elevation" in header
    assert [float(word) for word in first.split()[1:4]] == pytest.approx([200, 17.2, -11.5], abs=0.2)


def test_hops_are_put_in_their_places_and_a_doubtful_cell_is_named(sound):
    joined = np.concatenate([np.split(H, 4)[hop] for hop in (0, 2, 1, 3)])
    answer = json.loads(
        sound(npy(joined), "--cell", "antennas=32", "--hop-positions", "0,2,1,3", "--json").stdout
    )
    assert [round(path["angle_deg"]) for path in answer["paths"]] == [20, -35]
    assert "the cell: element_spacing_m" in sound(npy(H), "--cell", "element_spacing_m=0.5").stderr


def test_a_json_file_keeps_its_own_ids(sound, server):
    server.http.put("/cells/sound-ids", json={}).raise_for_status()
    body = json_text(H, user_id=12.0, cell_id="sound-ids").encode("utf-8-sig")
    assert json.loads(sound(body, "--json").stdout)["user_id"] == "12"
    assert "--cell makes a cell of its own" in sound(body, "--cell", "antennas=32").stderr
    assert server.http.delete("/users/12", params={"cell_id": "sound-ids"}).is_success


def test_nothing_detected(sound, tmp_path):
    run = sound(npy(np.zeros((8, 32), "c8")), "--cell", "antennas=32", "--plot", str(tmp_path / "none.svg"))
    assert (run.exit_code, run.stdout.strip()) == (0, "srs: no path was detected")


@pytest.mark.parametrize(
    ("arguments", "message"), [([], "choose one with `variable`"), (["--cell", "antennas"], "NAME=VALUE")]
)
def test_refusals_are_one_line(sound, arguments, message):
    run = sound((OCTAVE / "v7_two.mat").read_bytes(), *arguments)
    assert (run.exit_code, len(run.stderr.splitlines())) == (1, 1)
    assert message in run.stderr


def test_without_a_url_it_starts_a_service():
    arguments = [str(OCTAVE / "v7_two.mat"), "--variable", "H", "--cell", "antennas=4", "--json"]
    answer = json.loads(CliRunner().invoke(app, ["sound", *arguments]).stdout)
    assert [round(path["delay_s"] * 1e9) for path in answer["paths"]] == [150, 700]
