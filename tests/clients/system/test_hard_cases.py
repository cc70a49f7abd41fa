"""Phones that miss grants, fade, move and fall silent.

Unless a test says otherwise: the 32-port panel, and a file's first 8 users at 25 dB with full buffers.
"""

import contextlib
import functools

import numpy as np
import pytest

from blindbeam_client import Client
from blindbeam_client.channels.sources import FileUsers
from blindbeam_client.service import own_cell
from blindbeam_client.system.cell import CellLoop
from blindbeam_client.system.population import draw_population
from blindbeam_client.system.settings import Scheme, Settings

EIGHT, USER = range(8), 5


class Scene:
    """A file's first 16 users, in their order, and a service."""

    def __init__(self, client, channels):
        self._client, self._source = client, FileUsers(channels, 16, among=16)
        self._population = draw_population(self._source, 0.0, np.random.default_rng(0))
        self.places = np.argsort(np.random.default_rng(0).permutation(16)).tolist()
        self.settling = functools.cache(self._settling)

    @contextlib.contextmanager
    def loop(self, users=EIGHT, layers=2, live_antennas=2, **settings):
        scheme = Scheme(layers=layers, beam_sets="repeatable")
        with own_cell(self._client, **self._source.cell_fields()) as cell:
            loop = CellLoop(cell, self._population, scheme, Settings(**settings), [0])
            for conditions, place in zip(loop.conditions, self.places, strict=True):
                conditions.place, conditions.live_antennas = place, live_antennas
            loop.join(users)
            yield loop

    def rate(self, **fields):
        """The cell's, once it has settled."""
        return delivered(self.settling(**fields)[150:]).sum()

    def _settling(self, **fields):
        with self.loop(**fields) as loop:
            return run(loop, 300)


@pytest.fixture(scope="module", params=["munich", "uma"])
def scene(request, server):
    with Client(server.url) as client:
        yield Scene(client, request.param)


def run(loop, slots):
    return [loop.step() for _ in range(slots)]


def delivered(outcomes):
    """Each user's bytes a slot."""
    return np.mean([outcome.delivered for outcome in outcomes], axis=0)


@pytest.mark.parametrize(
    ("fields", "least"),
    [
        ({"users": (3,)}, 0.87),
        ({"snr_db": 5.0}, 0.78),  # see "Rank" in docs/slot.md
        ({"users": (1,), "snr_db": -5.0}, 0.87),
        ({"live_antennas": 1}, 0.87),
    ],
)
def test_adaptive_rank_keeps_up_with_one_layer(scene, fields, least):
    assert scene.rate(**fields) >= least * scene.rate(layers=1, **fields)


@pytest.mark.parametrize("users", [EIGHT, (0,)])
@pytest.mark.parametrize(("missed_as", "least"), [("dtx", 0.74), ("nack", 0.55)])
def test_missed_grants_cost_little_more_than_themselves(scene, users, missed_as, least):
    assert scene.rate(users=users, missed_grants=0.15, missed_as=missed_as) > least * scene.rate(users=users)


@pytest.mark.parametrize(("field", "most_slots"), [("downlink_db", 100), ("level_db", 300), ("place", 300)])
def test_a_fade_or_a_move_loses_few_blocks_and_is_soon_over(scene, field, most_slots):
    """One user loses 20 dB, in the downlink or in both bands. Or it moves and comes back."""
    with scene.loop() as loop:
        before, usual = delivered(run(loop, 240)[120:])[USER], getattr(loop.conditions[USER], field)
        setattr(loop.conditions[USER], field, scene.places[8 + USER] if field == "place" else -20.0)
        during = run(loop, 200)
        setattr(loop.conditions[USER], field, usual)
        after = run(loop, 450)
    assert sum(outcome.lost_blocks for outcome in during + after) < 8
    windows = (after[middle - 25 : middle + 25] for middle in range(25, most_slots + 1))
    assert any(delivered(window)[USER] >= 0.7 * before for window in windows)
    assert delivered(after[300:])[USER] > 0.8 * before


def test_a_silent_user_is_only_probed(scene):
    with scene.loop() as loop:
        run(loop, 100)
        loop.conditions[USER].mute()
        outcomes = run(loop, 600)[300:]
    assert 0 < np.mean([outcome.granted[USER] for outcome in outcomes]) < 0.02
    assert delivered(outcomes).sum() > 0.92 * scene.rate(users=tuple(set(EIGHT) - {USER}))


@pytest.mark.parametrize("users", [range(16), EIGHT, (0,)])
def test_errors_are_on_target_from_the_second_hundred_slots(scene, users):
    later = scene.settling(users=users)[100:]
    assert 0.07 <= sum(each.first_errors for each in later) / sum(each.first_blocks for each in later) <= 0.13
