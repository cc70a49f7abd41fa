"""The kernels in process, as ratios within one run.

    python benchmarks/kernels.py [PART ...] [--channels FILE ...] [--json]

Parts: numpy, methods, cores, channels, scaling. Unless a row says otherwise: 32 antennas, 16 users,
128 pilots, 4 paths, a 10 dB uplink, 20 dB, and the default method. Times are medians over different inputs.
"""

import argparse
import hashlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from harness import Part, Row, run_parts
from threadpoolctl import threadpool_limits

from blindbeam import phy
from blindbeam_client.channels.files import load_channels
from blindbeam_client.channels.model import Scenario, add_noise
from blindbeam_client.scoring import sum_rate

sys.path.append(str(Path(__file__).parents[1]))
from tests.service.phy.twins.gpi import power_iteration
from tests.service.phy.twins.nomp import nomp

SNR_DB, RB = 20.0, 25


@dataclass
class Bench:
    """A pool of users, and groups of them to precode for."""

    cell: phy.Cell
    soundings: list[phy.Sounding]
    estimates: list[phy.PathEstimate]
    groups: list[list[int]]
    downlink: Any

    @classmethod
    def of(cls, fields: dict[str, Any], uplink: Any, downlink: Any, users: int, groups: int) -> "Bench":
        rng, cell = np.random.default_rng(1), phy.Cell(**fields)
        soundings = [phy.Sounding(samples) for samples in add_noise(uplink, 10.0, rng).astype(np.complex64)]
        estimates = [phy.extract_paths(sounding, cell) for sounding in soundings]
        chosen = [rng.choice(len(soundings), users, replace=False).tolist() for _ in range(groups)]
        return cls(cell, soundings, estimates, chosen, downlink)

    @classmethod
    def paper(cls, users: int = 16, groups: int = 32, **sizes: Any) -> "Bench":
        scenario = Scenario(users=64, **sizes)
        truth = scenario.draw(np.random.default_rng(0))
        return cls.of(scenario.cell_fields(), truth.uplink(), truth.downlink()[:, RB], users, groups)

    def extract(self, user: int) -> phy.PathEstimate:
        return phy.extract_paths(self.soundings[user], self.cell)

    def csit(self, group: int, ecm: phy.Ecm = "structured") -> phy.Csit:
        return phy.estimate_downlink(
            [self.estimates[user] for user in self.groups[group]], self.cell, RB, ecm
        )

    def score(self, beams: Sequence[Any]) -> float:
        rates = [sum_rate(self.downlink[g], w, SNR_DB) for g, w in zip(self.groups, beams, strict=True)]
        return float(np.mean(rates))


def medians_ms(calls: Sequence[Callable[[int], object]], count: int, rounds: int = 5) -> list[float]:
    """Time `call(i)` for i under `count`. The calls take turns, so that a drift in speed meets all alike."""
    seconds: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, times in zip(calls, seconds, strict=True):
            for index in range(count):
                start = time.perf_counter()
                call(index)
                times.append(time.perf_counter() - start)
    return [float(np.median(times)) * 1e3 for times in seconds]


def against_numpy(_: argparse.Namespace) -> Iterator[Row]:
    """Against the NumPy twins, each in the precision that its kernel uses."""
    bench = Bench.paper()
    squint = bench.cell.pilot_spacing_hz / bench.cell.ul_carrier_hz
    samples = [sounding.samples.astype(np.complex128)[None, :, :, None] for sounding in bench.soundings]
    ours, theirs = medians_ms([bench.extract, lambda i: nomp(samples[i], squint)], len(samples))
    found = np.mean([len(nomp(y, squint)[1]) for y in samples])
    check = f"{np.mean([len(estimate) for estimate in bench.estimates]):.2f} and {found:.2f} paths"
    yield {"kernel": "2D-NOMP", "ms": ours, "NumPy ms": theirs, "times": theirs / ours, "results": check}

    csits = [bench.csit(group) for group in range(len(bench.groups))]
    results = [phy.precode(csit, SNR_DB) for csit in csits]

    singles = [
        (csit.channels.astype(np.complex64), csit.second_moments.astype(np.complex64)) for csit in csits
    ]

    def reference(i: int) -> Any:
        h, moments = singles[i]
        private = power_iteration(h, moments, 10 ** (-SNR_DB / 10), results[i].iterations)
        return np.vstack([np.zeros(h.shape[1]), private])

    ours, theirs = medians_ms([lambda i: phy.precode(csits[i], SNR_DB), reference], len(csits))
    rates = (
        bench.score([result.beams for result in results]),
        bench.score([*map(reference, range(len(csits)))]),
    )
    check = f"{rates[0]:.2f} and {rates[1]:.2f} bit/s/Hz"
    yield {"kernel": "precoder", "ms": ours, "NumPy ms": theirs, "times": theirs / ours, "results": check}


def methods(_: argparse.Namespace) -> Iterator[Row]:
    """Each method's time, with its per-block estimate, and its rate on the true channels."""
    bench = Bench.paper()
    converged = phy.PrecoderOptions(tolerance=1e-4, max_iterations=1000)
    cases: list[tuple[str, phy.Ecm, phy.PrecoderOptions]] = [("rsma", "structured", converged)]
    cases += [
        (name, ecm, phy.PrecoderOptions())
        for name in ("rsma", "fp-hfpi")
        for ecm in ("structured", "diagonal")
    ]
    cases += [(name, "none", phy.PrecoderOptions()) for name in ("wmmse", "rzf", "mrt")]
    for name, ecm, options in cases:

        def call(i: int, name: str = name, ecm: phy.Ecm = ecm, options: Any = options) -> phy.Precoders:
            return phy.precode(bench.csit(i, ecm), SNR_DB, name, options)

        results = [*map(call, range(len(bench.groups)))]
        yield {
            "method": f"{name}, {ecm}" + ", tolerance 1e-4" * (options is converged),
            "ms": medians_ms([call], len(results), rounds=2)[0],
            "iterations": float(np.mean([result.iterations for result in results])),
            "bit/s/Hz": f"{bench.score([result.beams for result in results]):.2f}",
        }


def cores(_: argparse.Namespace) -> Iterator[Row]:
    """Calls a second from one thread and from two."""
    bench = Bench.paper()
    calls = {"2D-NOMP": bench.extract, "estimate and precoder": lambda i: phy.precode(bench.csit(i), SNR_DB)}
    block = bytes(2**17)
    calls["a hash, for comparison"] = lambda _: hashlib.sha256(block).digest()  # it releases the GIL too
    for name, call in calls.items():
        rates: dict[int, list[float]] = {1: [], 2: []}
        with ThreadPoolExecutor(2) as pool:
            for threads in (1, 2) * 15:
                start = time.perf_counter()
                list(pool.map(lambda _, call=call: [call(i % 32) for i in range(320)], range(threads)))
                rates[threads].append(320 * threads / (time.perf_counter() - start))
        one, two = float(np.median(rates[1])), float(np.median(rates[2]))
        yield {"kernel": name, "one thread": one, "two threads": two, "times": two / one}


def _compare(benches: dict[str, Bench]) -> Iterator[Row]:
    pool = list(benches.values())
    extract = medians_ms([bench.extract for bench in pool], min(len(bench.soundings) for bench in pool), 3)
    calls = [lambda i, bench=bench: phy.precode(bench.csit(i), SNR_DB) for bench in pool]
    precode = medians_ms(calls, min(len(bench.groups) for bench in pool), 3)
    for index, (name, bench) in enumerate(benches.items()):
        yield {
            "job": name,
            "paths": float(np.mean([len(estimate) for estimate in bench.estimates])),
            "2D-NOMP ms": extract[index],
            "times the first": extract[index] / extract[0],
            "estimate and precoder ms": precode[index],
            "times the first ": precode[index] / precode[0],
        }


def channels(options: argparse.Namespace) -> Iterator[Row]:
    """Channel files against four paths."""
    benches = {"4 paths": Bench.paper(), "16 paths": Bench.paper(paths=16)}
    for path in options.channels:
        file = load_channels(path)
        uplink = file.h_ul / np.sqrt(file.antennas)
        benches[path.rsplit("/")[-1]] = Bench.of(
            file.site.cell_fields(), uplink, None, min(16, file.users), 32
        )
    return _compare(benches)


def scaling(_: argparse.Namespace) -> Iterator[Row]:
    """Larger jobs. 2D-NOMP's grows with pilots times antennas, the precoder's with users times antennas^2."""
    return _compare(
        {
            "(32, 16)": Bench.paper(),
            "1,280 pilots": Bench.paper(pilots=1280),
            "(64, 32)": Bench.paper(users=32, antennas=64),
            "(256, 64)": Bench.paper(users=64, antennas=256, groups=4),
        }
    )


def main() -> None:
    parts: dict[str, Part] = {"numpy": against_numpy} | {
        part.__name__: part for part in (methods, cores, channels, scaling)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    threadpool_limits(1)
    phy.warm_up()
    run_parts(parser, parts)


if __name__ == "__main__":
    main()
