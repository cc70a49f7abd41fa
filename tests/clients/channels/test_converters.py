"""Against channels that the tools themselves made: see data/make_tool_fixtures.py."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from blindbeam_client.channels.converters import from_deepmimo, from_sionna
from blindbeam_client.channels.site import Panel, Site

DATA = Path(__file__).parent / "data"
CARRIERS = {"ul_carrier_hz": 1.95e9, "dl_carrier_hz": 2.14e9}
WAVELENGTH_M = 299_792_458.0 / 1.95e9


def recorded(name):
    with np.load(DATA / name) as file:
        return dict(file)


def uplink(file, panel, row_wavelengths, pilot_spacing_hz, pilots):
    """The channels at their true level, [users, pilots, ports, antennas]."""
    site = Site(
        panel=panel,
        element_spacing_m=WAVELENGTH_M / 2,
        row_spacing_m=row_wavelengths * WAVELENGTH_M,
        pilots=pilots,
        pilot_spacing_hz=pilot_spacing_hz,
        resource_blocks=1,
        rb_spacing_hz=1,
        **CARRIERS,
    )
    rays = file.rays(
        site, np.arange(file.users), np.full(file.users, file.ports), 0, np.random.default_rng(0)
    )
    return rays.uplink() * np.sqrt(panel.antennas * 10 ** (file.path_gain_db / 10))[:, None, None, None]


def distance(ours, theirs):
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(ours, theirs, strict=True))


def sionna(**options):
    trace = recorded("sionna.npz")
    arrays = {"tx_array": SimpleNamespace(array_size=8), "rx_array": SimpleNamespace(array_size=1)}
    scene = SimpleNamespace(transmitters={"site": SimpleNamespace(orientation=trace["orientation"])})
    return trace, from_sionna(scene, SimpleNamespace(**trace, **arrays), **CARRIERS, **options)


def test_a_panel_from_sionnas_paths_is_sionnas_own_and_in_no_other_order():
    trace, file = sionna()
    assert (file.users, file.left_out, file.ports, file.polarizations) == (2, 1, 2, 2)
    theirs = np.moveaxis(trace["cfr"][:2, :, 0, :, 0], -1, 1)
    assert distance(uplink(file, Panel(4, 2, 2, "sionna"), 0.8, 1e6, 2), theirs) < 0.01
    for order in ("quadriga", "polarization,row,column"):
        assert distance(uplink(file, Panel(4, 2, 2, order), 0.8, 1e6, 2), theirs) > 0.5


def test_arrival_gives_sionnas_doppler_shifts():
    trace, file = sionna()
    used = file.gain_ul[0].any(axis=(1, 2))
    ours = (file.arrival[0] @ trace["velocity"] / WAVELENGTH_M)[used]
    np.testing.assert_allclose(
        np.sort(ours), np.sort(trace["doppler"][0, 0][trace["tau"][0, 0] > 0]), atol=0.01
    )


def test_a_panel_from_deepmimos_paths_is_deepmimos_own():
    dataset = recorded("deepmimo.npz")
    file = from_deepmimo(dataset, traced_hz=1.95e9, rotation_deg=[10, 20, -135], **CARRIERS)
    assert (file.users, file.left_out) == (3, 1)
    theirs = np.sqrt(64) * np.moveaxis(dataset["channel"][[0, 1, 3]], -1, 1)
    assert distance(uplink(file, Panel(4, 2, 1, "deepmimo"), 0.5, 120e3, 3)[:, 1:], theirs) < 0.002


def test_thinning_keeps_the_power_and_the_spread_of_faint_rays():
    rng, shape = np.random.default_rng(0), (1, 5000)
    dataset = {name: rng.uniform(30, 90, shape) for name in ("phase", "aod_az", "aod_el", "aoa_az", "aoa_el")}
    dataset |= {"power": rng.uniform(-130, -120, shape), "delay": rng.uniform(1e-6, 2e-6, shape)}
    dataset["power"][0, 7], dataset["delay"][0, 7] = -90, 0
    whole, thin = (from_deepmimo(dataset, traced_hz=2e9, max_rays=n, **CARRIERS) for n in (5000, 200))
    assert thin.delay_s.shape[1] <= 200
    assert thin.path_gain_db == pytest.approx(whole.path_gain_db)
    powers = [np.abs(file.gain_ul.ravel()) ** 2 for file in (whole, thin)]
    assert (powers[1].sum(), powers[1][0]) == pytest.approx((1, powers[0][0]), rel=1e-5)
    assert powers[1] @ thin.delay_s[0] == pytest.approx(powers[0] @ whole.delay_s[0], rel=0.06)


def test_what_does_not_convert_is_named():
    dataset = recorded("deepmimo.npz")
    with pytest.raises(ValueError, match="lacks 'phase'"):
        from_deepmimo({"power": dataset["power"]}, traced_hz=2e9, **CARRIERS)
    with pytest.raises(ValueError, match="several base stations"):
        from_deepmimo({name: [array] for name, array in dataset.items()}, traced_hz=2e9, **CARRIERS)
    with pytest.raises(ValueError, match="in Hz"):
        from_deepmimo(dataset, traced_hz=3.5, **CARRIERS)
    with pytest.raises(ValueError, match="transmitter must be 0 to 0"):
        sionna(transmitter=1)
