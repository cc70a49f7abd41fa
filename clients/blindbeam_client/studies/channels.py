"""Every method on channel files from elsewhere."""

import math

from blindbeam_client.channels.sources import FileUsers
from blindbeam_client.simulate.lab import Lab
from blindbeam_client.simulate.plots import draw_rates
from blindbeam_client.studies.lineup import LINEUP, STYLES
from blindbeam_client.studies.report import Plan, Report, rows_of
from blindbeam_client.style import Figure
from blindbeam_client.terminal import warn

_SNRS_DB = (10, 20, 30, 40)
_COLUMNS = 3


def run(lab: Lab, plan: Plan) -> Report:
    """Every method, with one layer, on the files named after it, or on the ray-traced sample."""
    paths = plan.files or ["sample"]
    sources = [FileUsers(path) for path in paths]
    warn(warning for source in sources for warning in source.warnings())
    experiments = [
        plan.experiment(draws=100, channels=s, methods=LINEUP, snrs_db=_SNRS_DB, layers=1) for s in sources
    ]
    runs = dict(zip(sources, lab.run(experiments, "channels"), strict=True))
    tables = [
        results.rate_table(f"{source.title}: bit/s/Hz (% of perfect CSIT)")
        for source, results in runs.items()
    ]
    columns, lines = min(len(runs), _COLUMNS), math.ceil(len(runs) / _COLUMNS)

    def draw(canvas: Figure) -> None:
        for index, (source, results) in enumerate(runs.items()):
            axes = canvas.add_subplot(lines, columns, index + 1)
            draw_rates(axes, results, STYLES)
            axes.set_xticks(_SNRS_DB)
            axes.set_title(source.title, parse_math=False)
        canvas.legend(*canvas.axes[0].get_legend_handles_labels(), loc="outside right center")

    size_in = (2.0 + 3.0 * columns, 3.6 * lines)
    return Report(rows=rows_of(runs.values()), tables=tables, draw=draw, size_in=size_in)
