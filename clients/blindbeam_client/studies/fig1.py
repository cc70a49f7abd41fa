"""Fig. 1: the error of the reconstructed channel against the duplex gap."""

import math
from typing import TYPE_CHECKING

import numpy as np

from blindbeam_client.arrays import Real
from blindbeam_client.channels.model import Scenario
from blindbeam_client.client import Client
from blindbeam_client.scoring import mean_interval
from blindbeam_client.simulate.experiment import Experiment
from blindbeam_client.simulate.lab import Lab
from blindbeam_client.simulate.plots import draw_curve
from blindbeam_client.simulate.trial import sound_draw
from blindbeam_client.studies.report import Plan, Report, interval_fields
from blindbeam_client.terminal import new_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The cell's blocks are the gaps: 0 to 1 GHz above the uplink carrier. Each draw is one user.
_SCENARIO = Scenario(
    users=1, ul_carrier_hz=7.15e9, dl_carrier_hz=7.65e9, resource_blocks=11, rb_spacing_hz=100e6
)
_CURVES = {
    "mse": "2D-NOMP",
    "cramer_rao": "Cramér-Rao bound",
    "ecm_trace": "trace of the observed-Fisher ECM",
}


def run(lab: Lab, plan: Plan) -> Report:
    """MSE against the duplex gap, with the Cramér-Rao bound and the ECM's trace."""
    experiment = plan.experiment(draws=1600, channels=_SCENARIO, methods={"estimate": "mrt:diagonal"})
    errors = np.array(lab.map(measure, [experiment], "fig1")[0])
    gaps_mhz = np.round((_SCENARIO.block_frequencies_hz - _SCENARIO.ul_carrier_hz) / 1e6, 6).tolist()
    curves = {
        name: [mean_interval(errors[:, index, rb]) for rb in range(len(gaps_mhz))]
        for index, name in enumerate(_CURVES)
    }

    rows = []
    table = new_table("gap, MHz", "MSE", "bound", "ECM's trace", title="Fig. 1: dB below the channel's power")
    for rb, gap_mhz in enumerate(gaps_mhz):
        fields = [interval_fields(name, curve[rb]) for name, curve in curves.items()]
        rows.append((experiment, {"gap_mhz": gap_mhz} | fields[0] | fields[1] | fields[2]))
        table.add_row(
            f"{gap_mhz:g}", *(f"{-10 * math.log10(curve[rb].mean):.2f}" for curve in curves.values())
        )

    def draw(canvas: "Figure") -> None:
        axes = canvas.subplots()
        looks = ({"marker": "o"}, {"color": "black", "linestyle": ":"}, {"marker": "x", "linestyle": "--"})
        for (name, label), look in zip(_CURVES.items(), looks, strict=True):
            draw_curve(axes, gaps_mhz, curves[name], label, **look)
        axes.set(xlabel="Gap between uplink and downlink (MHz)", ylabel="Mean squared error", yscale="log")
        axes.legend(loc="lower right")

    return Report(rows=rows, tables=[table], draw=draw)


def measure(client: Client, experiment: Experiment, index: int) -> Real:
    """For the first user of a draw: the squared error, its bound and its estimate, [3, blocks]."""
    from blindbeam.phy import Cell, cramer_rao_bound  # loads Numba, which the client alone does without

    with sound_draw(client, experiment, index) as sounded:
        paths = sounded.draw.paths
        assert paths is not None
        scenario = paths.scenario
        blocks = range(scenario.resource_blocks)
        estimates = [sounded.cell.estimate(sounded.results[0].user_id, rb, ecm="diagonal") for rb in blocks]
    bounds = [
        cramer_rao_bound(
            Cell(**scenario.cell_fields()),
            delays_s=paths.delays_s[0],
            sines=paths.sines[0],
            gains=paths.ul_gains[0],
            pilots=scenario.pilots,
            noise_variance=10 ** (-experiment.ul_snr_db / 10) / scenario.antennas,
            rb=rb,
        )
        for rb in blocks
    ]
    errors = paths.downlink()[0] - [estimate.channel for estimate in estimates]
    return np.array(
        [
            np.sum(np.abs(errors) ** 2, axis=1),
            [np.trace(bound).real for bound in bounds],
            [np.trace(estimate.error_covariance).real for estimate in estimates],
        ]
    )
