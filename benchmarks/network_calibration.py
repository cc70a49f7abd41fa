"""The hexagonal networks against TR 38.901's large-scale calibration for UMa at 6 GHz (section 7.8.1).

    pip install '.[sionna]'
    python benchmarks/network_calibration.py

The reference is the median of the companies in 3GPP's R1-165974, as copied in NVIDIA Aerial.
"""

import numpy as np

from blindbeam_client import terminal
from blindbeam_client.arrays import Real
from blindbeam_client.channels.hexagonal import Hexagons

PERCENTILES = (5, 25, 50, 75, 95)
REFERENCE_DB = {
    "coupling gain": (-150.1, -133.5, -119.9, -105.8, -86.0),
    "wideband SINR": (-9.2, 0.5, 5.9, 14.0, 24.7),
    "without noise": (-1.0, 3.0, 8.6, 16.4, 25.6),
}
DROP = Hexagons(
    sites=19,
    spacing_m=500,
    least_distance_m=35,
    ul_carrier_hz=6e9,
    dl_carrier_hz=6e9,
    high_loss=0.5,
    in_cars=False,
    rays_a_cluster=0,
)
RADIO = {"stack": 10, "stack_spacing": 0.5, "tilt_deg": 12, "power_dbm": 49, "noise_figure_db": 9}


def measured_db(drops: int) -> Real:
    """The percentiles of each figure, [3, 5]."""
    networks = [DROP.draw(seed).with_radio(resource_blocks=111, **RADIO) for seed in range(drops)]  # 20 MHz
    figures = [
        (10 * np.log10(one.coupling.max(axis=1)), one.sinr_db(), one.sinr_db(noise=False)) for one in networks
    ]
    return np.asarray(np.percentile(np.concatenate(figures, axis=1), PERCENTILES, axis=1).T)


def main() -> None:
    table = terminal.new_table("dB, ours (3GPP's)", *map(str, PERCENTILES))
    for (name, theirs), ours in zip(REFERENCE_DB.items(), measured := measured_db(8), strict=True):
        table.add_row(name, *(f"{a:.1f} ({b:.1f})" for a, b in zip(ours, theirs, strict=True)))
    terminal.show(
        table, f"The largest difference is {abs(measured - [*REFERENCE_DB.values()]).max():.1f} dB."
    )


if __name__ == "__main__":
    main()
