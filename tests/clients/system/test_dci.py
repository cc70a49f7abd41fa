"""Missed grants, lost acks and the rules for DCIs, against a scripted service."""

import pytest

from blindbeam_client.system.contract import ContractError
from blindbeam_client.system.traffic import Ledger, Traffic
from tests.clients.system.scripted import BITS, BYTES, allocation, common, grant, queued, run

QPSK = 28


def sent(transmission=1, user=0, num_rbs=10, **changes):
    """A slot with one grant."""
    return [allocation(grant(user, transmission=transmission, **changes), num_rbs=num_rbs)]


def dropped(reason, user=0):
    return {"dropped": [{"user_id": f"ue{user}", "harq": 0, "tb_bits": BITS, "reason": reason}]}


def set_first_user(**changes):
    return lambda loop: [setattr(loop.conditions[0], *change) for change in changes.items()]


MISS, HEAR = set_first_user(missed_grants=1), set_first_user(missed_grants=0)


def test_a_missed_grant_is_reported_as_dtx_and_its_repeat_is_decoded():
    trace, summary, requests = run([sent(), sent(2)], script={0: MISS, 1: HEAR})
    assert requests[1]["acks"] == [
        {"slot": 0, "user_id": "ue0", "private": None, "common": None, "dtx": True}
    ]
    assert trace["delivered_bytes"].tolist() == [0, BYTES]
    assert (summary.missed_grants, trace["first_blocks"].sum()) == (1, 0)


def test_after_a_miss_reported_as_a_nack_a_reserved_index_cannot_be_sized():
    plans = [sent(), sent(2, dci_mcs=QPSK, num_rbs=20), sent(3)]
    trace, _, requests = run(plans, script={0: MISS, 1: HEAR}, missed_as="nack")
    assert [body["acks"][0]["private"] for body in requests[1:]] == [False, False]
    assert (trace["unsized_grants"].tolist(), trace["delivered_bytes"].tolist()) == ([0, 1, 0], [0, 0, BYTES])


@pytest.mark.parametrize(("num_rbs", "tb_bits", "delivered"), [(10, BITS, 0), (5, 808, 101)])
def test_a_phone_that_missed_a_whole_block_tells_the_next_only_by_its_size(num_rbs, tb_bits, delivered):
    plans = [sent(), *(sent(n, ndi=0) for n in (1, 2, 3, 4)), sent(num_rbs=num_rbs, tb_bits=tb_bits), []]
    answers, script = {5: dropped("max_transmissions")}, {1: MISS, 5: HEAR}
    _, summary, requests = run(plans, answers=answers, script=script, missed_as="nack")
    assert requests[6]["acks"][0]["private"]
    offered = 2 * BYTES + tb_bits // 8
    assert summary.ledger == Ledger(
        offered=offered, delivered=BYTES + delivered, lost=offered - BYTES - delivered
    )


def test_the_ndi_stays_after_a_block_of_which_every_transmission_was_dtx():
    plans, options = [sent(n) for n in (1, 2, 3, 4)], {"answers": {4: dropped("max_transmissions")}}
    assert run([*plans, sent()], script={0: MISS, 4: HEAR}, **options)[1].ledger.delivered == BYTES
    with pytest.raises(ContractError, match="ndi 0, where 1 is due"):
        run([*plans, sent(ndi=0)], script={0: MISS}, **options)


@pytest.mark.parametrize(("bits", "fate"), [(2, "delivered"), (0.1, "lost")])
def test_a_block_dropped_without_an_ack_is_counted_once(bits, fate):
    plans = [sent(), *[[]] * 34]
    _, summary, requests = run(plans, (bits, 2), answers={32: dropped("no_ack")}, lost_acks=1)
    assert not any(body["acks"] for body in requests)
    assert summary.ledger == Ledger(offered=BYTES, **{fate: BYTES})
    with pytest.raises(ContractError, match="no ack since slot 0"):
        run(plans, lost_acks=1)


def test_sizes_and_bits_an_element_follow_the_cells_pdcch_symbols():
    # 1200 elements at MCS 4 hold 1410.9 bits, which the table rounds to 1416.
    _, summary, _ = run([sent(tb_bits=1416)], nr={"pdcch_symbols": 2})
    assert summary.bits_an_element.mean == pytest.approx(1416 / (20 * 120))


@pytest.mark.parametrize(
    "change",
    [
        set_first_user(downlink_db=-10),
        set_first_user(level_db=-10),
        set_first_user(place=1),
        set_first_user(live_antennas=0),
        lambda loop: loop.conditions[0].mute(),
    ],
)
def test_a_script_changes_one_user_from_one_slot_on(change):
    plans = [sent(), sent(ndi=0), sent(user=1)]
    trace, _, _ = run(plans, script={1: change})
    assert trace["delivered"].tolist() == [[BYTES, 0], [0, 0], [0, BYTES]]


def test_a_script_offers_one_packet():
    script = {1: lambda loop: loop.offer(0, 150)}
    trace, summary, requests = run([[], [], sent()], script=script, traffic=Traffic("files", 0, 1))
    assert list(map(queued, requests)) == [{}, {"ue0": 150}, {"ue0": 150}]
    assert (trace["offered_bytes"].tolist(), summary.delay_ms_p50) == ([0, 150, 0], 1.0)
    with pytest.raises(ValueError, match="full buffers"):
        run([[]], script=script)


def pair(*ports, **changes):
    grants = (grant(user, dmrs_ports=[port]) for user, port in enumerate(ports))
    return [allocation(*grants, **changes)]


@pytest.mark.parametrize(
    ("plans", "options", "words"),
    [
        ([sent(ndi=0)], {}, "ndi 0, where 1 is due"),
        ([sent(user=1), sent(user=1)], {}, "ndi 1, where 0 is due"),
        ([sent(dci_mcs=QPSK)], {}, "new data at MCS 4 with dci_mcs 28"),
        ([sent(rv=2)], {}, "and rv 2"),
        ([sent(mcs=27, dci_mcs=27, num_rbs=1, tb_bits=808)], {"nr": {"pdcch_symbols": 3}}, "rate of 0.954"),
        ([sent(), sent(2, ndi=0)], {}, "toggles its ndi"),
        ([sent(), sent(2, rv=4)], {}, "rv 4"),
        ([sent(), sent(2, dci_mcs=32)], {}, "dci_mcs 32"),
        ([sent(), sent(2, num_rbs=5)], {}, "tells the phone 808"),
        ([sent(), sent(2, dci_mcs=23, num_rbs=2)], {}, "tells the phone"),
        ([sent(), sent(2, dci_mcs=QPSK)], {"missed_grants": 1}, "never told the size"),
        ([sent(), sent(2, rv=2)], {"missed_grants": 1}, "holds nothing"),
        ([sent(), sent(2, dci_mcs=QPSK)], {"nr": {"same_size_retransmissions": True}}, "same_size"),
        ([sent(harq=8)], {"nr": {"harq_processes": 8}}, "no process 8"),
        ([pair(0, 1)], {"nr": {"max_grants": 1}}, "2 grants, and the cell allows 1"),
        ([pair(0, 12)], {"nr": {"dmrs_ports": 12}}, "the cell has 12"),
        ([pair(3, 3)], {}, "shares a DMRS port"),
        ([pair(0, common=common() | {"dmrs_ports": [0]})], {}, "common block shares a DMRS port"),
        (
            [pair(0, common=common() | {"layers": 2, "tb_bits": 3104, "dmrs_ports": [1, 2]})],
            {},
            "for 2 layers",
        ),
        ([sent(dmrs_ports=[])], {}, "for 1 layers"),
        ([[]], {"answers": {0: dropped("expired")}}, "holds no transport block"),
        ([sent(), []], {"answers": {1: dropped("max_transmissions")}}, "does not hold"),
        ([*map(sent, (1, 2, 3, 4)), []], {}, "not listed as dropped"),
    ],
)
def test_a_grant_that_no_gnb_could_send_ends_the_run(plans, options, words):
    with pytest.raises(ContractError, match=f"slot {len(plans) - 1} .*{words}"):
        run(plans, private_bits=(0.1, 2), **options)
