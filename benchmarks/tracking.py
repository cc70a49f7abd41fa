"""What it costs in rate to start each sounding's search from the user's last paths.

Two cells of the 32-port panel get the same soundings of 32 users, 40 ms apart at 10 dB. One tracks, and the
other searches afresh. After each round, both precode the whole band for the same groups of 8, which are
served 10 ms later at 25 dB. Rates are in bit/s/Hz, with 95% intervals over the draws.
"""

import argparse
from collections.abc import Callable, Iterator

import numpy as np
from harness import Row, run_parts

from blindbeam_client.arrays import Complex
from blindbeam_client.channels.model import add_noise
from blindbeam_client.channels.sources import FileUsers
from blindbeam_client.client import Client
from blindbeam_client.scoring import log_det_rates, percent_gain
from blindbeam_client.service import connect, own_cell
from blindbeam_client.system.population import Link, draw_population
from blindbeam_client.system.sounding import sound_users

USERS, GROUP, ROUNDS = 32, 8, 16
PERIOD_S, DELAY_S, UL_SNR_DB, SNR_DB = 0.04, 0.01, 10.0, 25.0

CASES: dict[str, tuple[float, Callable[[int], float]]] = {
    "at rest": (0, lambda turn: 0),
    "3 km/h": (3, lambda turn: 0),
    "30 km/h": (30, lambda turn: 0),
    "30 km/h, and other paths take over within 10 soundings": (30, lambda turn: turn / 10),
    "replaced after every 5 soundings": (3, lambda turn: turn // 5),
}
"""The speed in km/h, and how many users' places on each one is in a round."""


def _channels(link: Link, time_s: float, places: float) -> Complex:
    """Between two places, a user has the paths of both."""
    channels, (whole, part) = link.at(time_s), divmod(places, 1)
    left, reached = (np.roll(channels, int(whole) + step, axis=0) for step in (0, 1))
    return np.asarray(np.sqrt(1 - part) * left + np.sqrt(part) * reached)


def _draw(client: Client, source: FileUsers, case: str, seed: list[int]) -> list[float]:
    """The mean sum rate with tracking, and without."""
    (km_h, places), rng = CASES[case], np.random.default_rng(seed)
    population, rates = draw_population(source, km_h / 3.6, rng), np.zeros(2)
    names = np.array([f"ue{user}" for user in range(USERS)])
    with own_cell(client, **source.cell_fields()) as one, own_cell(client, **source.cell_fields()) as other:
        for turn in range(ROUNDS):
            heard = add_noise(_channels(population.uplink, turn * PERIOD_S, places(turn)), UL_SNR_DB, rng)
            true = _channels(population.downlink, turn * PERIOD_S + DELAY_S, places(turn))[:, ::10]
            groups = rng.permutation(USERS).reshape(-1, GROUP)
            for index, cell in enumerate((one, other)):
                sound_users(cell, names.tolist(), heard, track=cell is one)
                for group in groups:
                    (band,) = cell.precoders(
                        users=names[group].tolist(),
                        rb_group_size=source.resource_blocks,
                        snr_db=SNR_DB,
                        layers=2,
                    )
                    common, private = log_det_rates(true[group].swapaxes(0, 1), band.beams, SNR_DB)
                    rates[index] += np.mean(common.min(axis=1) + private.sum(axis=1))
    return list(rates * GROUP / USERS / ROUNDS)


def rates(options: argparse.Namespace) -> Iterator[Row]:
    """Sum rates with tracking, beside those of a fresh search."""
    with connect() as client:
        for channels in options.channels:
            source = FileUsers(channels, USERS)
            for case in CASES:
                draws = [_draw(client, source, case, [options.seed, draw]) for draw in range(options.draws)]
                tracked, fresh = np.transpose(draws)
                change = f"{percent_gain(tracked, fresh):+.2f}"
                yield {"channels": channels, "users": case, "afresh": fresh.mean(), "tracked, %": change}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--draws", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    run_parts(parser, {"rates": rates}, channels=("munich", "uma"))
