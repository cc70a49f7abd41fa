"""The search for a setting that gives the paper's gain of rate splitting."""

import itertools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from blindbeam_client.channels.model import Scenario
from blindbeam_client.scoring import Interval, percent_gain, percent_of
from blindbeam_client.simulate.lab import Lab
from blindbeam_client.simulate.methods import PERFECT
from blindbeam_client.studies import lineup, table1
from blindbeam_client.studies.readings import READINGS, RSMA, SDMA
from blindbeam_client.studies.report import Plan, Report, interval_fields
from blindbeam_client.style import COLOURS
from blindbeam_client.terminal import new_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Case:
    """A point at which the paper gives the gain of "proposed" over "no RS"."""

    label: str
    scenario: Scenario
    snr_db: float
    published_gain: float
    draws: int = 60


def _table_case(paths: int) -> Case:
    published, column = table1.PUBLISHED[16, 8], table1.PATHS.index(paths)
    gain = 100 * (published[lineup.PROPOSED][column] / published[lineup.NO_RS][column] - 1)
    return Case(
        f"Table I, L = {paths}", Scenario(antennas=16, users=8, paths=paths), table1.SNR_DB, gain, 100
    )


# An explanation has to fit them all. The paper names no SNR for Fig. 2a's 15.8%; we take its highest.
CASES = (
    Case("Fig. 2a", lineup.RECIPROCAL, 40, 15.8),
    Case("Fig. 2b", lineup.NON_RECIPROCAL, 40, 22.7),
    _table_case(1),
    _table_case(4),
    _table_case(10),
)


def run(lab: Lab, plan: Plan) -> Report:
    """Which reading of the paper, if any, gives its published gains of RSMA over SDMA."""
    pairs = list(itertools.product(READINGS, CASES))
    experiments = [
        plan.experiment(draws=case.draws, **reading.experiment_fields(case.scenario, case.snr_db))
        for reading, case in pairs
    ]
    rows = []
    gains: dict[str, list[Interval]] = {reading.label: [] for reading in READINGS}
    for (reading, case), results in zip(pairs, lab.run(experiments, "gain"), strict=True):
        (snr_db,) = results.experiment.snrs_db
        rsma, sdma = reading.scores(results, RSMA), reading.scores(results, SDMA)
        perfect = results.samples(PERFECT, snr_db)
        gains[reading.label].append(gain := percent_gain(rsma, sdma))
        row = {"reading": reading.label, "case": case.label, "snr_db": snr_db, "score": reading.score}
        row |= {"published_gain_percent": case.published_gain, **interval_fields("gain_percent", gain)}
        row |= interval_fields("proposed_percent_of_perfect", percent_of(rsma, perfect))
        row |= interval_fields("no_rs_percent_of_perfect", percent_of(sdma, perfect))
        row |= {"common_power": float(np.mean(results.samples(RSMA, snr_db, "common_power")))}
        rows.append((results.experiment, row))

    title = 'Gain of "proposed" over "no RS", %; Table I at (16, 8)'
    table = new_table("reading", *(case.label for case in CASES), "RMS miss", title=title)
    table.add_row("published", *(f"{case.published_gain:+.1f}" for case in CASES), "")
    for label, points in gains.items():
        misses = [point.mean - case.published_gain for point, case in zip(points, CASES, strict=True)]
        table.add_row(label, *(f"{p:+.1f}" for p in points), f"{math.sqrt(np.mean(np.square(misses))):.0f}")

    def draw(canvas: "Figure") -> None:
        panels = canvas.subplots(1, len(CASES), sharey=True)
        for column, (axes, case) in enumerate(zip(panels, CASES, strict=True)):
            points = [line[column] for line in gains.values()]
            half_widths = np.nan_to_num([point.half_width for point in points])
            axes.errorbar(
                [point.mean for point in points], list(gains), xerr=half_widths, fmt="o", elinewidth=0.8
            )
            axes.axvline(0, color="black", linewidth=0.6)
            axes.axvline(case.published_gain, color=COLOURS[1], linestyle="--")
            axes.set_title(case.label)
        panels[0].invert_yaxis()
        canvas.supxlabel(
            'Gain of "proposed" over "no RS" (%); the dashed line is the paper\'s', size="medium"
        )

    return Report(rows=rows, tables=[table], draw=draw, size_in=(9.0, 1.2 + 0.2 * len(READINGS)))
