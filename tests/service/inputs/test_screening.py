import numpy as np
import pytest

from blindbeam.errors import Invalid
from blindbeam.phy import Panel
from tests.service.inputs.bodies import clean, noisy, npy, on_panel, read

PANEL = Panel(columns=8, rows=2, polarizations=2)


def without(pilots=(), antennas=()):
    channel = noisy(clean())
    channel[list(pilots)] = 0
    channel[:, list(antennas)] = 0
    return channel


@pytest.mark.parametrize(
    ("channel", "expected"),
    [
        (without(antennas=[0, 5, 6]), ["dead antennas (all zero) were left out: 0, 5-6"]),
        (without(pilots=[0, 1, 32, 63]), ["empty pilots (all zero) were left out: 0-1, 32, 63"]),
        (without(pilots=range(0, 64, 2)), ["only one in 2 carries samples"]),
        (without(pilots=[32, *(m for m in range(64) if m % 4)]), ["one in 4", "left out: 32"]),
        (without(pilots=[9], antennas=[31]), ["pilots (all zero) were left out: 9", "left out: 31"]),
        (np.zeros((64, 32), complex), ["every sample is zero"]),
        (clean().real + 0j, ["every imaginary part is zero"]),
    ],
)
def test_gaps_are_named_and_the_samples_kept(channel, expected):
    reading = read(npy(channel))
    np.testing.assert_array_equal(reading.samples, channel)
    assert len(reading.warnings) == len(expected)
    assert all(part in warning for part, warning in zip(expected, reading.warnings, strict=True))


def test_single_zero_or_equal_samples_are_ordinary():
    channel = noisy(clean())
    channel[0, 0] = channel[7, 3] = 0
    channel[0, 5] = channel[0, 6]
    assert read(npy(channel)).warnings == ()


@pytest.mark.parametrize("channel", [clean(), noisy(clean())], ids=["noise-free", "noisy"])
def test_both_twins_of_a_duplicated_column_are_zeroed(channel):
    copied, expected = channel.copy(), channel.copy()
    copied[:, 9] = copied[:, 4]
    expected[:, [4, 9]] = 0
    reading = read(npy(copied))
    np.testing.assert_array_equal(reading.samples, expected)
    assert reading.warnings == ("antennas 4, 9 are duplicated columns (identical samples) and were left out",)


@pytest.mark.parametrize(
    "channel",
    [np.tile(noisy(clean(64, 1)), 32), np.tile(noisy(clean(64, 4)), 8), np.repeat(clean(64, 16), 2, axis=1)],
    ids=["one antenna tiled", "four tiled", "each one twice"],
)
def test_a_sounding_of_nothing_but_copies_is_left_out(channel):
    reading = read(npy(channel))
    assert not reading.samples.any()
    assert "duplicated columns, which leaves no angle" in reading.warnings[0]


@pytest.mark.parametrize("pilots", [8, 64])
@pytest.mark.parametrize("dtype", ["c8", "c16"])
@pytest.mark.parametrize("paths", [[(1, 0, 0)], [(1j, 2e-7, 0)], [(1, 1e-7, 0), (0.5, 9e-7, 0)]])
def test_noise_free_broadside_paths_are_kept(paths, dtype, pilots):
    channel = clean(pilots, paths=paths).astype(dtype)
    reading = read(npy(channel))
    np.testing.assert_array_equal(reading.samples, channel)
    assert ["were kept" in warning for warning in reading.warnings] == [True]


@pytest.mark.parametrize("antennas", [4, 32])
def test_a_broadside_path_is_kept_beside_gaps(antennas):
    channel = clean(64, antennas, [(1, 2e-7, 0)])
    channel[1::2] = channel[32] = channel[:, 2] = 0
    np.testing.assert_array_equal(read(npy(channel), antennas=antennas).samples, channel)


@pytest.mark.parametrize("value", [np.nan, np.inf, complex(0, -np.inf)])
@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_a_sample_that_is_not_finite_is_located(value, dtype):
    channel = clean().astype(dtype)
    channel[17, 30] = value
    with pytest.raises(Invalid, match="NaN or infinite, the first at pilot 17, antenna 30"):
        read(npy(channel))


@pytest.mark.parametrize("scale", [1e-28, 1e-9, 1e6, 1e28])
def test_any_workable_level_is_ordinary(scale):
    assert read(npy((clean() * scale).astype("c8"))).warnings == ()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_levels_that_would_overflow_are_refused(scale):
    with pytest.raises(Invalid, match="rescale"):
        read(npy(clean() * scale))


@pytest.mark.parametrize("channel", [without(antennas=range(1, 32)), without(pilots=range(2, 64))])
def test_too_little_is_left(channel):
    with pytest.raises(Invalid, match="carry samples"):
        read(npy(channel))


@pytest.mark.parametrize(
    ("lost", "left_out", "warning"),
    [
        (np.s_[:, 0], np.s_[:, 0], "dead ports (all zero) were left out: 0"),
        (np.s_[:, :, 17], np.s_[:, :, 17], "dead antennas (all zero) were left out: 17"),
        (np.s_[:, 2, 17], np.s_[:, :, 17], "dead antennas (all zero) were left out: 17"),
        (np.s_[32], np.s_[32], "empty pilots (all zero) were left out: 32"),
        (np.s_[32, 3], np.s_[32], "empty pilots (all zero) were left out: 32"),
        (np.s_[::2, 1::2], np.s_[:, 1::2], "ports 1, 3 lie on other pilots than port 0"),
    ],
)
def test_gaps_on_a_panel_with_ports(lost, left_out, warning):
    channel = noisy(on_panel(PANEL, 4))
    expected = channel.copy()
    channel[lost] = expected[left_out] = 0
    reading = read(npy(channel), array=PANEL)
    np.testing.assert_array_equal(reading.samples, expected)
    assert [warning in text for text in reading.warnings] == [True]


@pytest.mark.parametrize("order", ["3gpp", "quadriga", "row,polarization,column"])
@pytest.mark.parametrize("repeated", ["rows", "polarisations", "ports"])
@pytest.mark.parametrize("snr_db", [np.inf, 20])
def test_whole_rows_polarisations_and_ports_may_repeat_without_noise(order, repeated, snr_db):
    panel = Panel(columns=8, rows=2, polarizations=2, order=order)
    grid = noisy(on_panel(panel), snr_db)[:, :, panel.positions]
    axis = {"ports": 1, "polarisations": 2, "rows": 4}[repeated]
    channel = np.empty((64, 2, 32), complex)
    channel[:, :, panel.positions] = grid.take([0, 0], axis)
    reading = read(npy(channel), array=panel)
    np.testing.assert_array_equal(reading.samples, channel)
    assert [f"the {repeated} have identical" in text for text in reading.warnings] == [True] * (snr_db == 20)


@pytest.mark.parametrize(("angle", "elevation", "said"), [(0, 0, 1), (0, 10, 1), (25, 0, 0), (25, 25, 0)])
def test_a_noise_free_path_is_kept_on_a_panel(angle, elevation, said):
    panel = Panel(columns=4, rows=4, polarizations=2)
    channel = on_panel(panel, 1, paths=[(1, 2e-7, angle)], elevations_deg=[elevation]).astype("c8")
    channel = np.tile(channel[:, :, :16], (1, 2, 2))
    reading = read(npy(channel), array=panel)
    np.testing.assert_array_equal(reading.samples, channel)
    assert ["were kept" in text for text in reading.warnings] == [True] * said


def test_a_port_that_reaches_one_polarisation_is_kept():
    channel = on_panel(PANEL)
    channel[:, 0, 16:] = channel[:, 1, :16] = 0
    reading = read(npy(channel), array=PANEL)
    np.testing.assert_array_equal(reading.samples, channel)
    assert reading.warnings == ()


@pytest.mark.parametrize("snr_db", [np.inf, 20])
@pytest.mark.parametrize("twin", [5, 6, 20])
def test_one_copied_antenna_on_a_panel_is_left_out_on_every_port(snr_db, twin):
    channel = noisy(on_panel(PANEL), snr_db)
    channel[:, :, twin] = channel[:, :, 4]
    reading = read(npy(channel), array=PANEL)
    assert np.flatnonzero(~reading.samples.any(axis=(0, 1))).tolist() == [4, twin]
    assert "duplicated columns" in reading.warnings[0]


def test_nan_is_located_by_port():
    channel = on_panel(PANEL)
    channel[3, 1, 7] = np.nan
    with pytest.raises(Invalid, match="pilot 3, port 1, antenna 7"):
        read(npy(channel), array=PANEL)
