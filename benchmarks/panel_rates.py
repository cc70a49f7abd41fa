"""Sum rates on panels, through the service, on any ray files.

    python benchmarks/panel_rates.py [rates baselines memory uplink orders] [--channels FILE...] [--draws 8]

Unless a row says otherwise, the panel is 8x2x2, and 8 users with two antennas, from the file's first 32,
sound 96 pilots at 10 dB. They are served 10 ms later at 25 dB, on blocks 5, 25 and 45. Every row of a table
sees the same users. Figures are in bit/s/Hz, with 95% intervals over the draws. Eight draws leave about
±15%, so use `--draws 48` to compare rates between files or with other work.
"""

import argparse
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from harness import Row, run_parts

from blindbeam_client.scoring import percent_gain
from blindbeam_client.simulate import Experiment, FileUsers, Results
from blindbeam_client.simulate.lab import Lab, open_lab
from blindbeam_client.simulate.methods import PERFECT

SNR_DB = 25.0
AMONG = 32
KM_H = 1 / 3.6

Run = Callable[..., Results]


def rates(run: Run) -> Iterator[Row]:
    """The default precoder beside perfect CSIT."""
    cases: dict[str, dict[str, Any]] = {
        "two antennas, two layers": {},
        "two antennas, one layer": {"layers": 1},
        "one antenna": {"users": {"user_antennas": 1}},
        "one of two ports sounded": {"sounded_ports": 1},
        "uplink at -10 dB": {"ul_snr_db": -10},
        "30 km/h": {"users": {"speed_m_s": 30 * KM_H}},
        "1, 2 and 4 antennas mixed": {"users": {"user_antennas": (1, 2, 4)}},
        "8x4x2, 12 users": {"users": {"array": "8x4x2", "users": 12}},
    }
    for case, fields in cases.items():
        results = run(yardstick=True, **fields)
        yield {
            "case": case,
            "rate": _rate(results),
            PERFECT: f"{results.rate(PERFECT, SNR_DB):.1f}",
            "% of it": f"{results.share('it', SNR_DB):.1f}",
            "predicted over scored, %": _misprediction(results),
        }


def baselines(run: Run) -> Iterator[Row]:
    """Feedback and the uplink's covariance, gross. Reports are 10 ms old, and free of noise."""
    methods = {name: name for name in ("type1", "etype2", "covariance")}
    for km_h in (0, 30):
        results = run(users={"speed_m_s": km_h * KM_H}, methods=methods, exact_downlink=True)
        yield {"km/h": km_h, **{name: f"{results.rate(name, SNR_DB):.1f}" for name in methods}}


def memory(run: Run) -> Iterator[Row]:
    """Eight soundings 40 ms apart, of users at 3 km/h, in a cell with `memory` 1 and in one with 8."""
    for pilots, ul_snr_db in ((96, 10), (12, 0), (12, -10)):
        series = {"soundings": 8, "hop_pilots": pilots, "ul_snr_db": ul_snr_db}
        newest, pooled = (run(users={"speed_m_s": 3 * KM_H}, cell={"memory": n}, **series) for n in (1, 8))
        yield {
            "each sounding": f"{pilots} pilots at {ul_snr_db} dB",
            "memory 1": _rate(newest),
            "memory 8": _rate(pooled),
            "gain, %": _gain(pooled, newest),
            "predicted over scored, %": f"{_misprediction(newest)}, {_misprediction(pooled)}",
        }


def uplink(run: Run) -> Iterator[Row]:
    """A cleaner uplink: the change from one at 10 dB, and the predicted rate over the scored one."""
    cases: dict[str, dict[str, Any]] = {
        "panel, two antennas": {},
        "panel, one antenna": {"user_antennas": 1},
        "one row of 32, one antenna": {"array": "32x1x1", "user_antennas": 1},
    }
    for case, users in cases.items():
        runs = [run(users=users, ul_snr_db=ul_snr_db) for ul_snr_db in (10, 30, math.inf)]
        yield {
            "case": case,
            "rate at 10 dB": _rate(runs[0]),
            "30 dB, %": _gain(runs[1], runs[0]),
            "noise-free, %": _gain(runs[2], runs[0]),
            "predicted over scored, %": ", ".join(map(_misprediction, runs)),
        }


def orders(run: Run) -> Iterator[Row]:
    """The same noise-free channels, with their antennas listed in other orders."""
    for order in ("3gpp", "quadriga", "row,column,polarization"):
        results = run(users={"order": order}, ul_snr_db=math.inf)
        yield {"order": order, "rate": f"{results.rate('it', SNR_DB).mean:.3f}"}


def _rate(results: Results) -> str:
    return f"{results.rate('it', SNR_DB):.1f}"


def _gain(results: Results, over: Results) -> str:
    return f"{percent_gain(results.samples('it', SNR_DB), over.samples('it', SNR_DB)):+.1f}"


def _misprediction(results: Results) -> str:
    predicted, scored = (
        results.samples("it", SNR_DB, metric) for metric in ("predicted_sum_rate", "sum_rate")
    )
    return f"{percent_gain(predicted, scored).mean:+.1f}"


def _run(
    lab: Lab, options: argparse.Namespace, path: str, users: dict[str, Any] | None = None, **fields: Any
) -> Results:
    source = FileUsers(path)
    if not source.has_rays:
        raise SystemExit(f"{path} holds responses; name ray files")
    experiment = Experiment(
        channels=replace(source, among=min(AMONG, source.file.users), **(users or {})),
        snrs_db=[SNR_DB],
        draws=options.draws,
        seed=options.seed,
        **{"methods": {"it": options.method}, "yardstick": False, **fields},
    )
    return lab.run([experiment], Path(path).stem)[0]


def _on_every_file(part: Callable[[Run], Iterator[Row]]) -> Callable[[argparse.Namespace], Iterator[Row]]:
    @functools.wraps(part)
    def rows(options: argparse.Namespace) -> Iterator[Row]:
        with open_lab(options.url, jobs=options.jobs) as lab:
            for path in options.channels:
                for row in part(functools.partial(_run, lab, options, path)):
                    yield {"file": Path(path).stem, **row}

    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--draws", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="rsma", help="as in `blindbeam-sim run --methods`")
    parser.add_argument("--jobs", type=int, default=1, help="processes that share the draws")
    parser.add_argument("--url", help="a running service; without it, one is started")
    parts = {part.__name__: _on_every_file(part) for part in (rates, baselines, memory, uplink, orders)}
    run_parts(parser, parts, channels=("munich", "uma"))
