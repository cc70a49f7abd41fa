"""Phones that miss grants, fade, move and fall silent, on the scenes of `benchmarks/slot_cases.py`.

Beams are designed beside the slots, so no two runs are the same. The bounds leave room for that.
"""

import importlib
from pathlib import Path

import pytest

from blindbeam_client import Client


@pytest.fixture
def cases(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    return importlib.import_module("slot_cases")


@pytest.fixture(params=["munich", "uma"])
def scene(request, cases, server):
    with Client(server.url) as client:
        yield cases.Scene(client, request.param)


def test_adaptive_rank_keeps_up_with_one_layer(cases, scene):
    for row in cases.rank(scene):
        # Munich gives 0.89 at 5 dB, with a deviation of 0.03: see "Rank" in docs/slot.md.
        assert row["ratio"] >= (0.78 if row["case"] == "at 5 dB" else 0.87), row


def test_missed_grants_cost_little_more_than_themselves(cases, scene):
    for row in cases.missed(scene):
        assert row["share with dtx"] > 0.74
        assert row["share with nack"] > 0.55


def test_a_fade_or_a_move_loses_few_blocks_and_is_soon_over(cases, scene):
    for row in cases.fade(scene, users=(5,)):
        assert row["blocks lost"] < 8
        assert row["slots to 70%"] <= (100 if row["case"] == "downlink" else 300)
        assert row["share in slots 300 to 700"] > 0.8


def test_a_silent_user_is_only_probed(cases, scene):
    (row,) = cases.silence(scene, users=(5,))
    assert 0 < row["slots with a grant, %"] < 2
    assert row["others' share"] > 0.92


def test_errors_are_on_target_from_the_second_hundred_slots(cases, scene):
    for row in cases.start(scene):
        later = [share for name, share in row.items() if name not in ("case", "to 100, %")]
        assert 7 <= sum(later) / len(later) <= 13
