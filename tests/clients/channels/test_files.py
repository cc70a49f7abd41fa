import dataclasses
import shutil
import subprocess
from importlib import resources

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
        ({"format_version": 2}, "format_version is 2, and this release reads 1"),
        ({"h_dl": None, "H_DL": 1}, "lacks h_dl; it holds h_ul, .*H_DL"),
        ({"h_ul": LEAST["h_ul"].real}, "h_ul must be complex"),
        ({"h_ul": LEAST["h_ul"][0]}, r"must be \[users, pilots, antennas\]"),
        ({"h_dl": LEAST["h_dl"][:2]}, "must agree in users and antennas"),
        ({"h_dl": LEAST["h_dl"] * np.nan}, r"h_dl\[0, 0, 0\] is NaN"),
        ({"h_ul": LEAST["h_ul"] * np.reshape([1, 0, 1], (3, 1, 1))}, "all zero for user 1"),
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
