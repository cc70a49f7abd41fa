"""Table I: the rate at 20 dB as a percentage of WMMSE's with perfect CSIT."""

import math

import numpy as np

from blindbeam_client.channels.model import Scenario
from blindbeam_client.simulate.lab import Lab
from blindbeam_client.simulate.methods import PERFECT
from blindbeam_client.simulate.plots import draw_curve
from blindbeam_client.studies.lineup import DEFAULT, LINEUP, NO_RS, PROPOSED, STYLES
from blindbeam_client.studies.report import Claim, Plan, Report, rows_of
from blindbeam_client.style import Figure
from blindbeam_client.terminal import new_table

SNR_DB = 20
PATHS = (1, 4, 7, 10)
PUBLISHED = {
    (64, 32): {PROPOSED: (96.01, 93.00, 89.00, 83.63), NO_RS: (95.12, 85.50, 76.12, 68.84)},
    (16, 8): {PROPOSED: (86.95, 79.63, 76.01, 73.73), NO_RS: (86.51, 65.36, 58.34, 50.98)},
}
_DRAWS = {(64, 32): 100, (16, 8): 400}
_METHODS = {name: LINEUP[name] for name in (DEFAULT, PROPOSED, NO_RS)}


def run(lab: Lab, plan: Plan) -> Report:
    """Percent of perfect CSIT at both sizes, beside the published values."""
    cells = [(size, paths) for size in PUBLISHED for paths in PATHS]
    experiments = [
        plan.experiment(
            draws=_DRAWS[size],
            channels=Scenario(antennas=size[0], users=size[1], paths=paths),
            methods=_METHODS,
            snrs_db=[SNR_DB],
        )
        for size, paths in cells
    ]
    runs = dict(zip(cells, lab.run(experiments, "table1"), strict=True))
    shares = {
        (size, name): [runs[size, paths].share(name, SNR_DB) for paths in PATHS]
        for size in PUBLISHED
        for name in _METHODS
    }

    rows, claims = [], []
    for (size, paths), results in runs.items():
        published = {name: values[PATHS.index(paths)] for name, values in PUBLISHED[size].items()}
        rows += [
            (e, row | {"published_percent": published.get(row["method"])}) for e, row in rows_of([results])
        ]
        for name, value in published.items():
            text = f"Table I, {size}, L = {paths}: {name}"
            claims.append(Claim(text, value, results.share(name, SNR_DB), at_most=name == NO_RS))

    table = new_table("paths", *map(str, PATHS), title="Table I: % of perfect CSIT at 20 dB")
    for (size, name), points in shares.items():
        table.add_row(f"{size} {name}", *(f"{point:.1f}" for point in points))
        if name in PUBLISHED[size]:
            table.add_row(f"{size} {name}, published", *(f"{value:.1f}" for value in PUBLISHED[size][name]))

    # Private beams alone are an SDMA precoder, so RSMA leads the best SDMA by no more than its common rate.
    ceiling = math.log2(1 + 10 ** (SNR_DB / 10))
    title = f"The published lead in bit/s/Hz; a common stream carries {ceiling:.1f} at most"
    leads = new_table("paths", *map(str, PATHS), title=title)
    for size, values in PUBLISHED.items():
        perfect = [runs[size, paths].rate(PERFECT, SNR_DB).mean for paths in PATHS]
        bits = np.subtract(values[PROPOSED], values[NO_RS]) / 100 * perfect
        leads.add_row(str(size), *(f"{lead:.1f}" for lead in bits))

    def draw(canvas: Figure) -> None:
        panels = canvas.subplots(1, 2, sharey=True)
        for axes, size in zip(panels, PUBLISHED, strict=True):
            for name in _METHODS:
                draw_curve(axes, PATHS, shares[size, name], name, **STYLES[name])
            for name, values in PUBLISHED[size].items():
                axes.plot(PATHS, values, label=f"{name}, published", linestyle=":", **STYLES[name])
            axes.set(title=f"{size[0]} antennas, {size[1]} users", xlabel="Paths per user", xticks=PATHS)
        panels[0].set_ylabel("Sum SE (% of perfect-CSIT WMMSE)")
        panels[0].legend(loc="lower left")

    return Report(rows=rows, tables=[table, leads], draw=draw, size_in=(7.2, 3.6), claims=claims)
