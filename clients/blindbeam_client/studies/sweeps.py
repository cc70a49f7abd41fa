"""Every method's sum spectral efficiency: against SNR in Fig. 2 and on channel files, and in Fig. 3."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from blindbeam_client.channels.sources import FileUsers, Source
from blindbeam_client.simulate.lab import Lab
from blindbeam_client.simulate.plots import RATE_LABEL, draw_curve, draw_rates
from blindbeam_client.simulate.results import Results
from blindbeam_client.studies import lineup
from blindbeam_client.studies.lineup import LINEUP, NO_RS, PROPOSED, STYLES
from blindbeam_client.studies.report import Claim, Plan, Report, rows_of
from blindbeam_client.style import Figure
from blindbeam_client.terminal import new_table, warn

# The proposal's published gains in percent: over no RS in Fig. 2a, and over each rival at 40 dB in Fig. 2b.
PUBLISHED_2A = 15.8
PUBLISHED_2B = {NO_RS: 22.7, lineup.FP_HFPI: 9.0, lineup.FP_HFPI_BLIND: 23.2, lineup.PROPOSED_BLIND: 21.1}

_SNRS_DB = (0, 10, 20, 30, 40)
_FIG3_SNR_DB, _DL_PATHS = 30, (5, 4, 3, 2, 1)
_COLUMNS = 3


def fig2a(lab: Lab, plan: Plan) -> Report:
    """Sum SE against SNR, with the same path gains in both bands."""
    (results,) = _run(lab, plan, "fig2a", [lineup.RECIPROCAL], draws=200, snrs_db=_SNRS_DB)
    best = max((results.gain(PROPOSED, NO_RS, snr_db) for snr_db in _SNRS_DB), key=lambda gain: gain.mean)
    claim = Claim("Fig. 2a: proposed over no RS, at the best SNR", PUBLISHED_2A, best)
    return _by_snr({results: "Fig. 2a"}, [claim])


def fig2b(lab: Lab, plan: Plan) -> Report:
    """Sum SE against SNR, with each path's eta squared uniform in 0.9 to 1."""
    (results,) = _run(lab, plan, "fig2b", [lineup.NON_RECIPROCAL], draws=200, snrs_db=_SNRS_DB)
    claims = [
        Claim(f"Fig. 2b, 40 dB: proposed over {rival}", gain, results.gain(PROPOSED, rival, 40))
        for rival, gain in PUBLISHED_2B.items()
    ]
    return _by_snr({results: "Fig. 2b"}, claims)


def channels(lab: Lab, plan: Plan) -> Report:
    """Every method, with one layer, on the files named after it, or on the ray-traced sample."""
    sources = [FileUsers(path) for path in plan.files or ["sample"]]
    warn(warning for source in sources for warning in source.warnings())
    runs = _run(lab, plan, "channels", sources, draws=100, snrs_db=_SNRS_DB[1:], layers=1)
    return _by_snr({results: source.title for results, source in zip(runs, sources, strict=True)})


def fig3(lab: Lab, plan: Plan) -> Report:
    """Sum SE at 30 dB as downlink paths vanish, unknown to the base station."""
    scenarios = [dataclasses.replace(lineup.NON_RECIPROCAL, paths=5, dl_paths=count) for count in _DL_PATHS]
    runs = _run(lab, plan, "fig3", scenarios, draws=150, snrs_db=[_FIG3_SNR_DB])
    curves = {name: [each.rate(name, _FIG3_SNR_DB) for each in runs] for name in runs[0].experiment.names}

    table = new_table("downlink paths", *map(str, _DL_PATHS), title="Fig. 3: bit/s/Hz at 30 dB")
    for name, points in curves.items():
        table.add_row(name, *(f"{point:.1f}" for point in points))

    def draw(canvas: Figure) -> None:
        axes = canvas.subplots()
        for name, points in curves.items():
            draw_curve(axes, _DL_PATHS, points, name, **STYLES[name])
        axes.set(xlabel="Downlink paths, of 5 uplink", ylabel=RATE_LABEL, xticks=_DL_PATHS)
        axes.set_ylim(bottom=0)
        axes.invert_xaxis()
        canvas.legend(loc="outside right center")

    return Report(rows=rows_of(runs), tables=[table], draw=draw, size_in=(6.6, 3.8))


def _run(lab: Lab, plan: Plan, label: str, sources: Sequence[Source], **fields: Any) -> list[Results]:
    return lab.run([plan.experiment(channels=source, methods=LINEUP, **fields) for source in sources], label)


def _by_snr(titles: Mapping[Results, str], claims: Sequence[Claim] = ()) -> Report:
    """A table and a panel for each run."""
    tables = [run.rate_table(f"{title}: bit/s/Hz (% of perfect CSIT)") for run, title in titles.items()]
    columns, lines = min(len(titles), _COLUMNS), math.ceil(len(titles) / _COLUMNS)

    def draw(canvas: Figure) -> None:
        for index, (results, title) in enumerate(titles.items()):
            axes = canvas.add_subplot(lines, columns, index + 1)
            draw_rates(axes, results, STYLES)
            axes.set_xticks(results.experiment.snrs_db)
            axes.set_title(title, parse_math=False)
        canvas.legend(*canvas.axes[0].get_legend_handles_labels(), loc="outside right center")

    size_in = (3.0 + 3.0 * columns, 3.6 * lines)
    return Report(rows=rows_of(titles), tables=tables, draw=draw, size_in=size_in, claims=claims)
