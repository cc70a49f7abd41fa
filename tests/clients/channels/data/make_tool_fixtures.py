"""Record paths and the channels that Sionna RT and DeepMIMO themselves make of them.

Run here, with sionna-rt and deepmimo installed. The files are from their versions 2.2.0 and 4.0.5.
"""

import deepmimo as dm
import mitsuba as mi
import numpy as np
import sionna.rt as rt


def record_sionna():
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 1.95e9
    scene.tx_array = rt.PlanarArray(
        num_rows=2, num_cols=4, vertical_spacing=0.8, pattern="tr38901", polarization="cross"
    )
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="VH")
    orientation, velocity = [0.4, 0.15, 0.3], [3.0, 4.0, 0.0]
    scene.add(rt.Transmitter("site", position=[-40, 2, 20], orientation=orientation))
    for index, position in enumerate([[10, -3, 1.5], [30, 5, 1.5], [0, 0, -50]]):  # the last is underground
        scene.add(rt.Receiver(f"ue{index}", position, orientation=[index, 0, 0], velocity=velocity))
    paths = rt.PathSolver()(scene, max_depth=2, samples_per_src=20_000, refraction=False)
    names = ("tau", "theta_t", "phi_t", "theta_r", "phi_r", "doppler")
    np.savez_compressed(
        "sionna.npz",
        a=np.array([np.asarray(part) for part in paths.a]),
        cfr=paths.cfr(mi.Float([-1e6, 0]), normalize_delays=False, out_type="numpy"),
        orientation=orientation,
        velocity=velocity,
        **{name: np.asarray(getattr(paths, name)) for name in names},
    )


def record_sionna_uplink():
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 1.95e9
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="VH")
    scene.rx_array = rt.PlanarArray(
        num_rows=2, num_cols=4, vertical_spacing=0.8, pattern="tr38901", polarization="cross"
    )
    site, orientation = [-40, 2, 20], [0.4, 0.0, 0.0]
    users = [[10, -3, 1.5], [30, 5, 1.5], [-5, 6, 1.5], [0, -5, 30]]
    scene.add(rt.Receiver("site", position=site, orientation=orientation))
    for index, position in enumerate(users):
        scene.add(rt.Transmitter(f"ue{index}", position, orientation=[index, 0, 0]))
    paths = rt.PathSolver()(scene, max_depth=1, samples_per_src=20_000, refraction=False)
    direct = rt.PathSolver()(scene, max_depth=0)
    pilots_hz = mi.Float(120e3 * np.arange(-4, 4))
    np.savez_compressed(
        "sionna_uplink.npz",
        a=np.array([np.asarray(part) for part in paths.a]),
        cfr=paths.cfr(mi.Float([-1e6, 0]), normalize_delays=False, out_type="numpy"),
        direct_cfr=direct.cfr(pilots_hz, normalize_delays=False, out_type="numpy"),
        orientation=orientation,
        offsets=np.subtract(users, site),
        **{
            name: np.asarray(getattr(paths, name)) for name in ("tau", "theta_t", "phi_t", "theta_r", "phi_r")
        },
    )


def record_deepmimo():
    rng, shape = np.random.default_rng(0), (4, 5)
    ranges = {"power": (-120, -90), "phase": (-180, 180), "delay": (1e-7, 1e-6)}
    ranges |= {"aod_az": (-180, 180), "aoa_az": (-180, 180), "aod_el": (60, 150), "aoa_el": (30, 120)}
    paths = {name: rng.uniform(*limits, shape).astype(np.float32) for name, limits in ranges.items()}
    for values in paths.values():
        values[1, 3:] = values[2] = np.nan
    dataset = dm.Dataset({**paths, "rx_pos": np.zeros((4, 3)), "doppler": np.zeros(shape)})
    parameters = dm.ChannelParameters()
    parameters.doppler = 1
    parameters.bs_antenna.shape, parameters.bs_antenna.rotation = np.array([4, 2]), np.array([10, 20, -135])
    parameters.ofdm.subcarriers, parameters.ofdm.bandwidth = 64, 7.68e6
    parameters.ofdm.selected_subcarriers = np.arange(2)
    np.savez_compressed("deepmimo.npz", channel=dataset.compute_channels(parameters), **paths)


if __name__ == "__main__":
    record_sionna()
    record_sionna_uplink()
    record_deepmimo()
