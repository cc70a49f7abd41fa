"""The checks' kernels against literal equations, their false alarms, and soundings of every odd shape."""

import numpy as np
import pytest

from blindbeam import inputs
from blindbeam.errors import Invalid
from blindbeam.inputs.diagnosis import case as case_module
from blindbeam.inputs.diagnosis import continuity, evenness, ports, precheck, taps
from blindbeam.phy import Cell, Panel, extract_paths
from blindbeam.station.cells import CellSpec
from blindbeam.station.reading import SoundingOptions, extract, read
from blindbeam_client.channels.model import add_noise
from blindbeam_client.channels.sources import FileUsers
from tests.service.inputs.bodies import clean, noisy, npy, on_panel


def warnings_of(samples, cell):
    options = SoundingOptions()
    (screened,) = read(inputs.decode_upload(npy(samples), None), cell, "a", options)
    return extract(cell, options, (*screened, None)).warnings


def test_prediction_errors_are_those_of_the_loaded_least_squares_filter():
    y = noisy(clean(40, 8), 10)
    y[17] = 0
    found = continuity.continuity_of(y)
    ends = [m for m in range(4, 40) if not 17 <= m <= 21]
    forward = np.array([y[m - np.arange(5)] for m in ends])
    both = np.concatenate([forward, forward[:, ::-1].conj()])
    covariance = np.mean(both @ both.conj().swapaxes(1, 2), axis=0) / 8 + 0.01 * np.eye(5)
    a = np.linalg.inv(covariance)[0]
    a /= a[0]
    errors = np.mean(abs(a @ both) ** 2, axis=1) + 0.01 * np.vdot(a, a).real
    np.testing.assert_allclose(found.predictor, a, atol=1e-9)
    np.testing.assert_allclose([*found.errors[0, ends], *found.errors[1, np.array(ends) - 4]], errors)
    assert np.isinf(found.errors[0, [0, 3, 17, 21]]).all()


def test_the_gain_of_blocks_is_that_of_separate_least_squares_predictors():
    x = noisy(on_panel(Panel(columns=8, rows=2), 3)[0], 15).astype("c8")
    loading = 0.003 * np.mean(abs(x) ** 2)

    def error(order, kinds):
        total = freedom = 0
        for kind in set(kinds[order:]):
            windows = np.concatenate(
                [x[:, n - np.arange(order + 1)] for n in range(order, 16) if kinds[n] == kind]
            )
            if len(windows) > order + 1:
                gram = windows.T.astype(complex) @ windows.conj() + loading * len(windows) * np.eye(order + 1)
                total, freedom = total + 1 / np.linalg.inv(gram)[0, 0].real, freedom + len(windows) - order
        return total / freedom

    expected = max(
        np.log(error(order, [0] * 16) / error(order, [min(n % block, order) for n in range(16)]))
        for order in (1, 2)
        for block in (2, 4, 8)
    )
    found = evenness.evenness_of(x.reshape(1, -1), np.ones(1), np.arange(48).reshape(3, 16))
    assert found.blocks == pytest.approx(expected, rel=1e-4)


def test_taps_are_the_inverse_dft_at_the_paths_and_the_twist_is_the_squint():
    h = clean(paths=[(1, 700e-9, 50)])
    path, row = np.array([[700e-9], [np.sin(np.radians(50))]]), np.arange(32)[None]
    found = taps.Taps(*taps.take_taps(h, 1.0, path, 0, 360e3, 0.5, 0.0, np.ones(32, complex), row))
    np.testing.assert_allclose(found.values, np.fft.ifft(h, axis=0)[[16, 17, 15, 18, 14]], atol=1e-5)
    assert found.twist == pytest.approx(
        np.pi * np.sin(np.radians(50)) * 360e3 / 7.25e9 * 64 * 32 / 12, rel=0.02
    )


def users_of(name, array, ports_each, **fields):
    source = FileUsers(name, 24, array=array, user_antennas=ports_each, **fields)
    return source.pick(np.random.default_rng(0)).uplink(), CellSpec(**source.cell_fields()).to_cell()


@pytest.mark.parametrize("name", ["munich", "uma"])
def test_rich_channels_are_seldom_warned_of_and_a_panel_sent_to_one_row_is(name):
    rng = np.random.default_rng(1)
    said = []
    for array in (("32x1x1", 1), ("8x2x2", 2)):
        uplinks, cell = users_of(name, *array)
        said += [warnings_of(h, cell) for snr_db in (10, np.inf) for h in add_noise(uplinks, snr_db, rng)]
    assert sum(map(bool, said)) < 0.03 * len(said)

    row = users_of(name, "32x1x1", 1)[1]
    for array in ("16x1x2", "8x2x2", "16x2x1", "8x4x1"):
        soundings = add_noise(users_of(name, array, 1)[0], 10, rng)
        assert sum("`array`" in str(warnings_of(h, row)) for h in soundings) >= 20


@pytest.mark.parametrize("wavelengths", [3.2, 4.2, 6.4])
def test_rows_that_are_subarrays_are_seldom_warned_of(wavelengths):
    rng, said = np.random.default_rng(1), []
    for array in ("8x2x2", "4x4x2", "8x2x1"):
        uplinks, cell = users_of("uma", array, 2, row_spacing_m=0.14 * wavelengths)
        said += [warnings_of(h, cell) for h in add_noise(uplinks, 20, rng)]
    assert sum(map(bool, said)) < 0.03 * len(said)


def odd_sounding(rng):
    """Paths on any small array, with any mixture of faults."""
    columns, rows = rng.choice([1, 2, 3, 4, 6, 16]), rng.choice([1, 2, 4])
    panel = Panel(
        columns=int(columns), rows=int(rows + (columns * rows == 1)), polarizations=int(rng.choice([1, 2]))
    )
    pilots = rng.choice([8, 9, 13, 24, 37, 48])
    paths = [(rng.random(), 2e-6 * rng.random(), rng.uniform(-90, 90)) for _ in range(rng.integers(1, 4))]
    h = noisy(on_panel(panel, rng.integers(1, 5), pilots, paths), rng.choice([-10, 10, np.inf]))
    faults = [
        lambda: np.roll(h, pilots // 2, axis=0),
        lambda: h * (rng.random((pilots, 1, 1)) > 0.3),
        lambda: h * (np.arange(pilots) % 2)[:, None, None],
        lambda: h * (rng.random(h.shape[1:]) > 0.1),
        lambda: h + 40 * (rng.random((pilots, 1, 1)) > 0.93),
        lambda: h * np.exp(7j * rng.random(panel.antennas)),
        lambda: h[np.arange(pilots) // 4],
        lambda: h * np.exp(1j * (np.arange(pilots) % 4))[:, None, None],
        lambda: h * 10.0 ** rng.choice([-13, 13]),
    ]
    for fault in rng.permutation(len(faults))[: rng.integers(4)]:
        h = faults[fault]()
    cell = Cell(
        array=panel, max_paths=int(rng.choice([1, 4, 16])), max_delay_s=rng.choice([None, None, 5e-7])
    )
    return h.astype(rng.choice(["c8", "c16"])), cell


def test_no_sounding_breaks_a_check_compiles_it_again_or_is_extracted_without_end(monkeypatch):
    inputs.warm_up()
    extractions = []
    monkeypatch.setattr(
        case_module, "extract_paths", lambda *job: extractions.append(1) or extract_paths(*job)
    )
    rng, warned = np.random.default_rng(0), 0
    for _ in range(600):
        extractions.clear()
        try:
            warned += bool(warnings_of(*odd_sounding(rng)))
        except Invalid:
            continue
        assert len(extractions) <= case_module.MAX_TRIALS
    assert warned > 200
    kernels = precheck.precheck, continuity._predict, taps.take_taps, evenness._gains, ports.compare_ports
    assert [len(kernel.signatures) for kernel in kernels] == [1] * 5
