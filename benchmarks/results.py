"""Refresh the tables and plots of docs/results.md, docs/simulator.md and docs/feedback.md.

    blindbeam-sim reproduce all --out out
    python benchmarks/results.py out --measure

It copies the tables and plots that those pages show. A table goes between the lines `<!-- NAME -->` and
`<!-- end -->`. With --measure, it takes a minute or two for the few tables that no study holds. The tables
of panels come from panel_rates.py and richer_designs.py instead.
"""

import argparse
import json
import re
from pathlib import Path

from PIL import Image
from rich.table import Table

from blindbeam.numerics.cores import available_cores
from blindbeam_client.scoring import Interval
from blindbeam_client.simulate import SCENARIOS, Experiment, FileUsers, Scenario
from blindbeam_client.simulate.command import calibration_table, with_antenna_errors
from blindbeam_client.simulate.lab import Lab, open_lab
from blindbeam_client.simulate.plots import plot_run
from blindbeam_client.studies.command import STUDIES
from blindbeam_client.studies.report import Claim, claims_table
from blindbeam_client.terminal import new_table, to_markdown

DOCS = Path(__file__).parents[1] / "docs"


def claims(folder: Path) -> Table:
    """The claims of every study but Table I, whose own table has the published values."""
    documents = (folder / f"{name}.json" for name in STUDIES if name != "table1")
    found = [
        claim for path in documents if path.exists() for claim in json.loads(path.read_bytes())["claims"]
    ]
    return claims_table(
        Claim(c["text"], c["published"], Interval(**c["measured"]), c["unit"], c["at_most"]) for c in found
    )


def default_over_proposal(lab: Lab) -> Table:
    methods = {"default": "rsma", "proposed": "rsma:diagonal"}
    scenarios = {paths: Scenario(paths=paths, eta2_min=0.9) for paths in (4, 5)}
    experiments = [
        Experiment(methods=methods, channels=s, snrs_db=[40], draws=200) for s in scenarios.values()
    ]
    table = new_table("paths", "gain, %", title="The default over the proposal at 40 dB, η² in 0.9 to 1")
    for paths, results in zip(scenarios, lab.run(experiments, "default"), strict=True):
        table.add_row(str(paths), f"{results.gain('default', 'proposed', 40):+.1f}")
    return table


def exact_estimates(lab: Lab) -> Table:
    methods = {name: name for name in ("rsma", "sdma", "wmmse", "fp-hfpi")}
    experiment = Experiment(methods=methods, channels=Scenario(antennas=16, users=8), ul_snr_db=60, draws=200)
    (results,) = lab.run([experiment], "exact")
    table = new_table("", *methods, title="(16, 8) at 20 dB with the uplink at 60 dB")
    table.add_row("% of perfect CSIT", *(f"{results.share(name, 20):.1f}" for name in methods))
    return table


def calibration(lab: Lab) -> Table:
    methods = {name: name for name in ("rsma", "rzf")}
    ideal = Experiment(methods=methods, channels=FileUsers("sample"), snrs_db=[20, 30], draws=100)
    return calibration_table(lab.run(with_antenna_errors(ideal, 1, 10), "calibration"))


def example_plot(lab: Lab, path: Path) -> None:
    methods = {name: name for name in ("rsma", "rsma:diagonal", "rzf", "mrt")}
    experiment = Experiment(methods=methods, channels=SCENARIOS["paper"], snrs_db=range(0, 41, 10), draws=20)
    plot_run(path, lab.client, lab.run([experiment], "plot")[0])


def measure(folder: Path) -> dict[str, Table]:
    """The tables that no study holds. The plot of a run goes into the folder."""
    with open_lab(None, jobs=available_cores()) as lab:
        tables = {
            "claims": claims(folder),
            "default": default_over_proposal(lab),
            "exact": exact_estimates(lab),
            "calibration": calibration(lab),
        }
        example_plot(lab, folder / "run.png")
    return tables


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="what `blindbeam-sim reproduce` wrote")
    parser.add_argument("--measure", action="store_true", help="after `reproduce all`")
    arguments = parser.parse_args()
    folder = arguments.folder

    tables = measure(folder) if arguments.measure else {}
    blocks = {name: to_markdown(table) for name, table in tables.items()}
    blocks |= {path.stem: path.read_text(encoding="utf-8") for path in folder.glob("*.md")}

    for page in (DOCS / "results.md", DOCS / "simulator.md", DOCS / "feedback.md"):
        text = re.sub(
            r"(?s)(<!-- (\w+) -->\n).*?(<!-- end -->)",
            lambda block: f"{block[1]}\n{blocks[block[2]]}\n{block[3]}" if block[2] in blocks else block[0],
            page.read_text(encoding="utf-8"),
        )
        page.write_text(text, encoding="utf-8")
        for name in re.findall(r"\]\(results/(\w+\.png)\)", text):
            if (folder / name).exists():
                with Image.open(folder / name) as image:
                    small = image.convert("RGB").quantize(128, dither=Image.Dither.NONE)
                small.save(DOCS / "results" / name, optimize=True)


if __name__ == "__main__":
    main()
