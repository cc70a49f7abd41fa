"""NumPy's .npy and .npz. Headers are matched, never evaluated, and nothing is unpickled."""

import functools
import io
import math
import re
import struct
import zipfile
import zlib
from typing import Any, NamedTuple

import numpy as np

from blindbeam.errors import Invalid, TooLarge
from blindbeam.inputs.limits import MAX_BODY_BYTES, MAX_VARIABLES, Array, check_claim
from blindbeam.inputs.variables import Variable, choose, joined

MAGIC = b"\x93NUMPY"
_MAX_HEADER_BYTES = 1024
_DESCR = re.compile(rb"""['"]descr['"]\s*:\s*(?:['"]([^'"]*)['"]|(\[[^\]]*\]))""")
_ORDER = re.compile(rb"""['"]fortran_order['"]\s*:\s*(True|False)""")
_SHAPE = re.compile(rb"""['"]shape['"]\s*:\s*\(((?:\s*\d{1,30}L?\s*,)*(?:\s*\d{1,30}L?)?)\s*\)""")
_NUMERIC = re.compile(rb"[<>|=]?(?:c8|c16|f[248]|[iu][1248])")
_RECORD = re.compile(rb"\[\('(?:r|re|real|i)','([<>|][fi]\d)'\),\('(?:i|im|imag|q)','\1'\)\]", re.IGNORECASE)
# What zipfile raises on a damaged or encrypted archive.
_ZIP_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    EOFError,
    ValueError,
    RuntimeError,
    OverflowError,
    OSError,
)


class _Header(NamedTuple):
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    fortran: bool
    data_bytes: int


def read_npy(data: bytes, what: str = "the .npy array") -> Array:
    """A read-only view of the array in `data`."""
    start = _data_offset(data, what)
    header = _checked_header(data[:start], what)
    if len(data) - start != header.data_bytes:
        raise Invalid(
            f"{what} has {len(data) - start} bytes of data, but {header.dtype} of shape {list(header.shape)} "
            f"takes {header.data_bytes}; send one whole array (with curl, use --data-binary, not -d)"
        )
    array = np.ndarray(header.shape, header.dtype, data, start, order="F" if header.fortran else "C")
    if header.dtype.names:
        return np.stack([array["real"], array["imag"]], axis=-1)
    return array


def read_npz(data: bytes, variable: str | None) -> Array:
    """The sounding in an archive. Of the other members, only the headers are inflated."""
    if data.count(b"PK\x01\x02") > MAX_VARIABLES:  # zipfile builds an object for each directory entry
        raise TooLarge(f"the .npz file holds more than {MAX_VARIABLES} arrays; send the sounding alone")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            if sum(member.compress_size for member in members) > len(data):
                raise zipfile.BadZipFile("its members overlap or run past its end")
            chosen = choose([_describe(archive, member) for member in members], variable)
            return joined([_read_member(archive, members[index]) for index in chosen])
    except _ZIP_ERRORS as error:
        raise Invalid(
            f"the .npz file is damaged ({str(error)[:100]}); with curl, use --data-binary, not -d"
        ) from None


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    what = f"the array {_name(member)[:64]!r}"
    with archive.open(member) as stream:
        start = stream.read(12)
        head = start + stream.read(_data_offset(start, what) - len(start))
        size = min(_checked_header(head, what).data_bytes, MAX_BODY_BYTES)
        return read_npy(head + stream.read(size + 1), what)


def _name(member: zipfile.ZipInfo) -> str:
    return member.filename.removesuffix(".npy")


def _describe(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Variable:
    # zipfile does not bound what one read of bzip2 or LZMA inflates to.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise Invalid(
            "the .npz file must be stored or deflated, as numpy.savez and savez_compressed write it"
        )
    with archive.open(member) as stream:
        head = stream.read(_MAX_HEADER_BYTES)
    try:
        header = _parse_header(head[: _data_offset(head, "")], "")
    except Invalid:
        return Variable(_name(member), (), "not numeric" if head.startswith(MAGIC) else "not a .npy array")
    is_complex = header.dtype.kind == "c" or header.dtype.names is not None
    return Variable(_name(member), header.shape, "complex" if is_complex else "real")


def _data_offset(data: bytes, what: str) -> int:
    if len(data) < 12 or not data.startswith(MAGIC):
        raise Invalid(f"{what} does not begin with a .npy header; write it with numpy.save, not tobytes")
    if not 1 <= data[6] <= 3:
        raise Invalid(f"{what} has .npy version {data[6]}; versions 1 to 3 are read")
    end = 10 if data[6] == 1 else 12
    offset = end + int.from_bytes(data[8:end], "little")
    if not 12 <= offset <= _MAX_HEADER_BYTES:
        raise Invalid(f"{what} claims a header of {offset} bytes; write it with numpy.save")
    return offset


@functools.lru_cache(maxsize=64)  # a client sends the same header in every slot
def _checked_header(head: bytes, what: str) -> _Header:
    header = _parse_header(head, what)
    check_claim(header.shape, is_complex=header.dtype.kind in "cV", what=what)
    return header


def _parse_header(head: bytes, what: str) -> _Header:
    descr, order, shape = _DESCR.search(head), _ORDER.search(head), _SHAPE.search(head)
    if not (descr and order and shape):
        raise Invalid(
            f"{what} has a damaged header; write it with numpy.save, and send it with --data-binary"
        )
    dtype = _dtype(descr[1] or descr[2] or b"", what)
    lengths = tuple(map(int, re.findall(rb"\d+", shape[1])))
    return _Header(dtype, lengths, order[1] == b"True", math.prod(lengths) * dtype.itemsize)


def _dtype(descr: bytes, what: str) -> np.dtype[Any]:
    if _NUMERIC.fullmatch(descr):
        return np.dtype(descr.decode())
    record = _RECORD.fullmatch(descr.replace(b" ", b""))
    if record and _NUMERIC.fullmatch(record[1]):
        return np.dtype([("real", record[1].decode()), ("imag", record[1].decode())])
    found = "pickled objects, which are never read" if descr == b"|O" else repr(descr[:64].decode("latin-1"))
    raise Invalid(f"{what} holds dtype {found}; send complex64, complex128, or I/Q pairs on a last axis of 2")
