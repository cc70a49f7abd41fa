"""Each kind of misread through the whole service: its warning, and the true paths once it is mended."""

import json
import re

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from blindbeam.phy import Panel
from tests.service.inputs.bodies import clean, fapi, noisy, on_panel
from tests.service.inputs.test_over_http import assert_paths, sound

THREE = ((1, 100e-9, 20), (0.5j, 450e-9, -35), (-0.3, 800e-9, 5))
ROW, PANEL = Panel(columns=32), Panel(columns=8, rows=2, polarizations=2)


def put_cell(http, fields):
    http.put("/cells/default?drop_users=true", json=fields).raise_for_status()


def put_array(http, panel, **fields):
    array = {name: getattr(panel, name) for name in ("columns", "rows", "polarizations", "order")}
    put_cell(http, {"array": array} | fields)


@pytest.fixture(params=[(ROW, 1), (PANEL, 2)], ids=["one row", "a panel with two ports"])
def channel(request, http):
    """Makes the three paths on so many pilots of a cell that it has set up."""
    panel, ports = request.param
    put_array(http, panel)
    return lambda pilots=64: on_panel(panel, ports, pilots, THREE)


def only_warning(answer):
    (warning,) = answer["warnings"]
    return warning


def assert_mended(answer, paths=THREE):
    assert_paths(answer, paths)
    assert answer["warnings"] == []


@pytest.mark.parametrize("pilots", [48, 64, 101])
def test_fft_order(http, channel, pilots):
    sent = np.fft.ifftshift(noisy(channel(pilots)), axes=0)
    assert "subcarrier_order=fft" in only_warning(sound(http, sent))
    assert_mended(sound(http, sent, subcarrier_order="fft"))


@pytest.mark.parametrize("guards_hold_noise", [False, True])
def test_fft_order_with_guards(http, channel, guards_hold_noise):
    used = np.isin(np.arange(64), [*range(6, 32), *range(33, 59)])[:, None, None]
    sent = np.fft.ifftshift(noisy(channel() * used) * (used | guards_hold_noise), axes=0)
    left_out, order = sound(http, sent)["warnings"]
    assert ("left out: 0, 27-37" in left_out, "subcarrier_order=fft" in order) == (True, True)
    answer = sound(http, sent, subcarrier_order="fft")
    assert_paths(answer, THREE)
    assert "left out: 0, 27-37" in only_warning(answer)


def test_an_order_that_is_wrongly_given(http, channel):
    assert "leave out subcarrier_order" in only_warning(sound(http, noisy(channel()), subcarrier_order="fft"))


def test_descending_subcarriers(http, channel):
    sent = noisy(channel())[::-1]
    assert re.search("conjugated.*subcarrier_order=descending", only_warning(sound(http, sent)))
    assert_mended(sound(http, sent, subcarrier_order="descending"))


@pytest.mark.parametrize(
    ("pilots", "positions"),
    [(64, "0,2,1,3"), (48, "1,0,2"), (120, "3,0,2,4,1"), (64, "0,4,2,6,1,5,3,7"), (68, "2,0,3,1")],
)
def test_hops_out_of_order(http, channel, pilots, positions):
    order = list(map(int, positions.split(",")))
    hops = np.split(noisy(channel(pilots)), len(order))
    sent = np.concatenate([hops[position] for position in order])
    assert only_warning(sound(http, sent)).endswith(f"hop_positions={positions}")
    assert_mended(sound(http, sent, hop_positions=positions))


def test_hops_with_a_gap_between(http, channel):
    sent = noisy(channel(96))[np.r_[:24, 72:96]]
    assert re.search("jumps at pilots 24.*hop_positions", only_warning(sound(http, sent)))
    assert_mended(sound(http, sent, hop_positions="0,3"))


def test_a_sequence_that_was_not_divided_out(http, channel):
    zadoff_chu = np.exp(-1j * np.pi * 7 * np.arange(64) * np.arange(1, 65) / 61)[:, None, None]
    assert "known sequence" in only_warning(sound(http, noisy(channel()) * zadoff_chu))


@pytest.mark.parametrize(
    ("pilots", "named", "size", "alike"),
    [
        ([32], "32", 30, True),
        ([0], "0", 30, True),
        ([63], "63", 3, False),
        ([9, 40, 41], "9, 40-41", 5, False),
    ],
)
def test_outlying_pilots_are_named_and_left_out(http, channel, pilots, named, size, alike):
    sent = noisy(channel())
    sent[pilots] += size * (1 if alike else noisy(0 * sent[pilots], 0, seed=1))
    answer = sound(http, sent)
    assert_paths(answer, THREE)
    assert f"outlying pilots were left out: {named}." in only_warning(answer)
    assert answer["snr_db"] == pytest.approx(sound(http, noisy(channel()))["snr_db"], abs=0.3)


@pytest.mark.parametrize("snr_db", [10, 25])
@pytest.mark.parametrize(("step", "cubic"), [(2, False), (4, False), (4, True), (12, False)])
def test_interpolated_pilots_give_the_true_paths_and_snr(http, channel, step, cubic, snr_db):
    raw, known = noisy(channel(48), snr_db), step * np.arange(48)
    every = np.arange(-1, known[-1] + 1)
    if cubic:
        sent = CubicSpline(known, raw)(every)
    else:
        sent = np.apply_along_axis(lambda column: np.interp(every, known, column), 0, raw)
    answer = sound(http, sent, pilot_spacing_hz=360e3 / step, first_pilot_hz=-360e3 * (24 + 1 / step))
    assert_paths(answer, THREE)
    assert re.search(f"not white.*one pilot in {step} ", only_warning(answer))
    assert answer["snr_db"] == pytest.approx(sound(http, raw)["snr_db"], abs=0.3)


@pytest.mark.parametrize("prg_size", [1, 2])
def test_aerials_ramp_is_put_back(http, prg_size):
    subcarriers = noisy(clean(384, paths=THREE, spacing_hz=60e3), 15).reshape(16, 24, 32)
    ramps = np.angle(np.sum(subcarriers[:, 1:] * subcarriers[:, :-1].conj(), axis=(1, 2)))
    flat = subcarriers * np.exp(-1j * np.outer(ramps, np.arange(24)))[..., None]
    answer = sound(http, fapi([flat.reshape(-1, 6 * prg_size, 32).mean(axis=1) * 4000], prg_size=prg_size))
    assert "ramp" in only_warning(answer)
    strong = [path for path in answer["paths"] if abs(complex(**path["gain"])) > 80]
    assert [path["delay_s"] for path in strong] == pytest.approx([100e-9, 450e-9, 800e-9], abs=3e-9)
    assert [path["angle_deg"] for path in strong] == pytest.approx([20, -35, 5], abs=0.3)


@pytest.mark.parametrize("in_the_cell", [False, True])
def test_max_delay_leaves_out_another_cyclic_shift(http, channel, in_the_cell):
    own = channel()
    sent = noisy(own + own[:, :, ::-1] * (-1.0) ** np.arange(64)[:, None, None])
    assert len(sound(http, sent)["paths"]) == 6
    if in_the_cell:
        cell = http.get("/cells/default").json()
        put_cell(http, {"array": cell["array"], "max_delay_s": 1.2e-6})
    assert_mended(sound(http, sent, **{} if in_the_cell else {"max_delay_s": 1.2e-6}))
    assert len(sound(http, sent, max_delay_s=2.4e-6)["paths"]) == 6
    assert "no path was found up to max_delay_s" in only_warning(sound(http, sent, max_delay_s=1e-8))


@pytest.mark.parametrize(
    "panel",
    [
        Panel(columns=16, polarizations=2),
        Panel(columns=16, polarizations=2, order="column,polarization"),
        Panel(columns=16, rows=2),
        Panel(columns=8, rows=4),
        Panel(columns=6, rows=3),
        PANEL,
        Panel(columns=8, rows=4, polarizations=2, order="quadriga"),
    ],
    ids=str,
)
@pytest.mark.parametrize("snr_db", [10, np.inf])
def test_a_panel_sent_to_one_row_is_told_its_array(http, panel, snr_db):
    sent = noisy(on_panel(panel, 1, 72, THREE), snr_db)
    put_cell(http, {"antennas": panel.antennas})
    array = json.loads(re.search("`array`.*({.*})", only_warning(sound(http, sent)))[1])
    np.testing.assert_array_equal(Panel(**array).positions, panel.positions)
    put_cell(http, {"array": array})
    assert_mended(sound(http, sent))


@pytest.mark.parametrize(
    "order", ["column,row,polarization", "polarization,row,column", "row,column,polarization"]
)
def test_another_order_of_elements_is_named(http, order):
    true = Panel(columns=8, rows=2, polarizations=2, order=order)
    sent = noisy(on_panel(true, paths=THREE))
    put_array(http, PANEL)
    assert f"array.order to '{order}'" in only_warning(sound(http, sent))
    put_array(http, true)
    assert_mended(sound(http, sent))


@pytest.mark.parametrize("spread_rad", [0.5, 10])
def test_raw_receive_chains(http, channel, spread_rad):
    chains = np.exp(1j * spread_rad * np.random.default_rng(0).standard_normal(32))
    sent = noisy(channel()) * chains
    assert re.search("another order.*ul_calibration", only_warning(sound(http, sent)))
    factors = {"real": chains.real.tolist(), "imag": (-chains.imag).tolist()}
    array = http.get("/cells/default").json()["array"]
    put_cell(http, {"array": array, "ul_calibration": factors})
    assert_mended(sound(http, sent))


def test_shuffled_antennas(http, channel):
    sent = np.random.default_rng(0).permutation(noisy(channel()), axis=-1)
    assert re.search("calibration.*order", only_warning(sound(http, sent)))


@pytest.mark.parametrize(("pilots", "snr_db"), [(64, np.inf), (128, np.inf), (256, 20)])
def test_a_sounding_without_squint_and_one_with_it(http, pilots, snr_db):
    paths = [(gain, delay_s, 2 * angle_deg) for gain, delay_s, angle_deg in THREE]
    f = 360e3 * (np.arange(pilots) - pilots // 2)[:, None]
    flat = sum(
        gain * np.exp(-2j * np.pi * f * delay_s - 1j * np.pi * np.arange(32) * np.sin(np.radians(angle_deg)))
        for gain, delay_s, angle_deg in paths
    )
    assert "beam_squint=false" in only_warning(sound(http, noisy(flat, snr_db)))
    put_array(http, ROW, beam_squint=False)
    assert_mended(sound(http, noisy(flat, snr_db)), paths)
    assert "beam_squint=true" in only_warning(sound(http, noisy(clean(pilots, paths=paths), snr_db)))


def test_symbols_and_users_are_not_taken_for_ports_in_silence(http, channel):
    first = channel()[:, 0]
    other = first[:, ::-1] * np.exp(-2j * np.pi * 0.4 * np.arange(64))[:, None]
    for second, cause in ((first * np.exp(0.3j), "may be OFDM symbols"), (other, "may be users")):
        sent = noisy(np.stack([first, second], axis=1))
        assert cause in sound(http, sent)["warnings"][0]
        assert cause not in str(sound(http, sent, axes="pilot,port,antenna")["warnings"])
