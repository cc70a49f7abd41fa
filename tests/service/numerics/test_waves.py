"""The FFT, the correlations and the periodogram against their defining sums."""

import numpy as np
import pytest

from blindbeam.numerics import fft, periodogram, sinusoids
from tests.service.numerics.calls import call, drawn, row

SQUINT = 3e-3
GRIDS = pytest.mark.parametrize(
    ("shape", "gaps"), [((16, 8, 1), False), ((13, 11, 1), True), ((9, 3, 3), False), ((21, 5, 2), True)]
)


class Case:
    """Two signals on a grid, with or without empty pilots and a dead element."""

    def __init__(self, shape, gaps, squint=SQUINT):
        pilots, columns, rows = self.shape = shape
        live_pilots, live_elements = np.ones(pilots), np.ones(columns * rows)
        if gaps:
            live_pilots[[3, 6]], live_elements[2] = 0, 0
        self.live = live_pilots[:, None] * live_elements
        self.grid = call(sinusoids.make_grid, live_pilots, live_elements, rows, squint)
        m, c, r = (axis - axis.mean() for axis in np.indices(shape).reshape(3, pilots, -1))
        self.levers = np.array([m, (1 + squint * m) * c, (1 + squint * m) * r])
        self.values = drawn(2, pilots, columns * rows) * self.live
        self.samples = self.sampled(self.values)

    def sampled(self, values):
        plain = np.ascontiguousarray(values.transpose(1, 0, 2))
        return call(sinusoids.make_samples, self.grid, plain, 0, 1, np.arange(len(values)), 1.0)

    def wave(self, point):
        return np.exp(-2j * np.pi * np.tensordot(point, self.levers, 1)) * self.live

    def correlation(self, point, x):
        factors = np.array([np.ones(x.shape), *(-2j * np.pi * self.levers[: self.grid.axes])]).conj()
        return np.einsum("amn,bmn,mn->ab", factors, factors, self.wave(point).conj() * x)


@pytest.mark.parametrize("size", [1, 2, 4, 8, 32, 128])
@pytest.mark.parametrize("share", [0.3, 0.5, 0.7, 1])
def test_the_transform_is_the_dft_in_bit_reversed_order(size, share):
    x, order = drawn(size, 8), np.empty(size, np.int64)
    out, count = x.copy(), max(int(share * size), 1)
    call(fft.transform, out, count, np.exp(2j * np.pi * np.arange(256) / 256))
    call(fft.fill_bit_reversal, size, order)
    np.testing.assert_allclose(out[order], np.fft.ifft(x[:count], size, axis=0) * size, atol=1e-12)
    assert (call(fft.power_of_two, size), call(fft.power_of_two, size + 1)) == (size, 2 * size)


def test_samples_are_taken_from_a_comb_and_from_some_signals():
    case, plain = Case((9, 3, 3), False), drawn(20, 4, 9)
    taken = call(sinusoids.make_samples, case.grid, plain, 1, 2, np.array([3, 0]), 2.0)
    np.testing.assert_array_equal(taken, case.sampled(2 * plain[1:19:2, [3, 0]].transpose(1, 0, 2)))


@GRIDS
def test_correlations_subtraction_and_windows(shape, gaps):
    case, point = Case(shape, gaps), (0.23, -0.31, 0.17)
    grid, out = case.grid, call(sinusoids.empty_samples, case.grid, 2)
    found = np.empty((2, grid.axes + 1, grid.axes + 1), complex)
    call(sinusoids.correlate, grid, case.samples, point, found)
    np.testing.assert_allclose(found, [case.correlation(point, x) for x in case.values], rtol=1e-10)
    assert grid.measured == case.live.sum()

    gains = np.array([2j, -0.5])
    call(sinusoids.subtract_wave, grid, case.samples, point, gains, out)
    expected = case.sampled(case.values - gains[:, None, None] * case.wave(point))
    np.testing.assert_allclose(out, expected, atol=1e-12)

    along, across = drawn(shape[0], real=True), drawn(shape[1] * shape[2], real=True)
    energy = call(sinusoids.apply_window, grid, case.samples, 1, along, row(across), out)
    np.testing.assert_allclose(out[0], case.sampled(case.values * along[:, None] * across)[1])
    assert energy == pytest.approx(np.sum((along[:, None] * across * case.live) ** 2))

    call(sinusoids.remove_squint, grid, case.samples, 1, 0.3, out[0])
    squint = case.wave((0, 0.3, 0)).conj() * Case(shape, gaps, 0.0).wave((0, 0.3, 0))
    np.testing.assert_allclose(out[0], case.sampled(case.values * squint)[1], atol=1e-12)


@GRIDS
@pytest.mark.parametrize("offset", [(0.11, 0.2, -0.3), (1e-5, 0.0, 0.0), (1.0, 0.02, 0.0), (0.0, 0.0, 0.0)])
def test_the_correlation_of_two_waves(shape, gaps, offset):
    case, b = Case(shape, gaps), np.array([0.4, -0.2, 0.1])
    grid, tables = case.grid, call(sinusoids.make_tables, case.grid, 2)
    for point, table in zip((b + offset, b), tables, strict=True):
        call(sinusoids.tabulate, grid, tuple(point), table)
    found = np.empty((grid.axes + 1, grid.axes + 1), complex)
    call(sinusoids.correlate_waves, grid, *tables, offset, found)
    expected = case.correlation(b + offset, case.wave(b))
    np.testing.assert_allclose(found, expected, atol=1e-7 * abs(expected).max())


@GRIDS
def test_the_periodogram_its_median_and_its_peaks(shape, gaps):
    case = Case(shape, gaps, 0.0)
    points = np.array([[0.71, 0.2, -0.3], [0.2, -0.33, 0.1]]) * [1, 1, shape[2] > 1]
    values = np.tensordot([[3, 1], [1j, 2]], [case.wave(point) for point in points], 1) + 0.01 * case.values
    spectrum = call(periodogram.make_periodogram, case.grid, 1.6)
    top = call(periodogram.fill_periodogram, case.grid, case.sampled(values), 0.0, 0.0, spectrum)
    expected = np.sum(
        abs(np.fft.ifftn(values.reshape(2, *shape), spectrum.bins, (1, 2, 3), "forward")) ** 2, 0
    )
    np.testing.assert_allclose(np.sort(spectrum.power, None), np.sort(expected, None), atol=1e-5 * top)
    assert top == pytest.approx(expected.max(), rel=1e-5)
    assert call(periodogram.median, spectrum, 1e-4 * top, top) == pytest.approx(np.median(expected), rel=0.03)

    peaks = np.empty((5, 4))
    assert call(periodogram.add_peaks, spectrum, 0.35 * top, 0.0, 0.5, peaks, 0) == 2
    np.testing.assert_allclose(peaks[:2, 0], np.array([10, 5]) * case.live.sum() ** 2, rtol=0.15)
    assert (abs(peaks[:2, 1:] - points) * shape).max() < 0.1
    assert call(periodogram.add_peaks, spectrum, 0.35 * top, -0.25, 0.25, peaks, 0) == 1
