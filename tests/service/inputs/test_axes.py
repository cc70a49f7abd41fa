import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blindbeam.errors import Invalid, TooLarge
from blindbeam.inputs import decode_upload
from blindbeam.phy.cell import Cell
from tests.service.inputs.bodies import H, json_text, mat5, npy, npz, pairs, read

IDS = ["a", "b", "c"]
BATCH = np.stack([H, 2 * H, 3j * H])


def read_batch(body, ids=IDS, antennas=32, **hints):
    return decode_upload(body, None).soundings(Cell(antennas=antennas), ids, **hints)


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
        ((64, 14, 32), {}, "several OFDM symbols, send one symbol.*several UE ports, choose one with `port`"),
        ((64, 14, 32), {"port": 0}, "name its axes"),
        ((64, 14, 32), {"axes": "pilot,symbol,antenna"}, "14 symbols; send one symbol"),
        ((64, 32, 2), {"axes": "pilot,antenna,port"}, "2 UE ports; choose one"),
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
