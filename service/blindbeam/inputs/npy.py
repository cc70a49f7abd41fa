"""NumPy's .npy and .npz. Nothing is unpickled, and a header is checked before its array is read."""

import functools
import io
import math
import zipfile
from typing import Any, NamedTuple

import numpy as np

from blindbeam.errors import Invalid
from blindbeam.inputs.limits import MAX_BODY_BYTES, Array, check_claim
from blindbeam.inputs.parts import from_records
from blindbeam.inputs.variables import NUMERIC_KINDS, Variable, choose, joined, kind_of, listed

MAGIC = b"\x93NUMPY"
_MAX_HEADER_BYTES = 1024


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]


def read_npy(data: bytes, what: str = "the .npy array") -> Array:
    """A read-only view of the array in `data`."""
    start = data.find(b"\n", 12, _MAX_HEADER_BYTES) + 1  # A header ends in its only line feed.
    shape, fortran_order, dtype = _checked_header(data[:start], what)
    if len(data) - start != (size := math.prod(shape) * dtype.itemsize):
        raise Invalid(
            f"{what} has {len(data) - start} bytes of data, but {dtype} of shape {list(shape)} "
            f"takes {size}; send one whole array (with curl, use --data-binary, not -d)"
        )
    return from_records(np.ndarray(shape, dtype, data, start, order="F" if fortran_order else "C"))


def read_npz(data: bytes, wanted: str | None) -> Array:
    """The sounding in an archive. Of the other members, only the headers are inflated."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:

        def read(member: str, size: int) -> bytes:
            with archive.open(member) as stream:
                return stream.read(size)

        members = listed(archive.namelist())
        variables = [_describe(name.removesuffix(".npy"), read(name, _MAX_HEADER_BYTES)) for name in members]
        return joined(
            [
                read_npy(read(members[index], _MAX_HEADER_BYTES + MAX_BODY_BYTES), variables[index].title)
                for index in choose(variables, wanted)
            ]
        )


def _describe(name: str, head: bytes) -> Variable:
    header = _header(head)
    return Variable(name, header.shape, kind_of(header.dtype)) if header else Variable(name, (), "not .npy")


@functools.lru_cache(maxsize=64)  # A client sends the same header in every slot.
def _checked_header(head: bytes, what: str) -> _Header:
    if not (header := _header(head)):
        raise Invalid(
            f"{what} has a damaged header; write it with numpy.save, and send it with --data-binary"
        )
    shape, _, dtype = header
    if kind_of(dtype) not in NUMERIC_KINDS:
        found = "pickled objects, which are never read" if dtype.hasobject else f"dtype {dtype.str!r}"
        raise Invalid(f"{what} holds {found}; send complex64, complex128, or I/Q pairs on a last axis of 2")
    check_claim(shape, is_complex=kind_of(dtype) != "real", what=what)
    return header


def _header(head: bytes) -> _Header | None:
    stream = io.BytesIO(head)
    try:
        major, _ = np.lib.format.read_magic(stream)
        read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, fortran_order, dtype = read(stream)
    except Exception:  # A header is a Python literal, and parsing one can fail in many ways.
        return None
    return _Header(tuple(map(int, shape)), fortran_order, dtype)
