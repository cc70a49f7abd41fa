"""The search for a reading of the paper that gives its gain of rate splitting."""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from rich.table import Table

from blindbeam_client.channels.model import Scenario
from blindbeam_client.scoring import Interval, percent_gain, percent_of
from blindbeam_client.simulate.experiment import Experiment
from blindbeam_client.simulate.lab import Lab
from blindbeam_client.simulate.methods import PERFECT
from blindbeam_client.simulate.results import Results
from blindbeam_client.studies import lineup, sweeps, table1
from blindbeam_client.studies.readings import CONTESTS, NORMALISATIONS, READINGS, SCORES, SETTINGS, Reading
from blindbeam_client.studies.report import Plan, Report, Row, interval_fields
from blindbeam_client.style import COLOURS, Figure
from blindbeam_client.terminal import new_table

_CLOSEST = 3


@dataclass(frozen=True)
class Case:
    """A point at which the paper gives the gain of "proposed" over "no RS", in percent."""

    label: str
    scenario: Scenario
    snr_db: float
    published_gain: float
    draws: int


@dataclass(frozen=True)
class Outcome:
    """One reading on one case, in percent: "proposed" over "no RS", over itself without the ECM, and as a
    share of perfect CSIT."""

    snr_db: float
    gain: Interval
    ecm_gain: Interval
    share: Interval


def _table_case(paths: int) -> Case:
    published, column = table1.PUBLISHED[16, 8], table1.PATHS.index(paths)
    gain = 100 * (published[lineup.PROPOSED][column] / published[lineup.NO_RS][column] - 1)
    return Case(f"L = {paths}", Scenario(antennas=16, users=8, paths=paths), table1.SNR_DB, gain, 50)


# An explanation has to fit them all. The paper names no SNR for Fig. 2a's gain; we take its highest.
_FIG_2B = Case("Fig. 2b", lineup.NON_RECIPROCAL, 40, sweeps.PUBLISHED_2B[lineup.NO_RS], 40)
CASES = (
    Case("Fig. 2a", lineup.RECIPROCAL, 40, sweeps.PUBLISHED_2A, 40),
    _FIG_2B,
    *map(_table_case, (1, 4, 10)),
)

Outcomes = Mapping[Reading, Sequence[Outcome]]


def run(lab: Lab, plan: Plan) -> Report:
    """Which reading of the paper, if any, gives its published gains of RSMA over SDMA."""
    pairs = list(itertools.product(SETTINGS, CASES))
    runs = dict(zip(pairs, lab.run([_experiment(plan, *pair) for pair in pairs], "gain"), strict=True))
    outcomes = {r: [_outcome(r, case, runs[r.setting, case]) for case in CASES] for r in READINGS}
    misses = {reading: _miss(line) for reading, line in outcomes.items()}

    ranked = sorted(
        (reading for reading in READINGS if not math.isnan(misses[reading])), key=misses.__getitem__
    )
    groups = {
        "One change at a time": [reading for reading in READINGS if reading.changes <= 1],
        f"The closest of all {len(READINGS)} combinations": ranked[:_CLOSEST],
        "The closest on our own channels": [reading for reading in ranked if not reading.setting][:1],
        "The closest fair contests": [reading for reading in ranked if reading.fair][:_CLOSEST],
    }
    rows = [
        (runs[reading.setting, case].experiment, _row(reading, case, outcome, misses[reading]))
        for reading in READINGS
        for case, outcome in zip(CASES, outcomes[reading], strict=True)
    ]
    return Report(
        rows=rows,
        tables=[_table(groups, outcomes)],
        draw=lambda canvas: _draw(canvas, groups, outcomes),
        size_in=(9.5, 8.6),
    )


def _experiment(plan: Plan, setting: str, case: Case) -> Experiment:
    return plan.experiment(
        draws=case.draws,
        methods={request: request for pair in CONTESTS.values() for request in (*pair, pair.without_ecm)},
        snrs_db=[case.snr_db + offset_db(case.scenario) for offset_db in NORMALISATIONS.values()],
        bound=True,
        own_ecm="diagonal",
        **SETTINGS[setting].experiment_fields(case.scenario),
    )


def _outcome(reading: Reading, case: Case, results: Results) -> Outcome:
    snr_db = case.snr_db + NORMALISATIONS[reading.normalisation](case.scenario)
    contest, score = CONTESTS[reading.contest], SCORES[reading.score]
    proposed, no_rs, without_ecm = (score(results, name, snr_db) for name in (*contest, contest.without_ecm))
    share = percent_of(proposed, results.samples(PERFECT, snr_db))
    return Outcome(snr_db, percent_gain(proposed, no_rs), percent_gain(proposed, without_ecm), share)


def _miss(line: Sequence[Outcome]) -> float:
    """The RMS distance from the published gains, in percentage points."""
    misses = [outcome.gain.mean - case.published_gain for outcome, case in zip(line, CASES, strict=True)]
    return math.sqrt(np.mean(np.square(misses)))


def _row(reading: Reading, case: Case, outcome: Outcome, miss: float) -> Row:
    return {
        "reading": reading.label,
        "case": case.label,
        **CONTESTS[reading.contest]._asdict(),
        "snr_db": outcome.snr_db,
        "published_gain_percent": case.published_gain,
        **interval_fields("gain_percent", outcome.gain),
        **interval_fields("ecm_gain_percent", outcome.ecm_gain),
        **interval_fields("percent_of_perfect", outcome.share),
        "rms_miss": miss,
    }


def _table(groups: Mapping[str, Sequence[Reading]], outcomes: Outcomes) -> Table:
    """The gains that the readings are ranked by, then two figures that play no part in the ranking."""
    title = 'Gain of "proposed" over "no RS", %; L is the paths in Table I at (16, 8)'
    table = new_table("", *(case.label for case in CASES), "miss", "ECM\nin 2b", "level\nL = 10", title=title)
    checks = sweeps.PUBLISHED_2B[lineup.PROPOSED_BLIND], table1.PUBLISHED[16, 8][lineup.PROPOSED][-1]
    table.add_row(
        "published", *(f"{c.published_gain:+.1f}" for c in CASES), "", *(f"{c:.1f}" for c in checks)
    )
    for heading, readings in groups.items():
        table.add_row(f"{heading}:", style="bold")
        for reading in readings:
            line = outcomes[reading]
            figures = _miss(line), line[CASES.index(_FIG_2B)].ecm_gain.mean, line[-1].share.mean
            gains = (f"{outcome.gain.mean:+.1f}" for outcome in line)
            label = textwrap.fill(reading.label, 42, initial_indent="  ", subsequent_indent="    ")
            table.add_row(label, *gains, *(f"{figure:.1f}" for figure in figures))
    return table


def _draw(canvas: Figure, groups: Mapping[str, Sequence[Reading]], outcomes: Outcomes) -> None:
    heights = [len(readings) * (2 if index else 1) for index, readings in enumerate(groups.values())]
    panels = canvas.subplots(len(groups), len(CASES), sharex="col", sharey="row", height_ratios=heights)
    for line, (heading, readings) in zip(panels, groups.items(), strict=True):
        for column, (axes, case) in enumerate(zip(line, CASES, strict=True)):
            gains = [outcomes[reading][column].gain for reading in readings]
            half_widths = np.nan_to_num([gain.half_width for gain in gains])
            axes.errorbar([gain.mean for gain in gains], range(len(gains)), xerr=half_widths, fmt="o")
            axes.axvline(0, color="black", linewidth=0.6)
            axes.axvline(case.published_gain, color=COLOURS[1], linestyle="--")
        line[0].set_yticks(range(len(readings)), [textwrap.fill(r.label, 46) for r in readings], size=8)
        line[0].set_ylim(len(readings) - 0.5, -0.5)
        line[0].annotate(heading, (-0.06, 1.02), xycoords="axes fraction", ha="right", weight="bold", size=8)
    for axes, case in zip(panels[0], CASES, strict=True):
        axes.set_title(case.label if case.label.startswith("Fig") else f"Table I, {case.label}")
    canvas.supxlabel('Gain of "proposed" over "no RS" (%); the dashed line is the paper\'s', size="medium")
