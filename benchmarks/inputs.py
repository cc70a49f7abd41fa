"""The time from a body's bytes to a validated 128 x 32 sounding, against plain `numpy.load`.

python benchmarks/inputs.py [--json]
"""

import argparse
import functools
import io
import json
import struct
import timeit
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np
import scipy.io
from harness import report

from blindbeam.inputs import decode_upload
from blindbeam.phy import Cell

CELL = Cell()


def written(write: Callable[[io.BytesIO], object]) -> bytes:
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def bodies() -> dict[str, bytes]:
    pairs = np.random.default_rng(0).standard_normal((128, 32, 2))
    h = (pairs @ [1, 1j]).astype(np.complex64)
    gaps = h.copy()
    gaps[1::2] = gaps[:, 5] = 0
    parts = {"real": pairs[..., 0].tolist(), "imag": pairs[..., 1].tolist()}
    fapi_samples = (pairs.transpose(1, 0, 2) * 4000).astype("<i2").tobytes()

    def write_hdf5(file: io.BytesIO) -> None:
        with h5py.File(file, "w") as root:
            root["h"] = h

    return {
        ".npy": written(lambda file: np.save(file, h)),
        ".npy, transposed complex128": written(lambda file: np.save(file, h.T.astype(complex, order="C"))),
        ".npy, a comb and a dead antenna": written(lambda file: np.save(file, gaps)),
        "FAPI": struct.pack("<BHHHH", 1, 32, 1, 1, 128) + fapi_samples,
        "JSON, 17 digits": json.dumps({"user_id": "ue1", "srs": parts}).encode(),
        ".npz, compressed": written(lambda file: np.savez_compressed(file, h=h)),
        ".mat v6": written(lambda file: scipy.io.savemat(file, {"H": h})),
        ".mat v7": written(lambda file: scipy.io.savemat(file, {"H": h}, do_compression=True)),
        "HDF5 (.mat v7.3)": written(write_hdf5),
    }


def read(body: bytes) -> object:
    return decode_upload(body, None).sounding(CELL)


def best_us(call: Callable[[], object]) -> float:
    """The best of 15 batches of about 10 ms, or of 3 calls where one takes longer."""
    call()
    number = max(1, int(0.01 / timeit.timeit(call, number=1)))
    return min(timeit.repeat(call, number=number, repeat=15 if number > 1 else 3)) / number * 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    forms = bodies()
    times = {"numpy.load alone": best_us(lambda: np.load(io.BytesIO(forms[".npy"])))}
    times |= {name: best_us(functools.partial(read, body)) for name, body in forms.items()}
    rows: list[dict[str, Any]] = [
        {"body": name, "time_us": time_us, "ratio": time_us / times["numpy.load alone"]}
        for name, time_us in times.items()
    ]
    report(rows, options.json)


if __name__ == "__main__":
    main()
