"""How often the warnings of a conjugated channel and an aliased delay fire, rightly and wrongly.

python benchmarks/path_warnings.py [CHANNEL_FILE ...] [--json]
"""

import argparse
import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from harness import report
from numpy.typing import NDArray

from blindbeam.inputs import path_warnings
from blindbeam.phy import Cell, Sounding, extract_paths
from blindbeam_client.channels.files import ChannelFile, load_channels
from blindbeam_client.channels.model import Scenario, complex_normal

SNR_DB = 10
MODEL_USERS = 500
Channels = NDArray[Any]
Case = tuple[str, Iterable[Channels], Cell]


def file_cases(file: ChannelFile) -> Iterator[Case]:
    cell = Cell(
        antennas=file.antennas,
        ul_carrier_hz=file.ul_carrier_hz,
        element_spacing_m=file.element_spacing_m,
        pilot_spacing_hz=file.pilot_spacing_hz,
    )
    strongest_s = np.array([extract_paths(Sounding(h), cell).delays_s[0] for h in file.h_ul])
    offsets_hz = (np.arange(file.pilots) - file.pilots // 2) * file.pilot_spacing_hz

    def moved_to(delay_s: float) -> Channels:
        """The channels, timed so that each one's strongest path has this delay."""
        phases = np.exp(-2j * np.pi * np.outer(delay_s - strongest_s, offsets_hz))
        return np.asarray(file.h_ul * phases[:, :, None])

    yield "clean", file.h_ul, cell
    yield "clean, strongest path at -100 ns", moved_to(-100e-9), cell
    yield "conjugated", file.h_ul.conj(), cell
    yield "conjugated, strongest path at 0", moved_to(0).conj(), cell
    yield "aliased, strongest path at the window's end", moved_to(0.875 / file.pilot_spacing_hz), cell
    sparse = dataclasses.replace(cell, pilot_spacing_hz=4 * file.pilot_spacing_hz)
    late = strongest_s > 0.875 / sparse.pilot_spacing_hz
    if late.any():
        yield "aliased by keeping one pilot in 4", file.h_ul[late, ::4], sparse


def model_cases(rng: np.random.Generator) -> Iterator[Case]:
    for paths in (1, 2, 4, 10):
        scenario = Scenario(users=MODEL_USERS, paths=paths)
        cell = Cell(pilot_spacing_hz=scenario.pilot_spacing_hz, min_delay_s=0.0)
        yield f"clean, {paths} path(s), min_delay_s = 0", scenario.draw(rng).uplink(), cell


def count(source: str, case: Case, rng: np.random.Generator) -> dict[str, Any]:
    name, channels, cell = case
    said = []
    for h in channels:
        noise = np.sqrt(np.mean(abs(h) ** 2) * 10 ** (-SNR_DB / 10)) * complex_normal(rng, h.shape)
        said.append("".join(path_warnings(extract_paths(Sounding(h + noise), cell), cell)))
    conjugated = sum("conjugated" in text for text in said)
    aliased = sum(map(bool, said)) - conjugated
    return {"source": source, "case": name, "users": len(said), "conjugated": conjugated, "aliased": aliased}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", default=["sample"])
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    rows = [
        count(Path(name).stem, case, rng)
        for name in options.files
        for case in file_cases(load_channels(name))
    ]
    rows += [count("paper's model", case, rng) for case in model_cases(rng)]
    report(rows, options.json)


if __name__ == "__main__":
    main()
