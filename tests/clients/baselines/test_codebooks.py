"""Both codebooks against the standard's test values, and against its formulas written out term by term."""

import cmath
import dataclasses
import itertools
import math

import numpy as np
import pytest

from blindbeam_client.baselines.etype2 import EType2
from blindbeam_client.baselines.methods import parse_baseline
from blindbeam_client.baselines.ports import Ports, pilot_share, port_antennas, subband_width
from blindbeam_client.baselines.reports import make_report, spanned_share
from blindbeam_client.baselines.type1 import Type1, Type1Pmi
from blindbeam_client.channels.site import Panel
from blindbeam_client.simulate import FileUsers

PORTS = Ports(8, 2)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]


def beam(ports, first, second):
    o2 = 4 if ports.n2 > 1 else 1
    cycles = [
        a * first / (4 * ports.n1) + b * second / (o2 * ports.n2)
        for a in range(ports.n1)
        for b in range(ports.n2)
    ]
    return np.exp(2j * np.pi * np.array(cycles))


@pytest.mark.parametrize(
    ("rank", "type1", "etype2"),
    [(1, 34, [62, 91, 111, 168, 225, 279, 243, 328]), (2, 23, [113, 169, 207, 319, 431, 539, 467, 635])],
)
def test_full_reports_have_the_standards_lengths(rank, type1, etype2):
    books = [Type1(PORTS, 52, 4), *(EType2(PORTS, 52, 4, combination) for combination in range(1, 9))]
    assert [book.bits(book.select(noise(52, 2, 32), rank)) for book in books] == [type1, *etype2]


def test_lengths_at_four_ports_with_many_subbands_and_with_the_cqi():
    four, halved = Type1(Ports(2, 1), 52, 4), EType2(PORTS, 52, 4, 4, per_subband=2)
    assert four.bits(four.select(noise(52, 2, 4), 2)) == 3 + 1 + 13
    assert halved.bits(halved.select(noise(52, 2, 32), 1)) == 4 + 11 + (32 + 4) + 7 * 15 + 4 + (3 + 6)
    assert make_report(EType2(PORTS, 52, 4, 6), noise(52, 2, 32), 2).bits == 539 + 1 + 6 + (4 + 2 * 13)
    assert len(EType2(PORTS, 49, 4, 4, per_subband=2).starts) == 25  # the last subband lies within one half


@pytest.mark.parametrize(
    ("shape", "offsets"),
    [
        ((2, 1), [(0, 0), (4, 0)]),
        ((4, 1), [(0, 0), (4, 0), (8, 0), (12, 0)]),
        ((2, 2), [(0, 0), (4, 0), (0, 4), (4, 4)]),
        ((3, 2), [(0, 0), (4, 0), (0, 4), (8, 0)]),
    ],
)
@pytest.mark.parametrize("rank", [1, 2])
def test_type1_picks_the_best_of_the_standards_entries(shape, offsets, rank):
    ports = Ports(*shape)
    book, channels = Type1(ports, 4, 4), noise(4, 2, ports.count)
    powers = []
    for first, second in np.ndindex(ports.beams.shape[:2]):
        for offset, n in itertools.product(range(len(offsets)) if rank == 2 else [None], range(4 // rank)):
            v, phi = beam(ports, first, second), 1j**n
            entry = [np.r_[v, phi * v]]
            if rank == 2:
                other = beam(ports, first + offsets[offset][0], second + offsets[offset][1])
                entry.append(np.r_[other, -phi * other])
            entry = np.array(entry) / math.sqrt(rank * ports.count)
            assert np.allclose(book.precoders(Type1Pmi((first, second), offset, np.array([n])))[0], entry)
            powers.append(np.sum(abs(channels @ entry.T) ** 2))
    chosen = book.precoders(book.select(channels, rank))[0]
    assert np.sum(abs(channels @ chosen.T) ** 2) == pytest.approx(max(powers))


@pytest.mark.parametrize(("combination", "r"), [*((c, 1) for c in range(1, 9)), (2, 2), (6, 2)])
def test_etype2_sends_legal_indices_and_they_alone_give_the_precoder(combination, r):
    book = EType2(PORTS, 51, 4, combination, r)
    pmi = book.select(FileUsers("uma", 1).pick(np.random.default_rng(combination)).downlink()[0], 2)
    units, count, taps = len(book.starts), book.beam_count, book.tap_count
    assert len(set(pmi.beams)) == count
    beams = [beam(PORTS, 4 * (n // 2) + pmi.rotation[0], 4 * (n % 2) + pmi.rotation[1]) for n in pmi.beams]
    if units > 19:
        used = {int(tap) for layer in pmi.layers for tap in layer.taps}
        assert any(used <= {(start + i) % units for i in range(2 * taps)} for start in range(1 - 2 * taps, 1))
    for layer, precoder in zip(pmi.layers, book.precoders(pmi).swapaxes(0, 1), strict=True):
        assert (layer.taps[0], len(set(layer.taps))) == (0, taps)
        assert layer.kept.sum() <= book.most_coefficients
        assert 1 <= layer.reference <= 15
        assert set(layer.amplitudes.flat) <= set(range(8))
        assert set(layer.phases.flat) <= set(range(16))
        assert [part[layer.strongest, 0] for part in (layer.kept, layer.amplitudes, layer.phases)] == [
            True,
            7,
            0,
        ]
        expected = np.zeros((units, 2, 16), complex)
        for t, (i, f) in itertools.product(range(units), np.argwhere(layer.kept)):
            p1 = 1 if i // count == layer.strongest // count else 2 ** (-(15 - layer.reference) / 4)
            x = (
                p1
                * 2 ** (-(7 - layer.amplitudes[i, f]) / 2)
                * cmath.exp(2j * math.pi * layer.phases[i, f] / 16)
            )
            expected[t, i // count] += (
                beams[i % count] * x * cmath.exp(2j * math.pi * t * layer.taps[f] / units)
            )
        expected /= np.linalg.norm(expected, axis=(1, 2), keepdims=True) * math.sqrt(2)
        np.testing.assert_allclose(precoder, expected.reshape(units, 32), atol=1e-12)


def test_etype2_finds_a_channel_that_it_can_express_whatever_each_subbands_phase():
    book, turns = EType2(PORTS, 52, 4, 4), np.exp(2j * np.pi * np.arange(13) / 13)[:, None]
    upper = beam(PORTS, 5, 2) + 0.5j * beam(PORTS, 13, 6) * turns**3
    w = np.hstack([upper, -0.25 * beam(PORTS, 21, 2) / turns])
    channels = np.repeat(w.conj() * noise(13, 1), 4, axis=0)[:, None]
    pmi = book.select(channels, 1)
    assert (pmi.rotation, pmi.layers[0].kept.sum()) == ((1, 2), 3)
    assert spanned_share(book, make_report(book, channels, 1), channels) == pytest.approx(1)


@pytest.mark.parametrize(("path", "type1", "etype2"), [("munich", 0.79, 0.89), ("uma", 0.64, 0.80)])
def test_reports_span_as_much_as_an_independent_implementations(path, type1, etype2):
    users = FileUsers(path, 32, among=32).pick(np.random.default_rng(0)).downlink()
    for book, least in ((Type1(PORTS, 51, 4), type1), (EType2(PORTS, 51, 4, 6), etype2)):
        assert np.mean([spanned_share(book, make_report(book, h, 2), h) for h in users]) >= least


def test_ports_follow_the_longer_side_in_any_order():
    assert Ports.of(Panel(2, 4, 2)) == Ports(4, 2)
    assert port_antennas(Panel(2, 4, 2))[:4].tolist() == [0, 4, 1, 5]
    assert port_antennas(Panel(2, 1, 2, "quadriga")).tolist() == [0, 2, 1, 3]


@pytest.mark.parametrize("shape", [(8, 3), (6, 4), (16, 2), (8, 4), (16, 4), (8, 8), (4, 4)])
def test_release_19_has_one_table_of_offsets_for_every_shape(shape):
    ports, last = Ports(*shape), (4, 4) if shape == (4, 4) else (8, 0)
    assert Type1(ports, 24, 4).offsets == [(0, 0), (4, 0), (0, 4), last]
    first, second = beam(ports, 3, 2), beam(ports, 3 + last[0], 2 + last[1])
    entry = np.array([np.r_[first, first], np.r_[second, -second]]) / math.sqrt(2 * ports.count)
    assert np.allclose(Type1(ports, 24, 4).precoders(Type1Pmi((3, 2), 3, np.array([0])))[0], entry)


@pytest.mark.parametrize(("blocks", "precoders", "bits"), [(11, 1, 16), (23, 1, 16), (24, 6, 33)])
def test_under_24_blocks_a_type1_report_is_wideband(blocks, precoders, bits):
    book = parse_baseline("type1").codebook(
        dataclasses.replace(FileUsers("munich").site, resource_blocks=blocks)
    )
    report = make_report(book, noise(blocks, 2, 32), 2)
    assert len(report.directions) == len(report.powers) == precoders
    assert report.bits == bits  # 8 for the beam, 2 for i13, 1 for the rank, 4 for the CQI, and the subbands'


def test_subbands_and_pilots_follow_the_band():
    assert [subband_width(blocks) for blocks in (24, 72, 73, 144, 145, 275)] == [4, 4, 8, 8, 16, 16]
    assert pilot_share(32, 0.01, 360e3) == pytest.approx(32 / (20 * 14 * 12))  # 20 slots of 14 symbols


@pytest.mark.parametrize(
    ("text", "array", "cause"),
    [
        ("type1", "32x1x1", "no codebook for an array of 32x1x1"),
        ("etype2", "8x4x2", "stop at 32 ports"),
        ("etype2:extended", "5x2x2", "no codebook"),
        ("etype2:combination=0", "8x2x2", "1 to 8"),
        ("etype2:combination=3", "2x1x2", "four ports"),
        ("etype2:combination=7", "4x2x2", "needs 32 ports"),
        ("etype2:combination=8:r=2", "8x2x2", "r=1"),
        ("type1:subband=16", "8x2x2", "4 or 8"),
        ("type1:combination=2", "8x2x2", "names are layers, subband, reports"),
        ("etype2:r=two", "8x2x2", "'r=two' is not NAME=VALUE"),
        ("covariance:extended", "8x2x2", "no option of covariance"),
    ],
)
def test_what_the_standard_lacks_is_refused(text, array, cause):
    site = dataclasses.replace(FileUsers("munich").site, panel=Panel.parse(array))
    with pytest.raises(ValueError, match=cause):
        parse_baseline(text).codebook(site)
