import dataclasses

import numpy as np
import pytest

from blindbeam.phy import Cell
from blindbeam_client.channels.files import load_channels, save_channels
from blindbeam_client.channels.model import Scenario
from blindbeam_client.channels.sources import FileUsers, draw_channels


def draw(path, users=None):
    return draw_channels(FileUsers(str(path), users), np.random.default_rng(0))


def test_a_draw_pairs_distinct_users_over_the_root_of_the_antennas():
    file, drawn = load_channels("sample"), draw("sample")
    chosen = [
        np.abs(file.h_ul / np.sqrt(32) - uplink).sum(axis=(1, 2)).argmin()
        for uplink in drawn.uplink()[:, :, 0]
    ]
    assert len(set(chosen)) == 16
    np.testing.assert_allclose(drawn.downlink()[:, :, 0], file.h_dl[chosen] / np.sqrt(32), rtol=1e-4)


def test_a_small_file_with_path_loss_left_in_is_levelled_and_used_whole(tmp_path):
    file = load_channels("sample")
    bare = dict.fromkeys(["path_gain_db", "los", "geo_delay_s", "geo_sin_angle"])
    for name, level in {"plain": 1, "faint": np.array([1e-7, 1e-5, 1])[:, None, None]}.items():
        cut = dataclasses.replace(file, h_ul=file.h_ul[:3] * level, h_dl=file.h_dl[:3] * level, **bare)
        save_channels(tmp_path / f"{name}.npz", cut)
    assert draw(tmp_path / "faint.npz").downlink([25]).shape == (3, 1, 1, 32)
    np.testing.assert_allclose(draw(tmp_path / "faint.npz").h_dl, draw(tmp_path / "plain.npz").h_dl)


def test_more_users_than_the_file_holds_are_refused():
    with pytest.raises(ValueError, match="users must be 1 to 32"):
        draw("sample", 33)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"speed_m_s": 1}, "needs a ray file"),
        ({"user_antennas": 2}, "has 1 port"),
        ({"array": "8x2x1"}, "but the channels have 32"),
    ],
)
def test_what_responses_cannot_give_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        FileUsers("sample", **fields)


def test_a_number_is_a_block_whatever_the_users_come_from():
    rng = np.random.default_rng(0)
    for users in Scenario().draw(rng), FileUsers("munich").pick(rng), FileUsers("sample").pick(rng):
        np.testing.assert_allclose(users.downlink([25, 3]), users.downlink()[:, [25, 3]])
        np.testing.assert_allclose(users.uplink(slice(4, 9)), users.uplink()[:, 4:9])


@pytest.mark.parametrize(
    "source",
    [FileUsers("munich"), FileUsers("uma", order="quadriga"), FileUsers("sample"), Scenario(array="4x2x2")],
)
def test_a_sources_fields_make_the_librarys_cell(source):
    panel, ours = Cell(**source.cell_fields()).panel, source.site.panel
    assert (panel.polarizations, panel.columns, panel.rows) == ours.shape
    assert panel.positions.ravel().tolist() == np.argsort(ours.listing).tolist()
