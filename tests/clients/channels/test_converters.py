"""Against channels that the tools themselves made: see data/make_tool_fixtures.py."""

import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from blindbeam import phy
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


def sionna(frequency=1.95e9, **options):
    trace = recorded("sionna.npz")
    arrays = {"tx_array": SimpleNamespace(array_size=8), "rx_array": SimpleNamespace(array_size=1)}
    stations = {"site": SimpleNamespace(orientation=trace["orientation"])}
    scene = SimpleNamespace(transmitters=stations, frequency=[frequency])
    return trace, from_sionna(scene, SimpleNamespace(**trace, **arrays), **CARRIERS, **options)


def sionna_uplink(users=4, elements=8, **options):
    """Of the recorded scene, so many users who transmit, and so many of the elements that receive."""
    trace = recorded("sionna_uplink.npz")
    paths = {name: trace[name][:, :users] for name in ("tau", "theta_t", "phi_t", "theta_r", "phi_r")}
    paths["a"] = trace["a"][:, :, :: 8 // elements, :users]
    arrays = {"tx_array": SimpleNamespace(array_size=1), "rx_array": SimpleNamespace(array_size=elements)}
    scene = SimpleNamespace(
        receivers={"site": SimpleNamespace(orientation=trace["orientation"])},
        transmitters={user: SimpleNamespace(orientation=[user, 0, 0]) for user in range(users)},
    )
    return trace, from_sionna(scene, SimpleNamespace(**paths, **arrays), **CARRIERS, **options)


def test_a_panel_from_sionnas_paths_is_sionnas_own_and_in_no_other_order():
    trace, file = sionna()
    assert (file.users, file.left_out, file.ports, file.polarizations) == (2, 1, 2, 2)
    theirs = np.moveaxis(trace["cfr"][:2, :, 0, :, 0], -1, 1)
    assert distance(uplink(file, Panel(4, 2, 2, "sionna"), 0.8, 1e6, 2), theirs) < 0.01
    for order in ("quadriga", "polarization,row,column"):
        assert distance(uplink(file, Panel(4, 2, 2, order), 0.8, 1e6, 2), theirs) > 0.5


@pytest.mark.parametrize("elements", [8, 1])
def test_users_who_transmit_give_the_panel_that_sionna_receives_on(elements):
    trace, file = sionna_uplink(elements=elements, receiver=0)
    assert (file.users, file.ports, file.polarizations) == (4, 2, 2)
    theirs = trace["cfr"][0, :, :, :, 0].transpose(1, 3, 2, 0)
    assert distance(uplink(file, Panel(4, 2, 2, "sionna"), 0.8, 1e6, 2), theirs) < 0.01
    towards_site = -trace["offsets"] / np.linalg.norm(trace["offsets"], axis=1, keepdims=True)
    np.testing.assert_allclose(file.arrival[:, 0], towards_site, atol=1e-4)


@pytest.mark.parametrize(("users", "elements"), [(4, 8), (4, 1), (1, 8)])
def test_a_scene_that_looks_like_an_uplink_must_name_its_base_station(users, elements):
    with pytest.raises(ValueError, match="receiver=0 or transmitter=0"):
        sionna_uplink(users, elements)
    assert sionna_uplink(users, elements, transmitter=0)[1].users == 1
    assert sionna_uplink(users, elements, receiver=0)[1].users == users


def test_the_service_mirrors_sionnas_azimuth_and_keeps_its_elevation():
    trace = recorded("sionna_uplink.npz")
    panel = phy.Panel(columns=4, rows=2, polarizations=2, row_spacing_m=0.8 * WAVELENGTH_M, order="sionna")
    cell = phy.Cell(antennas=16, array=panel, pilot_spacing_hz=120e3, beam_squint=False, **CARRIERS)
    for user, (x, y, z) in enumerate(trace["offsets"]):
        found = phy.extract_paths(phy.Sounding(trace["direct_cfr"][0, :, user, 0, 0].T), cell)
        azimuth, elevation = np.arctan2(y, x) - trace["orientation"][0], np.arctan2(z, np.hypot(x, y))
        assert found.sines[0] == pytest.approx(-np.sin(azimuth) * np.cos(elevation), abs=1e-3)
        assert found.elevations_deg[0] == pytest.approx(np.degrees(elevation), abs=0.1)


def test_paths_that_were_traced_far_from_the_carriers_draw_a_warning():
    with pytest.warns(UserWarning, match=r"traced at 3\.5 GHz.*1\.95 and 2\.14 GHz; set scene\.frequency"):
        sionna(frequency=3.5e9)
    with pytest.warns(UserWarning, match=r"traced at 0\.9 GHz"):
        from_deepmimo(recorded("deepmimo.npz"), traced_hz=0.9e9, **CARRIERS)
    with warnings.catch_warnings(action="error"):
        sionna(frequency=2.14e9)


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


def test_elevations_from_the_horizon_are_refused_until_stated_and_then_give_the_same_rays():
    dataset, options = recorded("deepmimo.npz"), {"traced_hz": 2e9, "rotation_deg": [10, 20, 30], **CARRIERS}
    level = dataset | {name: 90 - dataset[name] for name in ("aod_el", "aoa_el")}
    for name in ("aod_el", "aoa_el"):
        with pytest.raises(ValueError, match=f"{name} holds -.*from the zenith.*elevation_from='horizon'"):
            from_deepmimo(dataset | {name: level[name]}, **options)
    with pytest.raises(ValueError, match=r"from the horizon, -90 to 90.*elevation_from='zenith'"):
        from_deepmimo(dataset, elevation_from="horizon", **options)
    ours, theirs = (
        from_deepmimo(level, elevation_from="horizon", **options),
        from_deepmimo(dataset, **options),
    )
    for name in ("horizontal", "vertical", "arrival", "gain_ul"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6)


@pytest.mark.parametrize("convert", [np.radians, lambda zenith: np.abs(90 - zenith) / 4])
def test_elevations_that_fit_the_zenith_but_point_at_the_sky_draw_a_warning(convert):
    dataset = recorded("deepmimo.npz")
    dataset |= {name: convert(dataset[name]) for name in ("aod_el", "aoa_el")}
    with pytest.warns(UserWarning, match="steeply upwards"):
        from_deepmimo(dataset, traced_hz=2e9, **CARRIERS)
    with warnings.catch_warnings(action="error"):
        from_deepmimo(dataset, traced_hz=2e9, elevation_from="zenith", **CARRIERS)


@pytest.mark.parametrize("second", [np.s_[:], np.s_[:2], np.s_[:, :3], np.s_[:2, :3]])
def test_several_grids_get_one_message_whatever_their_sizes(second):
    grids = {name: [array, array[second]] for name, array in recorded("deepmimo.npz").items()}
    with pytest.raises(ValueError, match=r"must all be \[users, paths\], not .*4, 5.*such as dataset\[0\]"):
        from_deepmimo(grids, traced_hz=2e9, **CARRIERS)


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
    with pytest.raises(ValueError, match="receiver must be 0 to 0"):
        sionna_uplink(receiver=1)
    with pytest.raises(ValueError, match="not both"):
        sionna(transmitter=0, receiver=0)
    with pytest.raises(ValueError, match="'zenith' or 'horizon', not 'up'"):
        from_deepmimo(dataset, traced_hz=2e9, elevation_from="up", **CARRIERS)
