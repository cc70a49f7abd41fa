import re
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blindbeam.errors import Invalid, TooLarge
from blindbeam.inputs import Arrangement, decode_upload
from blindbeam.phy.cell import Cell
from tests.service.inputs.bodies import H, fapi, json_text, mat5, npy, npz, pairs, read

IDS = ["a", "b", "c"]
BATCH = np.stack([H, 2 * H, 3j * H])


def read_batch(body, ids=IDS, antennas=32, **hints):
    return decode_upload(body, None).soundings(Cell(antennas=antennas), ids, Arrangement(**hints))


def test_a_square_matrix_follows_the_contract_and_says_so():
    reading = read(npy(H[:32]))
    np.testing.assert_array_equal(reading.samples, H[:32])
    assert "axes=pilot,antenna or axes=antenna,pilot" in reading.warnings[0]


@pytest.mark.parametrize("axes", ["antenna,pilot", "Antennas, Subcarriers", "antenna pilot"])
def test_axes_settles_a_square_matrix(axes):
    reading = read(npy(H[:32].T), axes=axes)
    np.testing.assert_array_equal(reading.samples, H[:32])
    assert reading.warnings == ()


def test_a_square_sionna_tensor_is_not_guessed():
    body = npy(H[:32].T.reshape(1, 1, 32, 1, 1, 1, 32))
    with pytest.raises(Invalid, match="ambiguous"):
        read(body)
    np.testing.assert_array_equal(read(body, axes="antenna,pilot").samples, H[:32])


def test_axes_may_name_axes_of_length_one_and_the_pairs():
    body = npy(pairs(H.reshape(64, 1, 32, 1), "i2"))
    np.testing.assert_array_equal(read(body, axes="pilot,symbol,antenna,port,iq").samples, H)


def test_port_picks_from_nr_channel_estimate():
    body = mat5(Hest=np.stack([H.conj(), H], axis=-1).reshape(64, 1, 32, 2))
    np.testing.assert_array_equal(read(body, port=1).samples, H)


@pytest.mark.parametrize(
    ("shape", "hints", "message"),
    [
        ((64, 14, 32), {}, "at most 4 ports.*several OFDM symbols, send one symbol"),
        ((64, 14, 32), {"port": 0}, "name its axes"),
        ((64, 14, 32), {"axes": "pilot,symbol,antenna"}, "14 symbols; send one symbol"),
        ((64, 32, 5), {"axes": "pilot,antenna,port"}, "5 UE ports; send at most 4, or choose one"),
        ((64, 8, 32), {}, "8 UE ports; send at most 4"),
        ((64, 2, 16), {}, "the cell's 32 antennas"),
        ((64, 2, 8, 2), {}, "columns, rows and polarisations go on one axis"),
        ((64, 2, 32, 1), {}, "nrChannelEstimate, whose axis of 2 is the symbol axis"),
        ((1, 1, 32, 1, 1, 4, 64), {}, "Sionna, whose axis of 4 is the symbol axis.*axes=antenna,port,pilot"),
        ((1, 1, 32, 2, 1, 1, 64), {}, "user axis; POST /soundings"),
        ((2, 1, 32, 1, 1, 1, 64), {}, "batch axis"),
        ((1, 32, 1, 1, 2, 64), {}, "Sionna RT, whose axis of 2 is the symbol axis"),
        ((1, 1, 32, 1, 2, 1, 32), {}, "ambiguous"),
        ((64, 32), {"hop_positions": (0, 2, 1)}, "64 pilots are not that many equal hops"),
        ((64, 32), {"hop_positions": (1, 1)}, "the same place"),
        ((3, 64, 32), {"axes": "user,pilot,antenna"}, "POST /soundings"),
        ((3, 64, 32), {"axes": "batch,pilot,antenna"}, "a batch of 3"),
        ((64, 32), {"port": 1}, "port is 1"),
        ((64, 16), {}, r"shape \[64, 16\].*the cell's 32 antennas"),
        ((32,), {}, r"send \[pilots, antennas\]"),
        ((), {}, r"send \[pilots, antennas\]"),
        ((7, 32), {}, "7 pilots; send 8 to 4096"),
        ((4097, 32), {}, "4097 pilots; send 8 to 4096"),
        ((64, 32), {"axes": "antenna,pilot"}, "64 antennas, but the cell has 32"),
        ((64, 32), {"axes": "pilot,antena"}, "unknown name 'antena'"),
        ((64, 32), {"axes": "pilot,pilot"}, "no axis twice"),
        ((64, 32), {"axes": "pilot,antenna,port"}, "names 3 axes"),
    ],
)
def test_shapes_that_cannot_be_read(shape, hints, message):
    with pytest.raises(Invalid, match=message):
        read(npy(np.ones(shape, "c8")), **hints)


def test_too_many_samples_in_one_sounding():
    with pytest.raises(TooLarge, match="send at most 524288"):
        read(npy(np.ones((2049, 256), "c8")), antennas=256)


@pytest.mark.parametrize(
    "body",
    [
        npy(BATCH),
        json_text(BATCH).encode(),
        mat5(H=BATCH.transpose(1, 2, 0)),
        npy(BATCH.transpose(2, 0, 1).reshape(1, 1, 32, 3, 1, 1, 64)),
    ],
    ids=["npy", "JSON", "users last, as in MATLAB", "Sionna"],
)
def test_batches(body):
    np.testing.assert_array_equal([reading.samples for reading in read_batch(body)], BATCH)


@pytest.mark.parametrize("array", [H, H[None]], ids=["two axes", "three axes"])
def test_a_batch_of_one(array):
    (reading,) = read_batch(npy(array), ["a"])
    np.testing.assert_array_equal(reading.samples, H)


def test_batch_refusals():
    with pytest.raises(Invalid, match="the 2 users of user_ids"):
        read_batch(npy(BATCH), IDS[:2])
    with pytest.raises(Invalid, match="ambiguous"):
        read_batch(npy(np.ones((64, 3, 3), "c8")), antennas=3)
    spoilt = BATCH.copy()
    spoilt[1, 4, 2] = np.nan
    with pytest.raises(Invalid, match=r"user 'b': .* pilot 4, antenna 2"):
        read_batch(npy(spoilt))


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    lengths=st.tuples(st.sampled_from([1, 2, 8]), st.sampled_from([8, 9, 16]), st.sampled_from([2, 8, 16])),
    order=st.permutations(range(3)),
    unit_axes=st.lists(st.integers(0, 3), max_size=4),
    dtype=st.sampled_from(["<c8", ">c8", "<c16", "<i2", ">f4"]),
    write=st.sampled_from([npy, lambda a: npy(a.T.copy().T), lambda a: npz(True, h=a), lambda a: mat5(h=a)]),
)
def test_no_arrangement_is_misread_in_silence(lengths, order, unit_axes, dtype, write):
    truth = np.random.default_rng(0).integers(1, 30000, (*lengths, 2)) @ [1, 1j]
    array = truth.transpose(order)
    names = [("user", "pilot", "antenna")[axis] for axis in order if lengths[axis] > 1]
    for axis in unit_axes:
        array = np.expand_dims(array, axis)
    body = write(array.astype(dtype) if "c" in dtype else pairs(array, dtype))
    ids = [str(user) for user in range(lengths[0])]

    named = read_batch(body, ids, lengths[2], axes=",".join(names))
    np.testing.assert_array_equal([reading.samples for reading in named], truth)
    try:
        inferred = read_batch(body, ids, lengths[2])
    except Invalid as error:
        doubts = str(error)
    else:
        doubts = "".join(inferred[0].warnings)
        assert doubts or np.array_equal([reading.samples for reading in inferred], truth)
    assert not doubts or (f"axes={','.join(names)}" in doubts and len(set(lengths)) < 3)


PORTS = np.stack([H, 1j * H[::-1], -2 * H[:, ::-1], H.conj()], axis=1)


@pytest.mark.parametrize("order", list(permutations(range(3))))
@pytest.mark.parametrize("ports", [2, 4])
@pytest.mark.parametrize("write", [npy, lambda a: mat5(H=a), lambda a: json_text(a).encode()])
def test_all_ports_are_read_in_any_order(order, ports, write):
    reading = read(write(PORTS[:, :ports].transpose(order)))
    np.testing.assert_array_equal(reading.samples, PORTS[:, :ports])
    assert (reading.warnings, reading.ports, reading.guessed_ports) == ((), ports, True)


@pytest.mark.parametrize(
    "body",
    [
        mat5(Hest=PORTS.transpose(0, 2, 1)[:, None]),
        npy(PORTS.T.reshape(1, 1, 32, 1, 4, 1, 64)),
        npy([part.T.reshape(1, 32, 1, 4, 1, 64) for part in (PORTS.real, PORTS.imag)]),
        fapi(list(PORTS.transpose(1, 0, 2))),
    ],
    ids=["nrChannelEstimate", "Sionna", "Sionna RT", "FAPI"],
)
def test_the_ports_of_known_tools_are_no_guess(body):
    reading = read(body)
    np.testing.assert_array_equal(reading.samples, PORTS)
    assert (reading.warnings, reading.guessed_ports) == ((), False)


@pytest.mark.parametrize("users", [2, 3])
@pytest.mark.parametrize("sionna", [False, True])
def test_batches_with_ports(users, sionna):
    batch = np.stack([PORTS[:, user : user + 2] for user in range(users)])
    sent = batch.transpose(3, 0, 2, 1).reshape(1, 1, 32, users, 2, 1, 64) if sionna else batch
    readings = read_batch(npy(sent), IDS[:users])
    np.testing.assert_array_equal([reading.samples for reading in readings], batch)
    assert readings[0].warnings == ()


def test_users_and_ports_side_by_side_are_not_guessed():
    with pytest.raises(Invalid, match="ambiguous"):
        read_batch(npy(np.ones((2, 2, 64, 32), "c8")), IDS[:2])


@pytest.mark.parametrize(
    ("array", "axes", "warning"),
    [
        (BATCH, "port,pilot,antenna", "axis of 3 .* three users"),
        (PORTS[:32, :2], "pilot,port,antenna", r"read as \[pilots, ports, antennas\]"),
        (H.T.reshape(1, 1, 32, 1, 1, 64, 1), "antenna,pilot", "Sionna's path gains"),
        (pairs(PORTS[:, :2].transpose(1, 0, 2), "f4"), "port,pilot,antenna,iq", "start `axes` with iq"),
    ],
)
def test_doubtful_shapes_are_warned_of_until_they_are_named(array, axes, warning):
    doubted, named = read(npy(array)), read(npy(array), axes=axes)
    assert re.search(warning, *doubted.warnings)
    assert named.warnings == ()
    np.testing.assert_array_equal(doubted.samples, named.samples)


def test_parts_first_with_two_ports_last():
    sent = PORTS[:, :2].transpose(0, 2, 1)
    reading = read(npy([sent.real, sent.imag]), axes="iq,pilot,antenna,port")
    np.testing.assert_array_equal(reading.samples, PORTS[:, :2])


@pytest.mark.parametrize("pilots", [64, 51])
def test_subcarrier_orders(pilots):
    for order, sent in (("descending", PORTS[:pilots][::-1]), ("fft", np.fft.ifftshift(PORTS[:pilots], 0))):
        np.testing.assert_array_equal(read(npy(sent), subcarrier_order=order).samples, PORTS[:pilots])


@pytest.mark.parametrize("positions", [(0, 2, 1, 3), (3, 0, 1, 2), (3, 1)])
def test_hops_go_to_their_places_and_gaps_are_no_fault(positions):
    hops = H.reshape(4, 16, 32)
    reading = read(npy(np.concatenate(hops[list(positions)])), axes="pilot,antenna", hop_positions=positions)
    expected = hops * np.isin(range(4), positions)[:, None, None]
    np.testing.assert_array_equal(reading.samples, expected.reshape(64, 32))
    assert reading.warnings == ()


def test_hops_cannot_spread_past_the_limits():
    with pytest.raises(TooLarge, match="hop widths"):
        read(npy(H), hop_positions=(0, 128))
    with pytest.raises(TooLarge, match="with the gaps"):
        read_batch(npy(np.ones((20, 8, 32), "c8")), list(map(str, range(20))), hop_positions=(0, 1000))
