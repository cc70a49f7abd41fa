"""Where rate splitting pays: the gain of RSMA over SDMA across users, SNR and CSIT quality."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from blindbeam_client.channels.model import SCENARIOS
from blindbeam_client.simulate.lab import Lab
from blindbeam_client.simulate.plots import SNR_LABEL
from blindbeam_client.studies.report import Plan, Report, interval_fields
from blindbeam_client.style import Axes, Figure
from blindbeam_client.terminal import new_table

_SIZES = ((4, 2), (4, 4), (8, 8), (32, 4), (32, 16), (32, 32))
_ETA2 = {"η² = 1": (1.0, 1.0), "η² in 0.9 to 1": (0.9, 1.0), "η² in 0.5 to 1": (0.5, 1.0)}
_SNRS_DB = (10, 20, 30, 40)
_ECMS = ("diagonal", "structured")
_METHODS = {f"{method}:{ecm}": f"{method}:{ecm}" for ecm in _ECMS for method in ("rsma", "sdma")}


def run(lab: Lab, plan: Plan) -> Report:
    """The gain of RSMA over SDMA with the same ECM, across users, SNR and CSIT quality."""
    cases = list(itertools.product(SCENARIOS, _SIZES, _ETA2))
    experiments = [
        plan.experiment(
            draws=200 if antennas <= 8 else 60,
            channels=dataclasses.replace(
                SCENARIOS[name],
                antennas=antennas,
                users=users,
                eta2_min=_ETA2[eta][0],
                eta2_max=_ETA2[eta][1],
            ),
            methods=_METHODS,
            snrs_db=_SNRS_DB,
            yardstick=False,
        )
        for name, (antennas, users), eta in cases
    ]
    runs = dict(zip(cases, lab.run(experiments, "splitting"), strict=True))

    rows, gains = [], {}
    for (scenario, size, eta), results in runs.items():
        for ecm, snr_db in itertools.product(_ECMS, _SNRS_DB):
            rsma, sdma = f"rsma:{ecm}", f"sdma:{ecm}"
            gain = gains[scenario, ecm, size, eta, snr_db] = results.gain(rsma, sdma, snr_db)
            row = {"scenario": scenario, "ecm": ecm, "snr_db": snr_db} | interval_fields("gain_percent", gain)
            row |= interval_fields("rsma_rate", results.rate(rsma, snr_db))
            row |= interval_fields("sdma_rate", results.rate(sdma, snr_db))
            rows.append((results.experiment, row))

    table = new_table("(antennas, users)", *_ETA2, title="Gain of RSMA over SDMA at 40 dB, %")
    for scenario, ecm, size in itertools.product(SCENARIOS, _ECMS, _SIZES):
        table.add_row(
            f"{scenario}, {ecm}, {size}", *(f"{gains[scenario, ecm, size, e, 40]:+.1f}" for e in _ETA2)
        )

    def draw(canvas: Figure) -> None:
        panels = canvas.subplots(2, 2, sharey=True)
        columns = list(itertools.product(_ETA2, _SNRS_DB))
        limit = max(10.0, *(gain.mean for gain in gains.values()))
        for axes, (scenario, ecm) in zip(panels.flat, itertools.product(SCENARIOS, _ECMS), strict=True):
            grid = [[gains[scenario, ecm, size, eta, snr_db] for eta, snr_db in columns] for size in _SIZES]
            _draw_grid(axes, grid, limit)
            axes.set_title(f"{scenario} scenario, {ecm} ECM")
        canvas.supxlabel(SNR_LABEL, size="medium")
        canvas.supylabel("(antennas, users)", size="medium")
        canvas.suptitle("Gain of RSMA over SDMA (%); grey where the 95% interval holds 0", size="medium")

    return Report(rows=rows, tables=[table], draw=draw, size_in=(8.6, 5.6))


def _draw_grid(axes: Axes, grid: list[list[Any]], limit: float) -> None:
    means = np.array([[gain.mean for gain in line] for line in grid])
    axes.imshow(means, cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto")
    for (y, x), mean in np.ndenumerate(means):
        clear = abs(mean) > grid[y][x].half_width
        colour = "white" if abs(mean) > 0.6 * limit else "black" if clear else "#999999"
        axes.text(x, y, f"{round(mean):d}", ha="center", va="center", size=8, color=colour)
    width = len(_SNRS_DB)
    axes.set_xticks(range(means.shape[1]), [str(snr_db) for snr_db in _SNRS_DB] * len(_ETA2))
    axes.set_yticks(range(len(_SIZES)), [str(size) for size in _SIZES])
    top = axes.secondary_xaxis("top")
    top.set_xticks([width * (index + 0.5) - 0.5 for index in range(len(_ETA2))], list(_ETA2))
    top.tick_params(length=0)
    for index in range(1, len(_ETA2)):
        axes.axvline(width * index - 0.5, color="black", linewidth=0.8)
    axes.grid(False)
