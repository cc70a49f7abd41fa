"""MATLAB v7.3 and other HDF5 files. The library trusts the file, so only `child.py` calls this."""

import io
import math
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from blindbeam.errors import TooLarge
from blindbeam.inputs.limits import MAX_BODY_BYTES, MAX_DEPTH, Array
from blindbeam.inputs.parts import from_records
from blindbeam.inputs.variables import NUMERIC_CLASSES, Variable, choose, joined, kind_of, listed


def read_hdf5(data: bytes, wanted: str | None) -> Array:
    """The sounding in the file, with its axes as the program that wrote it shows them."""
    with h5py.File(io.BytesIO(data), "r") as root:
        found = listed(_walk(root, "", 0))
        chosen = choose([variable for variable, _ in found], wanted)
        return joined([_values(*found[index]) for index in chosen])


def _values(variable: Variable, dataset: Any) -> Array:
    if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > MAX_BODY_BYTES:
        raise TooLarge(f"{variable.title} is stored in chunks of more than {MAX_BODY_BYTES} bytes")
    array = from_records(np.asarray(dataset[()]))
    return array.T if _is_column_major(dataset) else array


def _walk(group: Any, prefix: str, depth: int) -> Iterator[tuple[Variable, Any]]:
    """Every variable that lies in the file itself. Links are listed but never opened."""
    for key in group:
        name = prefix + str(key)
        if name.startswith("#"):  # MATLAB's own bookkeeping
            continue
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            yield Variable(name, (), "a link, which is not followed"), None
            continue
        if key == "type" and "OCTAVE_NEW_FORMAT" in group.attrs:
            continue
        if key == "value" and "OCTAVE_NEW_FORMAT" in group.attrs:
            name = prefix[:-1]
        node = group[key]
        if isinstance(node, h5py.Dataset):
            shape = tuple(node.shape or ())
            yield Variable(name, shape[::-1] if _is_column_major(node) else shape, _kind(node)), node
        elif isinstance(node, h5py.Group) and depth < MAX_DEPTH and "MATLAB_sparse" not in node.attrs:
            if "OCTAVE_NEW_FORMAT" not in node.attrs:
                yield Variable(name, (), "struct or group"), None
            yield from _walk(node, name + ".", depth + 1)


def _is_column_major(dataset: Any) -> bool:
    return "MATLAB_class" in dataset.attrs or "OCTAVE_NEW_FORMAT" in dataset.parent.attrs


def _kind(dataset: Any) -> str:
    if dataset.is_virtual or dataset.external:
        return "stored in other files, which are not opened"
    matlab_class = dataset.attrs.get("MATLAB_class", "double")
    matlab_class = matlab_class.decode("latin-1") if isinstance(matlab_class, bytes) else str(matlab_class)
    if not matlab_class.startswith(NUMERIC_CLASSES):
        return matlab_class[:32]
    if "MATLAB_empty" in dataset.attrs or dataset.shape is None:
        return "empty"
    return kind_of(dataset.dtype)
