"""The checks' measures against literal equations, and soundings of every odd shape."""

import numpy as np
import pytest

from blindbeam.errors import Invalid
from blindbeam.inputs.diagnosis import case as case_module
from blindbeam.inputs.diagnosis import continuity, evenness, squint, taps
from blindbeam.phy import Cell, Panel, extract_paths
from tests.service.inputs.bodies import clean, noisy, on_panel
from tests.service.inputs.diagnosis.faults import warnings_of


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
    delay = 700e-9 * 360e3 * 64
    found = taps.taps_of(h, [delay], 0.0)
    np.testing.assert_allclose(found.values, np.fft.ifft(h, axis=0)[[16, 17, 15, 18, 14]], atol=1e-5)
    _, twist = squint.twist_of(h[:, None], delay, np.sin(np.radians(50)) / 2)
    assert twist == pytest.approx(np.pi * np.sin(np.radians(50)) * 360e3 / 7.25e9 * 64 * 32 / 12, rel=0.02)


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


def test_no_sounding_breaks_a_check_or_is_extracted_without_end(monkeypatch):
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
