"""Seeded cells, limits, traffic and faults against the real service. The loop checks every answer's rules."""

import random
from dataclasses import replace

import numpy as np
import pytest

from blindbeam_client import Client
from blindbeam_client.channels.model import Scenario
from blindbeam_client.channels.sources import FileUsers
from blindbeam_client.link.phone import Reception
from blindbeam_client.service import own_cell
from blindbeam_client.system.cell import CellLoop
from blindbeam_client.system.limits import Limits
from blindbeam_client.system.mixes import parse_slices
from blindbeam_client.system.population import draw_population
from blindbeam_client.system.settings import Scheme, Settings
from blindbeam_client.system.traffic import Traffic

SLOTS = 120


def draw_case(rng):
    pick = rng.choice
    users, antennas = pick([1, 3, 8, 14]), pick([1, 2, 2, (1, 2, 4)])
    source = Scenario(
        users=users, antennas=pick([4, 8]), user_antennas=antennas, resource_blocks=pick([1, 6, 106])
    )
    if rng.random() < 0.5:
        source = FileUsers(
            pick(["munich", "uma"]), users, array=pick(["2x1x2", "4x2x2"]), user_antennas=antennas
        )
    limits = Limits(
        pdcch_symbols=pick([1, 2, 3]),
        dmrs_ports=pick([1, 2, 3, 4, 12, 24]),
        max_grants=pick([None, 1, 3, 8]),
        harq_processes=pick([1, 4, 8, 16]),
        same_size_retransmissions=rng.random() < 0.3,
    )
    settings = Settings(
        snr_db=pick([-5, 10, 25, 45]),
        traffic=pick([Traffic(), Traffic("files", 40, 5000), Traffic("periodic", 3, pick([20, 100, 1500]))]),
        ack_delay=pick([1, 4, 12]),
        missed_grants=pick([0, 0.15, 0.6]),
        missed_as=pick(["dtx", "dtx", "nack"]),
        lost_acks=pick([0, 0.05, 0.3]),
        nr=limits,
    )
    scheme = Scheme(
        method=pick(["rsma", "sdma"]), layers=pick([1, 2, 2]), mcs_table=pick(["qam256", "qam64"])
    )
    return source, scheme, settings


def with_qos(rng, scheme, settings):
    """The same case with flows, slices and a policy, planned ahead."""
    pick = rng.choice
    mix = pick(
        ["gaming:mbit_s=5:slice=a+voice+full:slice=b", "periodic:slice=b+files:five_qi=80,xr,full:slice=a"]
    )
    slices = pick(["a:max=0.3,b:min=0.5", "a:dedicated=0.5,b:max=0.01", "a,b"])
    ahead = {"count": pick([1, 3, 8]), "lead": pick([0, 5, 12])}
    return replace(scheme, policy=pick(["qos", "qos", "round_robin", "max_rate"])), replace(
        settings, traffic=Traffic.of_mix(mix), slices=parse_slices(slices), **ahead
    )


@pytest.mark.parametrize("seed", range(40))
def test_a_phone_can_size_every_grant_and_no_limit_is_broken(server, seed):
    rng = random.Random(seed)
    source, scheme, settings = draw_case(rng)
    if seed >= 24:
        scheme, settings = with_qos(rng, scheme, settings)
    population = draw_population(source, 0, np.random.default_rng(seed))
    with (
        Client(server.url) as client,
        own_cell(client, **source.cell_fields(), **settings.cell_fields()) as cell,
    ):
        cces = max(source.resource_blocks // 6 * settings.nr.pdcch_symbols, 1)
        assert Limits.of(cell.cell()) == replace(settings.nr, max_grants=settings.nr.max_grants or cces)
        loop, seen = CellLoop(cell, population, scheme, settings, [seed]), set()
        loop.join(range(len(population)))
        for slot in range(SLOTS):
            user = rng.randrange(len(population))
            if slot % 30 == 29:
                loop.conditions[user].downlink_db = rng.choice([-20, -6, 0])
            if slot % 20 == 19 and loop.leave(user):
                loop.join([user])
            loop.step()
            seen.update(loop.receptions.values())
    assert seen
    if settings.missed_as == "dtx" or not settings.missed_grants:
        assert Reception.UNSIZED not in seen
        assert settings.lost_acks or Reception.DUPLICATE not in seen
    ledger = loop.ledger()
    assert ledger.offered == ledger.delivered + ledger.lost + ledger.queued + ledger.in_flight
