"""MATLAB's level 5 files (`save -v6` and `-v7`).

SciPy's reader is not used: it inflates without a bound, allocates what a header claims, and can crash the
process on damaged bytes. Here, only each variable's header is inflated until one has been chosen.
Structs and cells have no directory, so they are inflated, within one budget, if no plain variable will do.
"""

import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from blindbeam.errors import Invalid, TooLarge
from blindbeam.inputs.limits import MAX_BODY_BYTES, MAX_VARIABLES, Array, check_claim
from blindbeam.inputs.variables import Variable, choose, joined, offers

_FILE_HEADER_BYTES = 128
_MATRIX_HEADER_BYTES = 1024
_MATRIX, _COMPRESSED = 14, 15
_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
_OTHER_CLASSES = {1: "cell", 2: "struct", 4: "text", 5: "sparse"}
_OPAQUE = 17
_MAX_DEPTH = 4
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


class _Element(NamedTuple):
    type: int
    payload: memoryview
    end: int


class _Matrix(NamedTuple):
    variable: Variable
    dtype: str
    data_offset: int
    element: _Element


def read_mat5(data: bytes, variable: str | None) -> Array:
    """The sounding in a level 5 file, with its axes as MATLAB shows them."""
    order = "<" if data[126:128] == b"IM" else ">"
    try:
        matrices = [_header(element, order) for element in _top_level(memoryview(data), order)]
        if not offers([matrix.variable for matrix in matrices], variable):
            matrices += _nested(matrices, variable, order)
        chosen = choose([matrix.variable for matrix in matrices], variable)
        return joined([_values(matrices[index], order) for index in chosen])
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


def _nested(matrices: list[_Matrix], wanted: str | None, order: str) -> list[_Matrix]:
    """All that the structs and cells hold, named as in MATLAB: `srs.H`, `runs(2).H`, `c{1}`."""
    found: list[_Matrix] = []
    budget = MAX_BODY_BYTES
    level = [matrix for matrix in matrices if wanted is None or wanted.startswith(matrix.variable.name)]
    for _ in range(_MAX_DEPTH):
        known = len(found)
        for matrix in level:
            if matrix.variable.kind not in ("struct", "cell"):
                continue
            if matrix.element.type == _COMPRESSED:
                data = _contents(matrix.element, budget + 1)
                budget -= len(data)
            else:
                data = matrix.element.payload
            for member in _members(matrix, data, order) if budget >= 0 else ():
                found.append(member)
                if len(found) > MAX_VARIABLES:
                    break
            if budget < 0 or len(found) > MAX_VARIABLES:
                raise TooLarge(
                    f"the structs and cells of the .mat file hold more than {MAX_BODY_BYTES} bytes or "
                    f"{MAX_VARIABLES} variables; save the sounding alone"
                )
        level = found[known:]
    return found


def _members(matrix: _Matrix, data: memoryview, order: str) -> Iterator[_Matrix]:
    name, shape, kind = matrix.variable
    offset, count = matrix.data_offset, math.prod(shape)
    names: Iterable[str] = (f"{name}{{{index + 1}}}" for index in range(count))
    if kind == "struct":
        width_element = _element(data, offset, order)
        (width,) = struct.unpack_from(order + "i", width_element.payload)
        _, table, offset = _element(data, width_element.end, order)
        fields = [
            bytes(table[at : at + min(width, 64)]).partition(b"\0")[0].decode("latin-1")
            for at in range(0, len(table), max(width, 1))[: MAX_VARIABLES + 1]
        ]
        owners = (f"{name}({index + 1})" if count > 1 else name for index in range(count if fields else 0))
        names = (f"{owner}.{field}" for owner in owners for field in fields)
    for member_name in names:
        element = _element(data, offset, order)
        if element.type != _MATRIX:
            raise _damaged(f"{member_name[:64]!r} is not a variable")
        offset = element.end
        if not element.payload:
            yield _Matrix(Variable(member_name, (), "empty"), "", 0, element)
        else:
            member = _header(element, order)
            yield member._replace(variable=member.variable._replace(name=member_name))


def _header(element: _Element, order: str) -> _Matrix:
    data = _contents(element, _MATRIX_HEADER_BYTES)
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
    return _Matrix(variable, _CLASSES.get(matlab_class, ""), name.end, element)


def _values(matrix: _Matrix, order: str) -> Array:
    name, shape, kind = matrix.variable
    check_claim(shape, is_complex=kind == "complex", what=f"the variable {name[:64]!r}")
    count = math.prod(shape)
    data = _contents(matrix.element, min(16 * count, MAX_BODY_BYTES) + 2 * _MATRIX_HEADER_BYTES, whole=True)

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
