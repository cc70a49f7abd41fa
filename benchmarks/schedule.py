"""POST /schedule for 64 users and 51 resource blocks, against GET /precoders for the same band.

    python benchmarks/schedule.py [--channels FILE ...] [--json]

/precoders is timed with 16 named users, which is as many as a scheduled group holds at most, and with all
64. Every slot is a new one, and is acknowledged from the true channels, so the scheduler is timed in its
steady state.
"""

import argparse
import json
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import JSON, NPY, Case, Connection, interleave, report, service

from blindbeam_client import Client
from blindbeam_client.answers import Ack, ScheduledGroup
from blindbeam_client.arrays import Complex
from blindbeam_client.channels.model import Scenario
from blindbeam_client.channels.sources import FileUsers
from blindbeam_client.scoring import stream_rates
from blindbeam_client.service import own_cell
from blindbeam_client.system.cell import CellLoop
from blindbeam_client.system.population import draw_population
from blindbeam_client.system.settings import Scheme, Settings
from blindbeam_client.system.trace import record

USERS, NAMED = 64, 16
SETTINGS = Settings(warm_up=100, srs_period=20, gap_db=0)


def acks_of(groups: list[ScheduledGroup], channels: Complex) -> Iterator[Ack]:
    """What each user decodes on its true channel, [K, R, N]."""
    for index, group in enumerate(groups):
        users = [int(user.removeprefix("ue")) for user in group.users]
        seen = channels[users, group.first_rb : group.first_rb + group.num_rbs].swapaxes(0, 1)
        if users:
            common, private = (each.mean(axis=0) for each in stream_rates(seen, group.beams, SETTINGS.snr_db))
            for user, heard, own in zip(
                group.users, common >= group.common_rate, private >= group.private_rates, strict=True
            ):
                yield Ack(group=index, user_id=user, common=bool(heard), private=bool(heard and own))


def measure(link: Connection, source: Scenario | FileUsers, rounds: int) -> dict[str, object]:
    rng = np.random.default_rng(0)
    population = draw_population(source, 0.0, rng)
    channels, users = population.downlink.at(0.0)[:, :, 0], len(population)
    with Client(link.url) as client, own_cell(client, **source.cell_fields()) as cell:
        scheme = Scheme(route="schedule", method="rsma", receiver="ideal")
        record(CellLoop(cell, population, scheme, SETTINGS, [0]), SETTINGS.warm_up)

        def band(count: int, form: str) -> Case:
            def send(index: int) -> None:
                named = ",".join(f"ue{(index + offset) % users}" for offset in range(count))
                query = f"cell_id={cell.cell_id}&snr_db={SETTINGS.snr_db}&users={named}"
                link.call("GET", f"/precoders?{query}", headers={"Accept": form})

            return Case(link, send)

        def post(case: Case, path: str, **fields: object) -> bytes:
            body = json.dumps({"cell_id": cell.cell_id, **fields}).encode()
            start = time.perf_counter()
            answer = link.call("POST", path, body, {"Content-Type": JSON})
            case.seconds.append(time.perf_counter() - start)
            case.stages.append(link.stages())
            return answer

        named, binary, everyone = band(NAMED, JSON), band(NAMED, NPY), band(users, JSON)
        schedule, feedback = Case(link, print), Case(link, print)
        slots, sizes = iter(range(SETTINGS.warm_up, 2**31)), []
        for _ in range(rounds):
            interleave([everyone], 1, burst=2)
            interleave([named, binary], 1, burst=10)
            for slot in (next(slots) for _ in range(10)):
                answer = json.loads(post(schedule, "/schedule", slot=slot, snr_db=SETTINGS.snr_db))
                groups = [ScheduledGroup.from_json(group) for group in answer["groups"]]
                sizes += [len(group.users) for group in groups]
                acks = acks_of(groups, channels)
                post(feedback, "/feedback", slot=slot, acks=[vars(ack) for ack in acks])
    return {
        "channels": Path(source.path).stem if isinstance(source, FileUsers) else "paper",
        "users": users,
        "users a group": float(np.mean(sizes)),
        "/schedule, ms": schedule.ms(),
        "of which selection": schedule.stage_ms("select"),
        "/feedback, ms": feedback.ms(),
        "/precoders of 16, ms": named.ms(),
        "ratio to that": schedule.ms() / named.ms(),
        "to its .npy form": schedule.ms() / binary.ms(),
        "to /precoders of all": schedule.ms() / everyone.ms(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--channels", nargs="*", default=[], metavar="FILE", help="channel files to add")
    parser.add_argument("--rounds", type=int, default=15, help="of ten slots each")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    options = parser.parse_args()
    files = [
        FileUsers(path, min(USERS, FileUsers(path).file.users), user_antennas=1) for path in options.channels
    ]
    with service() as link:
        rows = [measure(link, Scenario(users=USERS), options.rounds)]
        rows += [measure(link, file, options.rounds) for file in files]
    report(rows, options.json)


if __name__ == "__main__":
    main()
