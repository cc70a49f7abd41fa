"""What an open live page adds to POST /slot, and what each of the page's requests costs the service.

Needs chromium and chromedriver. A real browser, on this machine, is paused and resumed in turns while slots
with full buffers and acks follow each other. Users of the Munich panel sound between slots, each every 80
slots but at most one a slot, so that the page always has new paths to fetch.

Drawing takes processor time from a service on the same machine. So there are also turns in which the page
makes the same requests and draws no chart, which is near to what a browser on another machine costs.
"""

import argparse
import itertools
import json
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from harness import JSON, NPY, Connection, Row, print_table, service, to_npy

from blindbeam_client.channels.model import add_noise
from blindbeam_client.channels.sources import FileUsers

sys.path.append(str(Path(__file__).parents[1]))
from tests.service.view.browser import chromium

CHANNELS = 32
SOUNDING_PERIOD = 80
TURN_S = 1.0
"""The page's interval. Resuming starts an update, so each open turn holds one."""

_TURNS = {"paused": (False, False), "open, not drawing": (True, False), "open": (True, True)}
_START_TURN = """const [open, drawing] = arguments, button = document.getElementById('pause');
    window.react ??= Plotly.react;
    Plotly.react = drawing ? window.react : () => {};
    if (button.textContent === 'Pause') button.click();
    if (open) button.click();"""
_REQUESTS = """return performance.getEntriesByType('resource').map(
    (entry) => [entry.name, entry.serverTiming.at(-1).duration, entry.decodedBodySize])"""


def slots(link: Connection, users: int, array: str, blocks: int) -> Iterator[float]:
    """Fill a cell, and then yield the round trip of one slot after another."""
    source, rng = FileUsers("munich", CHANNELS, array=array), np.random.default_rng(0)
    link.call_json("PUT", "/cells/default", source.cell_fields() | {"resource_blocks": blocks})
    soundings = [to_npy(srs) for srs in add_noise(source.pick(rng).uplink(), 10, rng)]

    def sound(user: int) -> None:
        link.call("POST", f"/sounding?user_id=ue{user}", soundings[user % CHANNELS], {"Content-Type": NPY})

    for user in range(users):
        sound(user)
    call: dict[str, Any] = {"snr_db": 25}
    sounded = 0
    for slot in itertools.count():
        if sounded < slot * users / SOUNDING_PERIOD:
            sound((sounded := sounded + 1) % users)
        body, start = json.dumps(call | {"slot": slot}).encode(), time.perf_counter()
        content = link.call("POST", "/slot", body, {"Content-Type": JSON})
        yield time.perf_counter() - start
        answer = json.loads(content)
        call["beams_after"] = max([call.get("beams_after", -1), *map(int, answer["beams"])])
        call["acks"] = [
            {"slot": slot, "user_id": grant["user_id"], "private": rng.random() > 0.1}
            | ({"common": True} if allocation["common"] else {})
            for allocation in answer["allocations"]
            for grant in allocation["grants"]
        ]


def for_a_while(times: Iterator[float], seconds: float) -> list[float]:
    end = time.monotonic() + seconds
    return list(itertools.takewhile(lambda _: time.monotonic() < end, times))


def measure(options: argparse.Namespace) -> Iterator[list[Row]]:
    env = {"BLINDBEAM_STORE_URL": options.store_url} if options.store_url else {}
    with service(**env) as link, chromium() as browser:
        times = slots(link, options.users, options.array, options.blocks)
        next(times)
        browser.get(f"http://127.0.0.1:{link.port}/view")
        for_a_while(times, 5 * TURN_S)
        browser.execute_script(
            "performance.setResourceTimingBufferSize(1e5); performance.clearResourceTimings()"
        )
        turns: dict[str, list[list[float]]] = {name: [] for name in _TURNS}
        for order in itertools.islice(
            itertools.cycle(itertools.permutations(_TURNS.items())), options.rounds
        ):
            for name, kind in order:
                browser.execute_script(_START_TURN, *kind)
                turns[name].append(for_a_while(times, TURN_S))
        requests = browser.execute_script(_REQUESTS)

    medians = {name: np.array([np.median(turn) for turn in own]) for name, own in turns.items()}
    seconds = {name: np.concatenate(own) for name, own in turns.items()}
    yield [
        {
            "the page": name,
            "slots": len(own),
            "median, ms": float(np.median(own)) * 1e3,
            "ratio to paused, round by round": "{:.3f} (quartiles {:.2f} and {:.2f})".format(
                *np.percentile(medians[name] / medians["paused"], [50, 25, 75])
            ),
            "p99, ms": float(np.percentile(own, 99)) * 1e3,
            "% over two medians": 100 * float(np.mean(own > 2 * np.median(seconds["paused"]))),
        }
        for name, own in seconds.items()
    ]
    by_route = defaultdict(list)
    for url, *figures in requests:
        by_route[urlsplit(url).path].append(figures)
    yield [
        {
            "route": route,
            "calls a second": len(own) / (2 * options.rounds * TURN_S),
            "median, ms, with the slots that passed meanwhile": float(np.median(own, axis=0)[0]),
            "kB": float(np.median(own, axis=0)[1]) / 1e3,
        }
        for route, own in by_route.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--users", type=int, default=32)
    parser.add_argument("--array", default="8x2x2", help="columns, rows and polarisations")
    parser.add_argument("--blocks", type=int, default=51)
    parser.add_argument("--rounds", type=int, default=24, help="of one turn of each kind")
    parser.add_argument("--store-url", help="an empty Redis, in place of the memory store")
    for table in measure(parser.parse_args()):
        print_table(table)


if __name__ == "__main__":
    main()
