"""Response files with another meaning, made from the shipped rays at several sizes."""

import dataclasses
import re

import numpy as np
import pytest

from blindbeam_client import Client
from blindbeam_client.channels.files import ChannelFile, load_channels, save_channels
from blindbeam_client.channels.model import SCENARIOS
from blindbeam_client.channels.sources import FileUsers
from blindbeam_client.simulate import Experiment
from blindbeam_client.simulate.lab import Lab

HALF_UL_M, HALF_DL_M = 299_792_458.0 / 1.95e9 / 2, 299_792_458.0 / 2.14e9 / 2
SIZES = [("munich", "32", 360e3), ("uma", "16", 120e3), ("uma", "8x2x2", 360e3), ("munich", "8x2x2", 120e3)]


def responses(name, array, rb_spacing_hz, dl_spacing_m=HALF_UL_M):
    """40 users, with as many pilots as blocks."""
    uplink, downlink = (
        FileUsers(
            name,
            40,
            array=array,
            pilots=51,
            rb_spacing_hz=rb_spacing_hz,
            element_spacing_m=m,
            row_spacing_m=m,
        ).pick(np.random.default_rng(0))
        for m in (HALF_UL_M, dl_spacing_m)
    )
    panel = uplink.site.panel
    return ChannelFile(
        h_ul=uplink.uplink()[:, :, 0],
        h_dl=downlink.downlink()[:, :, 0],
        ul_carrier_hz=1.95e9,
        dl_carrier_hz=2.14e9,
        pilot_spacing_hz=120e3,
        rb_spacing_hz=rb_spacing_hz,
        element_spacing_m=HALF_UL_M,
        **({} if panel.is_one_row else {"array_rows": 2, "array_polarizations": 2}),
    )


@pytest.fixture
def saved(tmp_path):
    paths = (str(tmp_path / f"{number}.npz") for number in range(100))

    def save(file, **changes):
        save_channels(path := next(paths), dataclasses.replace(file, **changes))
        return path

    return save


@pytest.mark.parametrize("size", SIZES)
def test_conjugates_are_named(saved, size):
    file = responses(*size)
    assert FileUsers(saved(file)).warnings() == []
    for changes, words in [
        ({"h_dl": file.h_dl.conj()}, "h_dl is probably conjugated"),
        ({"h_ul": file.h_ul.conj()}, "h_ul is probably conjugated"),
        ({"h_ul": file.h_ul.conj(), "h_dl": file.h_dl.conj()}, "the channels are probably conjugated"),
    ]:
        (warning,) = FileUsers(saved(file, **changes)).warnings()
        assert words in warning


@pytest.mark.parametrize("size", SIZES)
def test_half_a_wavelength_at_each_carrier_is_noticed_with_its_spacing(saved, size):
    path = saved(responses(*size, HALF_DL_M))
    (warning,) = FileUsers(path).warnings()
    spacing_m = float(re.search(r"dl_element_spacing_m to ([\d.]+)", warning)[1])
    assert spacing_m == pytest.approx(HALF_DL_M, rel=1e-4)
    assert FileUsers(path, dl_element_spacing_m=spacing_m).warnings() == []


@pytest.mark.parametrize("dl_spacing_m", [HALF_UL_M, HALF_DL_M])
@pytest.mark.parametrize("size", SIZES[:2])
def test_antennas_before_subcarriers_are_noticed_and_can_be_named(saved, size, dl_spacing_m):
    file = responses(*size, dl_spacing_m)
    path = saved(file, h_ul=file.h_ul.swapaxes(1, 2), h_dl=file.h_dl.swapaxes(1, 2))
    (warning,) = FileUsers(path).warnings()
    assert "user,antenna,pilot" in warning
    np.testing.assert_array_equal(FileUsers(path, axes="user,antenna,pilot").file.h_dl, file.h_dl)


def test_a_band_that_alone_kept_its_path_loss_is_named(saved):
    sample = load_channels("sample")
    (warning,) = FileUsers(saved(sample, h_dl=1e-4 * sample.h_dl)).warnings()
    assert "h_dl is 80 dB below h_ul" in warning


def test_good_files_draw_no_warning_even_with_few_users(saved):
    sample = load_channels("sample")
    bare = dict.fromkeys(["path_gain_db", "los", "geo_delay_s", "geo_sin_angle"])
    for users in (np.s_[:], np.s_[:1], np.s_[3:5], np.s_[10:14], np.s_[20:28]):
        assert (
            FileUsers(saved(sample, h_ul=sample.h_ul[users], h_dl=sample.h_dl[users], **bare)).warnings()
            == []
        )
    for law in SCENARIOS.values():
        paths = dataclasses.replace(law, pilots=51).draw(np.random.default_rng(0))
        names = ("ul_carrier_hz", "dl_carrier_hz", "pilot_spacing_hz", "rb_spacing_hz", "element_spacing_m")
        fields = {name: getattr(law.site, name) for name in names}
        assert (
            FileUsers(saved(ChannelFile(h_ul=paths.uplink(), h_dl=paths.downlink(), **fields))).warnings()
            == []
        )


def test_stating_the_downlinks_spacing_wins_the_rate_back(saved, transport):
    plain, moved = (saved(responses(*SIZES[0], m)) for m in (HALF_UL_M, HALF_DL_M))
    sources = [FileUsers(plain), FileUsers(moved), FileUsers(moved, dl_element_spacing_m=HALF_DL_M)]
    experiments = [Experiment(methods={"it": "rsma"}, channels=s, snrs_db=[25], draws=4) for s in sources]
    with Client(transport=transport) as client:
        right, wrong, mended = (run.share("it", 25).mean for run in Lab(client).run(experiments, ""))
    assert wrong < 0.85 * right
    assert mended == pytest.approx(right, rel=0.06)
