"""Bodies that claim too much, unpack to too much, point elsewhere or are simply damaged."""

import contextlib
import io
import queue
import struct
import sys
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest

from blindbeam.errors import BlindbeamError, Invalid, TooLarge
from blindbeam.inputs import MAX_BODY_BYTES, isolation
from blindbeam.inputs.json_body import read_json
from blindbeam.inputs.mat5 import read_mat5
from tests.service.inputs import bodies
from tests.service.inputs.bodies import OCTAVE, H, hdf5, mat5, npy, npy_header, read

BOMB_BYTES = 3 * MAX_BODY_BYTES


@contextlib.contextmanager
def memory_cap(limit_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit_bytes
    finally:
        tracemalloc.stop()


def npz_bomb(shape, method=zipfile.ZIP_DEFLATED, zeros=BOMB_BYTES):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        archive.writestr("h.npy", npy_header(shape) + bytes(zeros))
    return file.getvalue()


def mat_bomb(shape, zeros=BOMB_BYTES):
    start = mat5(H=np.ones((2, 2), complex))
    header = start[128:160] + struct.pack("<ii", *shape) + start[168:176] + struct.pack("<II", 9, zeros)
    packed = zlib.compress(header + bytes(zeros), 1)
    return start[:128] + struct.pack("<II", 15, len(packed)) + packed


@pytest.mark.parametrize(
    ("make", "error"),
    [
        (lambda: npy_header((2**40, 2**40)), TooLarge),
        (lambda: npy_header((4096, 256)) + bytes(64), Invalid),
        (lambda: npy_header((-1, 32)), Invalid),
        (lambda: b"\x93NUMPY\x02\x00\xff\xff\xff\xff{", Invalid),
        (lambda: npz_bomb((BOMB_BYTES // 256, 32)), TooLarge),
        (lambda: npz_bomb((64, 32)), Invalid),
        (lambda: npz_bomb((64, 32), zipfile.ZIP_BZIP2, 2**23), Invalid),
        (lambda: mat_bomb((BOMB_BYTES // 256, 32)), TooLarge),
        (lambda: mat_bomb((64, 32), 2**23), Invalid),
        (lambda: mat_bomb((-64, -32), 2**23), Invalid),
        (lambda: mat5(**{f"v{i}": 1 for i in range(1025)}), TooLarge),
        (lambda: mat5(s={f"v{i}": 1 for i in range(1025)}), TooLarge),
        (lambda: bodies.npz(**{f"v{i}": 1 for i in range(1025)}), TooLarge),
        (lambda: b"\x01" + struct.pack("<HHHH", 65535, 255, 1, 65535), Invalid),
        (lambda: b'{"srs": [' + b"[]," * 400_000 + b"[]]}", TooLarge),
        (lambda: bytes(MAX_BODY_BYTES + 1), TooLarge),
    ],
)
def test_claims_and_bombs_are_refused_before_allocation(make, error):
    body = make()
    content_type = "application/x-fapi-srs" if body[0] == 1 else None
    with memory_cap(2 * 2**20), pytest.raises(error):
        read(body, content_type)


def test_json_with_too_many_values_is_not_parsed():
    body = b"[" + b"0," * 2_200_000 + b"0]"
    with memory_cap(2 * len(body)), pytest.raises(TooLarge):
        read_json(body)


def test_a_bomb_beside_the_chosen_variable_is_not_inflated_whole():
    body = mat5(small=H) + mat_bomb((BOMB_BYTES // 256, 32))[128:]
    with memory_cap(BOMB_BYTES):
        np.testing.assert_array_equal(read_mat5(body, None), H)
    np.testing.assert_array_equal(read(body, variable="small").samples, H)


@pytest.mark.skipif(sys.platform != "linux", reason="the child's memory is capped on Linux only")
def test_structs_are_inflated_within_one_budget():
    one = mat5(True, s={"H": np.zeros(MAX_BODY_BYTES // 8)})
    with pytest.raises(TooLarge, match="unpacks to more than 256 MiB"):
        read(one + one[128:] * 10)


def test_hdf5_claims_are_refused():
    with pytest.raises(TooLarge, match="too large"):
        read(hdf5(lambda root: root.create_dataset("h", (2**20, 2**20), "c8", compression="gzip")))
    with pytest.raises(TooLarge, match="chunks"):
        read(
            hdf5(
                lambda root: root.create_dataset("h", (64, 32), "c8", maxshape=(None, 32), chunks=(2**22, 32))
            )
        )


@pytest.mark.skipif(sys.platform != "linux", reason="the child's memory is capped on Linux only")
def test_an_hdf5_chunk_that_inflates_past_the_memory_cap():
    packer = zlib.compressobj(1)
    packed = b"".join(packer.compress(bytes(2**24)) for _ in range(20)) + packer.flush()

    def fill(root):
        dataset = root.create_dataset("h", (64, 32), "c8", chunks=(64, 32), compression="gzip")
        dataset.id.write_direct_chunk((0, 0), packed)

    with pytest.raises(Invalid, match="damaged"):
        read(hdf5(fill))


def test_hdf5_never_opens_other_files(tmp_path):
    other, raw = tmp_path / "other.h5", tmp_path / "raw.bin"
    other.write_bytes(hdf5(lambda root: root.create_dataset("h", data=H)))
    raw.write_bytes(H.tobytes())
    with h5py.File(tmp_path / "body.h5", "w") as root:
        root["external"] = h5py.ExternalLink(str(other), "h")
        root["soft"] = h5py.SoftLink("/external")
        root.create_dataset("stored", H.shape, H.dtype, external=[(str(raw), 0, H.nbytes)])
        layout = h5py.VirtualLayout(H.shape, H.dtype)
        layout[:] = h5py.VirtualSource(str(other), "h", H.shape)
        root.create_virtual_dataset("virtual", layout)
    with h5py.File(tmp_path / "body.h5") as root:  # a trusting reader gets the samples through all four
        assert all(np.array_equal(root[name], H) for name in root)

    body = (tmp_path / "body.h5").read_bytes()
    with pytest.raises(Invalid, match="no complex array") as refusal:
        read(body)
    assert str(refusal.value).count("not followed") == str(refusal.value).count("not opened") == 2
    with pytest.raises(Invalid, match="not a plain numeric array"):
        read(body, variable="stored")


def test_hdf5_groups_that_contain_themselves():
    def fill(root):
        for name in "abcdefgh":
            root[name] = root

    with pytest.raises(TooLarge, match="more than 1024 variables"):
        read(hdf5(fill))


@pytest.fixture
def own_child(monkeypatch):
    """Makes every read go to one new child, and ends that afterwards."""
    child, idle = isolation._Child(), queue.LifoQueue()
    idle.put(child)
    monkeypatch.setattr(isolation, "_idle", idle)
    yield child
    child.stop()


@pytest.mark.parametrize(
    ("fault", "message"), [("os._exit(139)", "crashed its reader"), ("sum(range(2**62))", "within 0.5 s")]
)
def test_a_reader_that_dies_or_hangs_is_replaced(monkeypatch, own_child, fault, message):
    code = f"import os, blindbeam.inputs.child as c; c._READERS['HDF5'] = lambda *_: {fault}; c.main()"
    monkeypatch.setattr(isolation, "_COMMAND", (sys.executable, "-c", code))
    monkeypatch.setattr(isolation, "TIME_LIMIT_S", 0.5)
    with pytest.raises(Invalid, match=message):
        read(bodies.mat73(H=H))
    np.testing.assert_array_equal(read(mat5(H=H)).samples, H)


def test_one_child_reads_file_after_file_and_ends_with_its_input(own_child):
    read(mat5(H=H))
    process = own_child._process
    with pytest.raises(Invalid):
        read(mat5(H=H)[:-8])
    read(bodies.mat73(H=H))
    assert own_child._process is process
    process.stdin.close()
    process.wait(30)
    np.testing.assert_array_equal(read(mat5(H=H)).samples, H)


SMALL = np.round(bodies.clean(8, 4) * 60)
SEEDS = {
    "npy": (npy(SMALL), 2000),
    "npy of pairs": (npy(bodies.pairs(SMALL, ">f4")), 2000),
    "npz": (bodies.npz(h=SMALL, f=np.arange(3)), 500),
    "npz compressed": (bodies.npz(True, h=SMALL), 500),
    "mat": (mat5(note="a", cfg={"b": 1}, H=SMALL.astype("c8")), 200),
    "mat compressed": ((OCTAVE / "v7_workspace.mat").read_bytes(), 200),
    "mat struct": (mat5(s={"c": np.array([1, "a"], object), "re": SMALL.real, "im": SMALL.imag}), 200),
    "FAPI": (bodies.fapi([SMALL]), 1000),
    "JSON": (bodies.json_text(SMALL, user_id="a").encode(), 2000),
    "JSON in UTF-16": (bodies.json_text(SMALL).encode("utf-16"), 1000),
    "mat v7.3": (bodies.mat73(H=SMALL), 100),
}


def mutated(seed, rng):
    body = bytearray(seed)
    for _ in range(rng.integers(1, 4)):
        at, length = rng.integers(len(body) + 1), rng.integers(1, 5)
        match rng.integers(6):
            case 0:
                del body[at : at + rng.choice([length, len(body)])]
            case 1:
                body[at:at] = rng.bytes(length)
            case 2:
                body[at : at + length] = bytes([rng.choice([0, 0x7F, 0xFF])]) * length
            case 3:
                body[at : at + 1] = bytes([rng.choice(list(b'[]{}(),:"\\-e09'))])
            case _:
                body[at : at + 1] = rng.bytes(1)
    return bytes(body)


@pytest.mark.parametrize("name", SEEDS)
def test_fuzz_gives_a_sound_array_or_a_refusal(name):
    seed, runs = SEEDS[name]
    rng, refusals = np.random.default_rng(0), []
    for _ in range(runs):
        try:
            samples = read(mutated(seed, rng), antennas=4).samples
        except BlindbeamError as error:
            refusals.append(error)
        else:
            assert samples.shape[-1] == 4
            assert np.isfinite(samples).all()
    assert refusals
    assert all(400 <= error.status < 500 and len(str(error).encode()) < 2000 for error in refusals)
