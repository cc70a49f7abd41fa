"""The kernels' times and rates beside those of another checkout, such as the last release.

    git worktree add ../other COMMIT
    python benchmarks/against_checkout.py ../other

Each checkout gets a process. They take turns on the same inputs, and a time is the least over the turns.
"""

import argparse
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

Job = Callable[[int], Any]


def make_cases() -> dict[str, tuple[dict[str, Any], Any, Any, int]]:
    """By name: the cell's fields, soundings, true downlinks, and the users in a group."""
    from blindbeam_client.channels.files import load_channels
    from blindbeam_client.channels.model import Scenario, add_noise
    from blindbeam_client.channels.sources import file_cell_fields

    rng, cases = np.random.default_rng(0), {}
    for antennas, users, paths in ((32, 16, 4), (32, 16, 16), (4, 4, 4), (12, 5, 4), (64, 32, 4)):
        scenario = Scenario(antennas=antennas, users=64, paths=paths)
        truth = scenario.draw(rng)
        channels = add_noise(truth.uplink(), 10.0, rng), truth.downlink()[:, 25]
        cases[f"({antennas}, {users}), {paths} paths"] = scenario.cell_fields(), *channels, users
    file = load_channels("sample")
    channels = add_noise(file.h_ul / np.sqrt(32), 10.0, rng), file.h_dl[:, 25] / np.sqrt(32)
    return cases | {"sample": (file_cell_fields(file), *channels, 16)}


def make_jobs(fields: dict[str, Any], uplink: Any, downlink: Any, users: int) -> dict[str, tuple[Job, float]]:
    """Each kernel as a function of an index, with the mean of what it finds or scores."""
    from blindbeam import phy
    from blindbeam_client.scoring import sum_rate

    cell, rng = phy.Cell(**fields), np.random.default_rng(1)
    soundings = [phy.Sounding(samples) for samples in uplink]
    found = [phy.extract_paths(sounding, cell) for sounding in soundings]
    groups = [rng.choice(len(found), users, replace=False) for _ in range(16)]
    jobs: dict[str, tuple[Job, float]] = {
        "2D-NOMP": (lambda i: phy.extract_paths(soundings[i], cell), float(np.mean([*map(len, found)])))
    }
    methods: dict[phy.Ecm, list[str]] = {
        "structured": ["rsma"],
        "diagonal": ["rsma", "fp-hfpi"],
        "none": ["wmmse", "rzf", "mrt"],
    }
    for ecm, names in methods.items():

        def estimate(i: int, ecm: phy.Ecm = ecm) -> phy.Csit:
            return phy.estimate_downlink([found[user] for user in groups[i]], cell, 25, ecm)

        csits = [estimate(i) for i in range(len(groups))]
        jobs[f"estimate, {ecm}"] = estimate, float(np.mean([abs(csit.channels) ** 2 for csit in csits]))
        for name in names:

            def design(i: int, name: str = name, csits: list[phy.Csit] = csits) -> Any:
                return phy.precode(csits[i], 20.0, name).beams

            rates = [sum_rate(downlink[group], design(i), 20.0) for i, group in enumerate(groups)]
            jobs[f"{name}, {ecm}"] = design, float(np.mean(rates))
    return jobs


def serve() -> None:
    """In a child: answer a case with its results, and a kernel's name with its time on each input."""
    jobs: dict[str, tuple[Job, float]] = {}
    while (request := pickle.load(sys.stdin.buffer)) is not None:
        if isinstance(request, str):
            answer: Any = []
            for index in range(16):
                start = time.perf_counter()
                jobs[request][0](index)
                answer.append(time.perf_counter() - start)
        else:
            jobs = make_jobs(*request)
            answer = {name: result for name, (_, result) in jobs.items()}
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.flush()


def compare(options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """This checkout's time over the other's. Results are paths found, channel power, or bit/s/Hz."""
    children = [
        subprocess.Popen(
            [sys.executable, __file__, "--serve"],
            env=os.environ
            | {"PYTHONPATH": f"{root}/service{os.pathsep}{root}/clients", "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        for root in (Path(__file__).parents[1], options.other)
    ]

    def ask(request: Any) -> Iterator[Any]:
        for child in children:
            assert child.stdin
            assert child.stdout
            pickle.dump(request, child.stdin)
            child.stdin.flush()
            yield child.wait() if request is None else pickle.load(child.stdout)

    for case, inputs in make_cases().items():
        ours, theirs = ask(inputs)
        for name in ours:
            ms = np.min([[*ask(name)] for _ in range(options.turns)], axis=0).mean(axis=1) * 1e3
            times = {"ms": f"{ms[0]:.3f}", "other ms": f"{ms[1]:.3f}", "ratio": f"{ms[0] / ms[1]:.2f}"}
            yield {
                "case": case,
                "kernel": name,
                **times,
                "result": f"{ours[name]:.4g}",
                "other": f"{theirs[name]:.4g}",
            }
    list(ask(None))


def main() -> None:
    from blindbeam_client import terminal

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("other", type=Path, help="the other checkout's root")
    parser.add_argument("--turns", type=int, default=15)
    rows = list(compare(parser.parse_args()))
    table = terminal.new_table(*rows[0])
    for row in rows:
        table.add_row(*row.values())
    terminal.show(table)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
