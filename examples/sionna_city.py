"""Trace a city with Sionna RT, save its rays, and score the service on them.

    pip install '.[sionna]'
    python examples/sionna_city.py etoile --out etoile_rays.npz

Without a GPU, Sionna RT needs LLVM, such as Debian's libllvm19.
"""

import argparse
from typing import Any

import mitsuba as mi
import numpy as np
import sionna.rt as rt

from blindbeam_client.channels.converters import from_sionna
from blindbeam_client.channels.rays import RayFile, save_rays
from blindbeam_client.channels.site import Panel, Site, panel_spacings_m
from blindbeam_client.channels.traced import CITY_NOTICE, MAST_M, USER_HEIGHT_M, heights_m, open_scene, trace

UL_CARRIER_HZ, DL_CARRIER_HZ = 1.95e9, 2.14e9
# Scenes on level ground: a roof's x and y in metres, and the sector's bearing from the x axis in degrees.
SITES = {"etoile": (75.0, 43.0, 170.0), "florence": (-100.0, 0.0, -45.0)}


def build_scene(city: str, users: int, rng: np.random.Generator) -> Any:
    """A sector on a roof, and users in the streets 30 to 300 m away, within 60 degrees of its bearing."""
    scene = open_scene(city, UL_CARRIER_HZ)
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="tr38901", polarization="cross")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="VH")

    x, y, bearing_deg = SITES[city]
    roof_m = float(heights_m(scene, np.array([complex(x, y)]))[0])
    facing = [float(np.radians(bearing_deg)), 0.0, 0.0]
    scene.add(rt.Transmitter("site", position=[x, y, roof_m + MAST_M], orientation=facing))

    bearings = np.radians(bearing_deg + rng.uniform(-60, 60, 50 * users))
    places = complex(x, y) + np.sqrt(rng.uniform(30**2, 300**2, len(bearings))) * np.exp(1j * bearings)
    outdoors = places[np.abs(heights_m(scene, places)) < 0.5]
    for index, place in enumerate(outdoors[:users].tolist()):
        turned = [rng.uniform(0, 2 * np.pi), 0.0, 0.0]
        scene.add(rt.Receiver(f"ue{index}", [place.real, place.imag, USER_HEIGHT_M], orientation=turned))
    return scene


def convert(scene: Any, paths: Any, **options: Any) -> RayFile:
    return from_sionna(scene, paths, ul_carrier_hz=UL_CARRIER_HZ, dl_carrier_hz=DL_CARRIER_HZ, **options)


def panel_mismatch(scene: Any) -> float:
    """The relative distance between an 8x2x2 panel built from the rays, and Sionna's own."""
    column_m, row_m = panel_spacings_m(DL_CARRIER_HZ)
    wavelength_m = float(scene.wavelength[0])
    scene.tx_array = rt.PlanarArray(
        num_rows=2,
        num_cols=8,
        horizontal_spacing=column_m / wavelength_m,
        vertical_spacing=row_m / wavelength_m,
        pattern="tr38901",
        polarization="cross",
    )
    paths = rt.PathSolver()(scene, max_depth=2, samples_per_src=20_000, refraction=False)
    theirs = paths.cfr(mi.Float([0.0]), normalize_delays=False, out_type="numpy")[:, :, 0, :, 0, 0]
    theirs = theirs[theirs.any(axis=(1, 2))]

    file = convert(scene, paths)
    site = Site(
        panel=Panel(8, 2, 2, order="sionna"),
        element_spacing_m=column_m,
        row_spacing_m=row_m,
        ul_carrier_hz=UL_CARRIER_HZ,
        dl_carrier_hz=DL_CARRIER_HZ,
        pilots=1,
        pilot_spacing_hz=120e3,
        resource_blocks=1,
        rb_spacing_hz=360e3,
    )
    rays = file.rays(site, np.arange(file.users), np.full(file.users, 2), 0.0, np.random.default_rng(0))
    assert file.path_gain_db is not None
    ours = rays.uplink()[:, 0] * np.sqrt(32 * 10 ** (file.path_gain_db / 10))[:, None, None]
    return float(np.max(np.linalg.norm(ours - theirs, axis=(1, 2)) / np.linalg.norm(theirs, axis=(1, 2))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("city", nargs="?", choices=SITES, default="etoile")
    parser.add_argument("--users", type=int, default=48)
    parser.add_argument("--samples", type=int, default=200_000, help="rays launched")
    parser.add_argument("--out", help="the ray file to write (default: CITY_rays.npz)")
    parser.add_argument("--draws", type=int, default=8, help="sets of users to score; 0 only traces")
    arguments = parser.parse_args()
    out = arguments.out or f"{arguments.city}_rays.npz"

    scene = build_scene(arguments.city, arguments.users, np.random.default_rng(0))
    paths = trace(scene, arguments.samples)
    file = convert(scene, paths, notice=CITY_NOTICE.format(city=arguments.city))
    save_rays(out, file)
    print(f"Wrote {file.users} users to {out}; no ray reached {file.left_out} more.")
    print(f"A panel built from rays is within {panel_mismatch(scene):.1e} of Sionna's own, for every user.")

    if arguments.draws:
        from blindbeam_client.simulate import Experiment, FileUsers, simulate

        methods = {"two layers": "rsma", "one layer": "rsma:layers=1"}
        channels = FileUsers(out, array="8x2x2", user_antennas=2)
        print(simulate(Experiment(methods=methods, channels=channels, snrs_db=[25], draws=arguments.draws)))


if __name__ == "__main__":
    main()
