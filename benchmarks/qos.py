"""What flows and slices deliver in the closed loop, on the 32-port panel at 25 dB. Rates are in Mbit/s."""

import argparse
import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from harness import Row, run_parts

from blindbeam_client.channels.sources import FileUsers
from blindbeam_client.client import Client
from blindbeam_client.service import connect, own_cell
from blindbeam_client.system.cell import CellLoop
from blindbeam_client.system.flow_report import FlowFigures, by_flow
from blindbeam_client.system.population import draw_population
from blindbeam_client.system.settings import Scheme, Settings
from blindbeam_client.system.trace import Trace
from blindbeam_client.system.traffic import Traffic

STREAM = "gaming:mbit_s=20"
_ABLE_MBIT_S = 60.0  # alone, for a user to count as able to carry a stream


class Scene:
    """A draw of 24 users, the first six of whom can carry a stream."""

    def __init__(self, client: Client, channels: str, options: argparse.Namespace) -> None:
        self._client, self._source = client, FileUsers(channels, 24)
        self.settings = Settings(slots=options.slots, count=options.count, lead=options.lead)
        rng = np.random.default_rng(options.seed)
        self._population, self._places = (
            draw_population(self._source, options.speed_m_s, rng),
            list(range(24)),
        )
        able: list[int] = []
        for place in range(24):
            if len(able) < 6:
                with self.loop("full", [place]) as (loop, _):
                    sizes = [loop.step().delivered_bytes for _ in range(150)]
                able += [place] * bool(np.mean(sizes[50:]) * 8 / 500 >= _ABLE_MBIT_S)
        self._places = able + [place for place in self._places if place not in able]

    @contextlib.contextmanager
    def loop(
        self,
        mix: str,
        users: Sequence[int] = range(24),
        policy: str = "qos",
        weak: int | None = None,
        **fields: Any,
    ) -> Iterator[tuple[CellLoop, Client]]:
        with own_cell(self._client, **self._source.cell_fields(), **fields) as cell:
            settings = replace(self.settings, traffic=Traffic.of_mix(mix))
            loop = CellLoop(cell, self._population, Scheme(policy=policy), settings, [0])
            for conditions, place in zip(loop.conditions, self._places, strict=True):
                conditions.place = place
            if weak is not None:
                loop.conditions[weak].level_db = -10 - settings.snr_db
            loop.join(users)
            yield loop, cell

    def run(self, loop: CellLoop, *, muting: bool = False) -> dict[str, FlowFigures]:
        outcomes = []
        for _ in range(self.settings.warm_up + self.settings.slots):
            if muting:
                waits = any(queue.waiting for queue in loop.flows)
                loop.steer({queue.user: float(not waits) for queue in loop.flows if queue.full})
            outcomes.append(loop.step())
        flows = [(queue.user, queue.source) for queue in loop.flows]
        return by_flow([Trace(outcomes, loop.ledger(), 0, flows=flows)], self.settings)

    def put_slices(self, cell: Client, slices: dict[str, dict[str, float]]) -> None:
        cell.put_cell(**self._source.cell_fields(), slices=slices)


def _scenes(options: argparse.Namespace) -> Iterator[tuple[str, Scene]]:
    with connect() as client:
        yield from ((channels, Scene(client, channels, options)) for channels in options.channels)


def streams(options: argparse.Namespace) -> Iterator[Row]:
    """Six users stream 20 Mbit/s with a budget of 15 ms, beside 18 full buffers."""
    cases = {
        "alone": (6, "qos"),
        "qos": (24, "qos"),
        "others muted while a frame waits": (24, "qos"),
        "pf": (24, "pf"),
    }
    for channels, scene in _scenes(options):
        for name, (users, policy) in cases.items():
            with scene.loop(f"6x{STREAM},18xfull", range(users), policy) as (loop, _):
                flows = scene.run(loop, muting="muted" in name)
            on_time, others = 100 * flows["gaming"].on_time, sum(flows["full"].user_mbit_s)
            yield {"channels": channels, "case": name, "% of frames on time": on_time, "the others": others}


def hopeless(options: argparse.Namespace) -> Iterator[Row]:
    """The same, where a seventh user at -10 dB has a guarantee too, or has only a full buffer."""
    for channels, scene in _scenes(options):
        for weak in "full:name=weak", f"{STREAM}:name=weak", "full:name=weak:five_qi=3:gbr_mbit_s=5":
            with scene.loop(f"6x{STREAM},{weak},17xfull", weak=6) as (loop, cell):
                flows, counted = scene.run(loop), cell.kpm()["users"]
            yield {
                "channels": channels,
                "the seventh": weak,
                "its rate": flows["weak"].user_mbit_s[0],
                "its gbr_met": counted["ue6"]["flows"]["weak"]["gbr_met"],
                "% of the six's frames on time": 100 * flows["gaming"].on_time,
                "their gbr_met": all(counted[f"ue{user}"]["flows"]["gaming"]["gbr_met"] for user in range(6)),
            }


SHARES: list[tuple[dict[str, dict[str, float]], str, float]] = [
    ({"a": {"max": 0.2}, "b": {}, "idle": {}}, "a", 0.2),
    ({"a": {"min": 0.8}, "b": {}, "idle": {}}, "a", 0.8),
    ({"a": {"min": 0.3}, "b": {"min": 0.7}, "idle": {}}, "a", 0.3),
    ({"a": {}, "b": {}, "idle": {"dedicated": 0.25}}, "all", 0.75),
    ({"a": {}, "b": {}, "idle": {"min": 0.5}}, "all", 1.0),
]


def slices(options: argparse.Namespace) -> Iterator[Row]:
    """Full buffers, 16 in slice a and 8 in b. The shares change every 600 slots, in one run."""
    for channels, scene in _scenes(options):
        with scene.loop("16xfull:slice=a,8xfull:slice=b", slices=SHARES[0][0]) as (loop, cell):
            for shares, name, due in SHARES:
                scene.put_slices(cell, shares)
                used = np.array([loop.step().flow_prbs for _ in range(600)])[:, : 16 if name == "a" else 24]
                share = 100 * used.sum(axis=1) / 51
                row = {"channels": channels, "slices": shares, "of": name, "% due": 100 * due}
                yield row | {
                    "% in slots 50 to 100": share[50:100].mean(),
                    "in the next 500": share[100:].mean(),
                }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"slots": 3000, "seed": 0, "count": 1, "lead": 0, "speed-m-s": 0.0}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    run_parts(
        parser, {part.__name__: part for part in (streams, hopeless, slices)}, channels=["munich", "uma"]
    )


if __name__ == "__main__":
    main()
