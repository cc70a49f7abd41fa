"""MATLAB's level 5 files (`save -v6` and `-v7`).

SciPy's reader is not used: it inflates without a bound, allocates what a header claims, and can crash the
process on damaged bytes. Here, only each variable's header is inflated until one has been chosen.
"""

import math
import struct
import zlib
from typing import NamedTuple

import numpy as np

from blindbeam.errors import Invalid, TooLarge
from blindbeam.inputs.limits import MAX_BODY_BYTES, MAX_VARIABLES, Array, check_claim
from blindbeam.inputs.variables import Variable, choose

_FILE_HEADER_BYTES = 128
_MATRIX_HEADER_BYTES = 1024
_MATRIX, _COMPRESSED = 14, 15
_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
_OTHER_CLASSES = {1: "cell", 2: "struct, whose fields are not read", 4: "text", 5: "sparse"}
_OPAQUE = 17
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


class _Element(NamedTuple):
    type: int
    payload: memoryview
    end: int


class _Matrix(NamedTuple):
    variable: Variable
    dtype: str
    data_offset: int


def read_mat5(data: bytes, variable: str | None) -> Array:
    """The sounding in a level 5 file, with its axes as MATLAB shows them."""
    order = "<" if data[126:128] == b"IM" else ">"
    try:
        elements = _top_level(memoryview(data), order)
        matrices = [_header(_contents(element, _MATRIX_HEADER_BYTES), order) for element in elements]
        index = choose([matrix.variable for matrix in matrices], variable)
        return _values(elements[index], matrices[index], order)
    except (struct.error, zlib.error) as error:
        raise _damaged(str(error)) from None


def _damaged(cause: str) -> Invalid:
    return Invalid(f"the .mat file is damaged ({cause}); with curl, use --data-binary, not -d")


def _element(data: memoryview, offset: int, order: str) -> _Element:
    kind, size = struct.unpack_from(order + "II", data, offset)
    if kind >> 16:  # up to four bytes share eight with their tag
        return _Element(kind & 0xFFFF, data[offset + 4 : offset + 4 + min(kind >> 16, 4)], offset + 8)
    if offset + 8 + size > len(data):
        raise _damaged("it ends inside a variable")
    padding = 0 if kind == _COMPRESSED else -size % 8
    return _Element(kind, data[offset + 8 : offset + 8 + size], offset + 8 + size + padding)


def _top_level(data: memoryview, order: str) -> list[_Element]:
    elements: list[_Element] = []
    offset = _FILE_HEADER_BYTES
    while offset < len(data):
        if len(elements) == MAX_VARIABLES:
            raise TooLarge(
                f"the .mat file holds more than {MAX_VARIABLES} variables; save the sounding alone"
            )
        elements.append(_element(data, offset, order))
        if elements[-1].type not in (_MATRIX, _COMPRESSED):
            raise _damaged(f"no variable starts at byte {offset}")
        offset = elements[-1].end
    return elements


def _contents(element: _Element, limit: int, *, whole: bool = False) -> memoryview:
    """The first `limit` bytes of a variable; `whole` insists on its end, where the checksum is."""
    if element.type == _MATRIX:
        return element.payload[:limit]
    inflater = zlib.decompressobj()
    contents = inflater.decompress(element.payload, 8 + limit)
    if whole and not inflater.eof:
        raise _damaged("a variable's data does not fit its shape")
    return memoryview(contents)[8:]


def _header(data: memoryview, order: str) -> _Matrix:
    flags_element = _element(data, 0, order)
    (flags,) = struct.unpack_from(order + "I", flags_element.payload)
    matlab_class = flags & 0xFF
    shape: tuple[int, ...] = ()
    offset = flags_element.end
    if matlab_class != _OPAQUE:  # objects such as nrCarrierConfig have no dimensions
        dimensions = _element(data, offset, order)
        shape = struct.unpack(f"{order}{len(dimensions.payload) // 4}i", dimensions.payload)
        offset = dimensions.end
    name = _element(data, offset, order)

    if matlab_class not in _CLASSES:
        kind = _OTHER_CLASSES.get(matlab_class, "object")
    elif flags & _LOGICAL_FLAG:
        kind = "logical"
    else:
        kind = "complex" if flags & _COMPLEX_FLAG else "real"
    variable = Variable(bytes(name.payload).decode("latin-1"), shape, kind)
    return _Matrix(variable, _CLASSES.get(matlab_class, ""), name.end)


def _values(element: _Element, matrix: _Matrix, order: str) -> Array:
    name, shape, kind = matrix.variable
    check_claim(shape, is_complex=kind == "complex", what=f"the variable {name[:64]!r}")
    count = math.prod(shape)
    data = _contents(element, min(16 * count, MAX_BODY_BYTES) + 2 * _MATRIX_HEADER_BYTES, whole=True)

    parts, offset = [], matrix.data_offset
    for _ in range(2 if kind == "complex" else 1):
        part = _element(data, offset, order)
        # MATLAB stores whole numbers in the narrowest type that holds them, whatever their class.
        if part.type not in _STORAGE or len(part.payload) != count * int(_STORAGE[part.type][1]):
            raise _damaged(f"the data of {name[:64]!r} does not fit its shape")
        parts.append(np.frombuffer(part.payload, order + _STORAGE[part.type]).reshape(shape, order="F"))
        offset = part.end
    with np.errstate(all="ignore"):  # NaN is reported later, with its place
        if kind == "real":
            return parts[0].astype(matrix.dtype)
        array = np.empty(shape, np.complex64 if matrix.dtype == "f4" else np.complex128)
        array.real, array.imag = parts
    return array
