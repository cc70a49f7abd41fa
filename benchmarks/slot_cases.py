"""How link adaptation and HARQ cope with phones that miss grants, fade, move or fall silent.

Unless a row says otherwise: the 32-port panel, a file's first 8 users at 25 dB, full buffers, acks 4 slots
late, a sounding every 80 slots, and the flat link model. Rates are in Mbit/s.
"""

import argparse
import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from harness import Row, run_parts

from blindbeam_client.channels.sources import FileUsers
from blindbeam_client.client import Client
from blindbeam_client.service import connect, own_cell
from blindbeam_client.system.cell import CellLoop
from blindbeam_client.system.loop import Outcome
from blindbeam_client.system.population import draw_population
from blindbeam_client.system.settings import Scheme, Settings

_WINDOW = 50


class Scene:
    """A file's first users, in their order, and a service."""

    def __init__(self, client: Client, channels: str, link_model: str = "flat", users: int = 16) -> None:
        self._client, self._source = client, FileUsers(channels, users, among=users)
        self._settings = Settings(link_model=link_model)
        self._population = draw_population(self._source, 0.0, np.random.default_rng(0))
        self.places = np.argsort(np.random.default_rng(0).permutation(users)).tolist()

    @contextlib.contextmanager
    def loop(self, users: Sequence[int] = range(8), layers: int = 2, **settings: Any) -> Iterator[CellLoop]:
        with own_cell(self._client, **self._source.cell_fields()) as cell:
            changed = replace(self._settings, **settings)
            loop = CellLoop(cell, self._population, Scheme(layers=layers), changed, [0])
            for conditions, place in zip(loop.conditions, self.places, strict=True):
                conditions.place = place
            self.prepare(loop)
            loop.join(users)
            yield loop

    def prepare(self, loop: CellLoop) -> None:
        """What befalls the users before they join."""

    def rate(self, **fields: Any) -> float:
        """The cell's, once it has settled."""
        with self.loop(**fields) as loop:
            run(loop, 300)
            return float(mbit_s(run(loop, 500)).sum())


def run(loop: CellLoop, slots: int) -> list[Outcome]:
    return [loop.step() for _ in range(slots)]


def mbit_s(outcomes: list[Outcome]) -> Any:
    """Each user's."""
    return np.mean([outcome.delivered for outcome in outcomes], axis=0) * 8 / 500


def slots_to_regain(outcomes: list[Outcome], user: int, rate: float) -> float:
    """The middle of the first 50 slots in which a user gets this rate."""
    starts = range(len(outcomes) - _WINDOW)
    regained = (start for start in starts if mbit_s(outcomes[start : start + _WINDOW])[user] >= rate)
    return next(regained, np.inf) + _WINDOW / 2


def _deafen(loop: CellLoop) -> None:
    for conditions in loop.conditions:
        conditions.live_antennas = 1


RANK_CASES: dict[str, dict[str, Any]] = {
    "user 3 alone": {"users": range(3, 4)},
    "at 5 dB": {"snr_db": 5.0},
    "user 1 alone at -5 dB": {"users": range(1, 2), "snr_db": -5.0},
    "second antennas dead": {},
}


def rank(scene: Scene) -> Iterator[Row]:
    """Adaptive rank, beside one layer."""
    for name, fields in RANK_CASES.items():
        scene.prepare = (lambda loop: None) if fields else _deafen  # type: ignore[method-assign]
        adaptive, one = scene.rate(**fields), scene.rate(layers=1, **fields)
        yield {"case": name, "rate": adaptive, "with one layer": one, "ratio": adaptive / one}
    del scene.prepare


def missed(scene: Scene) -> Iterator[Row]:
    """15% of the grants are missed."""
    for name, users in (("8 users", range(8)), ("user 0 alone", range(1))):
        clean = scene.rate(users=users)
        shares = {
            how: scene.rate(users=users, missed_grants=0.15, missed_as=how) / clean for how in ("dtx", "nack")
        }
        yield {"case": name, "clean rate": clean} | {
            f"share with {how}": share for how, share in shares.items()
        }


def fade(scene: Scene, users: tuple[int, ...] = (0, 2, 5)) -> Iterator[Row]:
    """One user loses 20 dB for 600 slots, in the downlink or in both bands. Or it moves and comes back."""
    for name, field in (("downlink", "downlink_db"), ("both bands", "level_db"), ("moves", "place")):
        for user in users:
            with scene.loop() as loop:
                run(loop, 300)
                before, usual = mbit_s(run(loop, 300))[user], getattr(loop.conditions[user], field)
                setattr(loop.conditions[user], field, scene.places[8 + user] if field == "place" else -20.0)
                during = run(loop, 600)
                setattr(loop.conditions[user], field, usual)
                after = run(loop, 700)
            yield {
                "case": name,
                "user": user,
                "rate before": before,
                "during": mbit_s(during)[user],
                "blocks lost": sum(outcome.lost_blocks for outcome in during + after),
                "slots to 70%": slots_to_regain(after, user, 0.7 * before),
                "share in slots 300 to 700": mbit_s(after[300:])[user] / before,
            }


def silence(scene: Scene, users: tuple[int, ...] = (0, 2, 5)) -> Iterator[Row]:
    """One user stops answering. The others' rate is set beside theirs when that user has left."""
    for user in users:
        with scene.loop(users=[other for other in range(8) if other != user]) as loop:
            run(loop, 700)
            alone = mbit_s(run(loop, 1000)).sum()
        with scene.loop() as loop:
            run(loop, 300)
            loop.conditions[user].mute()
            run(loop, 400)
            outcomes = run(loop, 1000)
        probed = np.mean([outcome.granted[user] for outcome in outcomes])
        yield {
            "user": user,
            "slots with a grant, %": 100 * probed,
            "others' share": mbit_s(outcomes).sum() / alone,
        }


def start(scene: Scene) -> Iterator[Row]:
    """First transmissions that fail, in each hundred slots from a cell's start."""
    for name, users in (("16 users", range(16)), ("8 users", range(8)), ("user 0 alone", range(1))):
        with scene.loop(users=users) as loop:
            hundreds = [run(loop, 100) for _ in range(5)]
        errors = [sum(o.first_errors for o in each) / sum(o.first_blocks for o in each) for each in hundreds]
        yield {"case": name} | {f"to {100 * (n + 1)}, %": 100 * share for n, share in enumerate(errors)}


def _on_every_file(cases: Callable[[Scene], Iterator[Row]]) -> Callable[[argparse.Namespace], Iterator[Row]]:
    def part(options: argparse.Namespace) -> Iterator[Row]:
        with connect() as client:
            for channels in options.channels:
                yield from (
                    {"channels": channels} | row for row in cases(Scene(client, channels, options.link_model))
                )

    part.__doc__ = cases.__doc__
    return part


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--link-model", default="flat", choices=["flat", "ldpc"])
    parts = {cases.__name__: _on_every_file(cases) for cases in (rank, missed, fade, silence, start)}
    run_parts(parser, parts, list(parts), channels=["munich", "uma"])


if __name__ == "__main__":
    main()
