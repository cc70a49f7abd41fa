"""Fig. 3: five paths uplink, of which fewer exist downlink."""

import dataclasses

from blindbeam_client.simulate.lab import Lab
from blindbeam_client.simulate.plots import RATE_LABEL, draw_curve
from blindbeam_client.studies.lineup import LINEUP, NON_RECIPROCAL, STYLES
from blindbeam_client.studies.report import Plan, Report, rows_of
from blindbeam_client.style import Figure
from blindbeam_client.terminal import new_table

_SNR_DB = 30
_DL_PATHS = (5, 4, 3, 2, 1)


def run(lab: Lab, plan: Plan) -> Report:
    """Sum SE at 30 dB as downlink paths vanish, unknown to the base station."""
    scenarios = [dataclasses.replace(NON_RECIPROCAL, paths=5, dl_paths=count) for count in _DL_PATHS]
    experiments = [
        plan.experiment(draws=150, channels=s, methods=LINEUP, snrs_db=[_SNR_DB]) for s in scenarios
    ]
    runs = lab.run(experiments, "fig3")
    curves = {name: [results.rate(name, _SNR_DB) for results in runs] for name in experiments[0].names}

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
