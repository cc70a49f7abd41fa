import numpy as np
import pytest

from blindbeam.errors import Invalid
from tests.service.inputs.bodies import clean, noisy, npy, read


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


def test_a_broadside_path_is_kept_beside_gaps():
    channel = clean(paths=[(1, 2e-7, 0)])
    channel[1::2] = channel[32] = channel[:, 3] = 0
    np.testing.assert_array_equal(read(npy(channel)).samples, channel)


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
