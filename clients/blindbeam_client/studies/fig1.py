"""Fig. 1: the error of the reconstructed channel against the duplex gap."""

import itertools
import math
from typing import Any

import numpy as np

from blindbeam_client.arrays import Real
from blindbeam_client.channels.model import Scenario
from blindbeam_client.channels.truth import Rays
from blindbeam_client.client import Client
from blindbeam_client.scoring import mean_interval
from blindbeam_client.simulate.experiment import Experiment
from blindbeam_client.simulate.lab import Lab
from blindbeam_client.simulate.soundings import sound_draw
from blindbeam_client.studies.report import Plan, Report, interval_fields
from blindbeam_client.style import Figure
from blindbeam_client.terminal import new_table

# The cell's blocks are the gaps: 0 to 1 GHz above the uplink carrier. Each draw is one user.
_SCENARIO = Scenario(
    users=1, ul_carrier_hz=7.15e9, dl_carrier_hz=7.65e9, resource_blocks=11, rb_spacing_hz=100e6
)
_CURVES = {
    "mse": "2D-NOMP",
    "cramer_rao": "Cramér-Rao bound",
    "ecm_trace": "trace of the observed-Fisher ECM",
}
_LOOKS: tuple[dict[str, Any], ...] = (
    {"marker": "o"},
    {"color": "black", "linestyle": ":"},
    {"marker": "x", "linestyle": "--"},
)
_GROUPS = {"resolved": "Users whose paths are resolvable", "all": "All users"}


def run(lab: Lab, plan: Plan) -> Report:
    """MSE against the duplex gap, with the Cramér-Rao bound and the ECM's trace."""
    experiment = plan.experiment(draws=1000, channels=_SCENARIO, methods={"estimate": "mrt:diagonal"})
    measured = lab.map(measure, [experiment], "fig1")[0]
    errors = np.array([values for values, _ in measured])
    resolved = np.array([apart for _, apart in measured])
    groups = {"resolved": errors[resolved], "all": errors} if resolved.any() else {"all": errors}
    gaps_mhz = np.round((_SCENARIO.site.block_frequencies_hz - _SCENARIO.ul_carrier_hz) / 1e6, 6).tolist()
    curves = {
        (group, name): [mean_interval(at_gap) for at_gap in values[:, index].T]
        for group, values in groups.items()
        for index, name in enumerate(_CURVES)
    }

    rows = []
    for group, rb in itertools.product(groups, range(len(gaps_mhz))):
        row = {"users": group, "count": len(groups[group]), "gap_mhz": gaps_mhz[rb]}
        for name in _CURVES:
            row |= interval_fields(name, curves[group, name][rb])
        rows.append((experiment, row))
    table = new_table(
        "gap, MHz", *(f"{gap:g}" for gap in gaps_mhz[::2]), title="Fig. 1: mean squared error, dB"
    )
    for (group, name), points in curves.items():
        table.add_row(f"{group}: {_CURVES[name]}", *(f"{10 * math.log10(p.mean):.1f}" for p in points[::2]))

    def draw(canvas: Figure) -> None:
        panels = canvas.subplots(1, len(groups), sharey=True, squeeze=False)[0]
        for axes, group in zip(panels, groups, strict=True):
            for (name, label), look in zip(_CURVES.items(), _LOOKS, strict=True):
                means = np.array([point.mean for point in curves[group, name]])
                half_widths = np.nan_to_num([point.half_width for point in curves[group, name]])
                axes.plot(gaps_mhz, means, label=label, **look)
                if name == "mse":
                    axes.fill_between(
                        gaps_mhz, np.maximum(means - half_widths, means / 10), means + half_widths, alpha=0.2
                    )
            title = f"{_GROUPS[group]} ({len(groups[group])})"
            axes.set(xlabel="Gap between uplink and downlink (MHz)", yscale="log", title=title)
        panels[0].set_ylabel("Mean squared error")
        panels[0].legend(loc="lower right")

    return Report(rows=rows, tables=[table], draw=draw, size_in=(7.2, 3.4))


def _resolved(paths: Rays) -> bool:
    """Whether every two of the first user's paths lie a resolution cell apart, in delay or in angle.

    As two paths merge, the bound grows without limit, so a few such users govern its mean over all.
    """
    site = paths.site
    delay_cells = paths.delays_s[0] * site.pilots * site.pilot_spacing_hz
    pairs = itertools.combinations(
        zip(delay_cells, paths.horizontal[0] * site.panel.columns / 2, strict=True), 2
    )
    return all(np.abs(np.subtract(one, other)).max() >= 1 for one, other in pairs)


def measure(client: Client, experiment: Experiment, index: int) -> tuple[Real, bool]:
    """For the first user: the squared error, its bound and its estimate, [3, blocks], and `_resolved`."""
    from blindbeam.phy import Cell, cramer_rao_bound  # loads Numba, which the client alone does without

    with sound_draw(client, experiment, index) as sounded:
        paths, scenario = sounded.draw, experiment.channels
        assert isinstance(paths, Rays)
        blocks = range(scenario.resource_blocks)
        estimates = [sounded.cell.estimate(sounded.results[0].user_id, rb, ecm="diagonal") for rb in blocks]
    bounds = [
        cramer_rao_bound(
            Cell(**scenario.cell_fields()),
            delays_s=paths.delays_s[0],
            sines=paths.horizontal[0],
            gains=paths.ul_gains[0, :, 0, 0],
            pilots=paths.site.pilots,
            noise_variance=experiment.ul_noise_variance,
            rb=rb,
        )
        for rb in blocks
    ]
    errors = paths.downlink()[0, :, 0] - [estimate.channel for estimate in estimates]
    values = np.array(
        [
            np.sum(np.abs(errors) ** 2, axis=1),
            [np.trace(bound).real for bound in bounds],
            [np.trace(estimate.error_covariance).real for estimate in estimates],
        ]
    )
    return values, _resolved(paths)
