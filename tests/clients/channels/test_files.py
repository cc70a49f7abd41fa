import dataclasses
import shutil
import subprocess
from importlib import resources
from pathlib import Path

import numpy as np
import pytest

from blindbeam_client.channels.files import ChannelFileError, load_channels, save_channels
from tests.service.inputs.bodies import mat5, mat73, npz

RNG = np.random.default_rng(0)
LEAST = {
    "h_ul": RNG.standard_normal((3, 8, 4, 2)) @ [1, 1j],
    "h_dl": RNG.standard_normal((3, 5, 4, 2)) @ [1, 1j],
    "ul_carrier_hz": 1.95e9,
    "dl_carrier_hz": 2.14e9,
    "pilot_spacing_hz": 120e3,
    "rb_spacing_hz": 360e3,
}


def load(tmp_path, body):
    (tmp_path / "file").write_bytes(body)
    return load_channels(tmp_path / "file")


def test_the_sample_is_small_and_keeps_its_credit():
    sample = load_channels("sample")
    assert (sample.users, sample.pilots, sample.resource_blocks, sample.antennas) == (32, 128, 51, 32)
    np.testing.assert_allclose(np.mean(abs(sample.h_ul) ** 2, axis=(1, 2)), 1, rtol=1e-4)
    folder = resources.files("blindbeam_client.channels") / "data"
    assert len((folder / "munich_n1_sample.npz").read_bytes()) <= 1.5e6
    for text in (sample.notice, (folder / "NOTICE.md").read_text(encoding="utf-8")):
        assert "© OpenStreetMap contributors, ODbL" in text
        assert "Sionna" in text


@pytest.mark.parametrize("name", ["copy.npz", "copy.mat", "COPY.NPZ"])
def test_round_trip(tmp_path, name):
    sample = load_channels("sample")
    save_channels(tmp_path / name, sample)
    np.testing.assert_equal(dataclasses.asdict(load_channels(tmp_path / name)), dataclasses.asdict(sample))


@pytest.mark.parametrize("write", [npz, mat5, mat73])
def test_a_file_with_only_what_is_required(tmp_path, write):
    file = load(tmp_path, write(**LEAST, my_own_notes=np.arange(3.0)))
    np.testing.assert_equal({name: getattr(file, name) for name in LEAST}, LEAST)
    assert file.element_spacing_m == pytest.approx(0.07687, abs=1e-5)
    assert (file.los, file.path_gain_db, file.notice) == (None, None, None)


@pytest.mark.parametrize("name", ["version_1.npz", "version_1.mat"])
def test_a_file_that_the_first_release_wrote_opens_whole(name):
    file = load_channels(Path(__file__).parent / "data" / name)
    expected = {
        "h_ul": np.arange(1, 97).reshape(3, 8, 4) * (1 + 2j),
        "h_dl": np.arange(1, 61).reshape(3, 5, 4) * (3 - 1j),
        "element_spacing_m": 0.07,
        "path_gain_db": [-80, -90, -100],
        "los": [True, False, True],
        "geo_delay_s": [1e-7, 2e-7, 3e-7],
        "geo_sin_angle": [-0.5, 0, 0.5],
        "notice": "Made-up numbers.",
    }
    np.testing.assert_equal({name: getattr(file, name) for name in LEAST | expected}, LEAST | expected)
    assert "array" not in file.site.cell_fields()


@pytest.mark.parametrize("name", ["panel.npz", "panel.mat"])
def test_ports_and_a_panel_come_back_and_the_version_is_always_2(tmp_path, name):
    sample = load_channels("sample")
    ports = {band: np.stack([getattr(sample, band)] * 2, axis=2) for band in ("h_ul", "h_dl")}
    array = {"array_rows": 2, "array_polarizations": 2, "array_order": "quadriga", "row_spacing_m": 0.11}
    panel = dataclasses.replace(sample, **ports, **array, dl_element_spacing_m=0.07, beam_squint=False)
    save_channels(tmp_path / name, panel)
    file = load_channels(tmp_path / name)
    np.testing.assert_equal(dataclasses.asdict(file), dataclasses.asdict(panel))
    expected = {"columns": 8, "rows": 2, "polarizations": 2, "order": "quadriga", "row_spacing_m": 0.11}
    assert file.site.cell_fields()["array"] == expected
    assert file.site.cell_fields().items() >= {"dl_element_spacing_m": 0.07, "beam_squint": False}.items()
    for channels in sample, panel:
        save_channels(tmp_path / "copy.npz", channels)
        with np.load(tmp_path / "copy.npz") as saved:
            assert saved["format_version"] == 2


@pytest.mark.parametrize("write", [npz, mat5])
@pytest.mark.parametrize(
    ("axes", "lay_out"),
    [
        (None, lambda h: h[:, :, None]),
        (None, lambda h: h[:, None, None]),
        ("user,antenna,pilot", lambda h: h.swapaxes(1, 2)[:, None]),
        ("user,port,antenna,pilot", lambda h: h.swapaxes(1, 2)[:, None]),
        ("users, ports, antennas, subcarriers", lambda h: h.swapaxes(1, 2)[:, None, None, :, None]),
        ("pilot,antenna,user", lambda h: h.transpose(1, 2, 0)),
    ],
)
def test_axes_may_be_named_and_those_of_length_1_are_dropped(tmp_path, write, axes, lay_out):
    bands = {name: lay_out(LEAST[name]) for name in ("h_ul", "h_dl")}
    file = load(tmp_path, write(**LEAST | bands | ({"axes": axes} if axes else {})))
    np.testing.assert_equal((file.h_ul, file.h_dl), (LEAST["h_ul"], LEAST["h_dl"]))


def test_blocked_users_are_left_out_and_counted(tmp_path):
    blocked = {"h_ul": LEAST["h_ul"] * [[[0]], [[1]], [[1]]], "h_dl": LEAST["h_dl"] * [[[0]], [[1]], [[0]]]}
    file = load(tmp_path, npz(**LEAST | blocked, path_gain_db=[-1, -2, -3]))
    assert (file.left_out, file.path_gain_db.tolist()) == (2, [-2])
    np.testing.assert_array_equal(file.h_dl, LEAST["h_dl"][1:2])


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
def test_a_file_that_octave_saved(tmp_path):
    script = """
        h_ul = reshape(1:96, 3, 8, 4) * 1i; h_dl = h_ul(:, 1:5, :); los = [true; false; true];
        ul_carrier_hz = 1.95e9; dl_carrier_hz = 2.14e9; pilot_spacing_hz = 120e3; rb_spacing_hz = 360e3;
        save -v7 file.mat
    """
    subprocess.run(["octave-cli", "--eval", script], cwd=tmp_path, check=True, capture_output=True)
    file = load_channels(tmp_path / "file.mat")
    np.testing.assert_array_equal(file.h_ul, 1j * np.arange(1, 97).reshape((3, 8, 4), order="F"))
    assert file.los.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 3}, "format_version is 3, and this release reads up to 2"),
        ({"h_dl": None, "H_DL": 1}, "lacks h_dl; it holds h_ul, .*H_DL"),
        ({"h_ul": LEAST["h_ul"].real}, "h_ul must be complex"),
        ({"h_ul": LEAST["h_ul"][0], "h_dl": LEAST["h_dl"][0]}, r"must be \[users, pilots, antennas\]"),
        ({"h_dl": LEAST["h_dl"][:2]}, "must agree in users and antennas"),
        ({"h_dl": LEAST["h_dl"] * np.nan}, r"h_dl\[0, 0, 0\] is NaN"),
        ({"h_ul": 0 * LEAST["h_ul"]}, "every user is all zero"),
        ({name: LEAST[name].swapaxes(1, 2) for name in ("h_ul", "h_dl")}, "name them in `axes`"),
        (dict.fromkeys(["h_ul", "h_dl"], np.ones((3, 2, 8, 16), complex)), "8 ports.*name them in `axes`"),
        ({"axes": "user,pilot"}, "name user, pilot, antenna"),
        ({"array_columns": 8}, "8x1x1 has 8 antennas, but the channels have 4"),
        ({"array_rows": 1.5}, "whole number"),
        ({"array_polarizations": 4}, "1 or 2 polarisations"),
        ({"array_polarizations": 2, "array_order": "deepmimo"}, "does not fit"),
        ({"beam_squint": "no"}, "true or false"),
        ({"ul_carrier_hz": 1950}, "give it in Hz"),
        ({"rb_spacing_hz": [1, 2]}, "rb_spacing_hz must be one positive number"),
        ({"pilot_spacing_hz": "120k"}, "not '120k'"),
        ({"los": [True]}, "one real value per user, 3"),
        ({"los": np.array([{}, {}, {}])}, "cannot be read as .npz"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_layouts(tmp_path, changes, message):
    arrays = {name: value for name, value in (LEAST | changes).items() if value is not None}
    with pytest.raises(ChannelFileError, match=f"file: .*{message}"):
        load(tmp_path, npz(**arrays))


def test_files_that_cannot_be_read(tmp_path):
    with pytest.raises(ChannelFileError, match=r"absent\.npz: No such file"):
        load_channels(tmp_path / "absent.npz")
    with pytest.raises(ChannelFileError, match="save -v7"):
        load(tmp_path, b"# Created by Octave")
    for write in (npz, mat5, mat73):
        with pytest.raises(ChannelFileError, match="cannot be read as"):
            load(tmp_path, write(**LEAST)[:1000])


def test_a_refused_save_leaves_the_old_file(tmp_path):
    sample, path = load_channels("sample"), tmp_path / "kept.npz"
    path.write_bytes(b"old")
    with pytest.raises(ChannelFileError, match="must agree"):
        save_channels(path, dataclasses.replace(sample, h_dl=sample.h_dl[:1]))
    assert path.read_bytes() == b"old"
    with pytest.raises(ChannelFileError, match=r"\.npz or \.mat"):
        save_channels(tmp_path / "file.h5", sample)


@pytest.mark.parametrize("name", ["h_ul", "h_dl"])
@pytest.mark.parametrize("scale", [1e-200, 1e300])
def test_absurd_magnitudes_of_one_user_are_refused_by_name(tmp_path, name, scale):
    with pytest.raises(ChannelFileError, match=f"{name} of user 1 .* scale it"):
        load(tmp_path, npz(**LEAST | {name: LEAST[name] * np.array([1, scale, 1])[:, None, None]}))
