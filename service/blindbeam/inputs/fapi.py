"""The normalised channel I/Q matrix of SCF FAPI's `SRS.indication`.

A packed header (u8 representation; u16 antennas, UE ports, blocks per PRG and PRGs) precedes I/Q pairs
ordered [port, antenna, PRG]. Samples are little-endian. The header's byte order depends on the stack that
packed it, and only one order gives a possible number of ports. The tag and length of the TLV that
carried the matrix may still precede it.
"""

import struct
from itertools import chain
from typing import NamedTuple

import numpy as np

from blindbeam.errors import Invalid
from blindbeam.inputs.limits import Array, check_claim

AXES = "port,antenna,pilot"
_HEADER_BYTES = 9
_MAX_PADDING_BYTES = 3  # a TLV's value is padded to a multiple of four bytes
_TLV_HEADS = [struct.Struct(order + fields) for fields in ("HI", "HH", "II") for order in "<>"]
_OFFSET_TLV_BYTES = 10
_MAX_PORTS = 255  # so that a count with its bytes swapped is out of range
_MAX_PRG_SIZE = 275


class _Header(NamedTuple):
    representation: int
    antennas: int
    ports: int
    prg_size: int
    prgs: int

    @property
    def length(self) -> int:
        return _HEADER_BYTES + self.ports * self.antennas * self.prgs * 2 * (self.representation + 1)


def is_fapi(data: bytes) -> bool:
    """Whether `data` has just the length that a FAPI header, or a TLV with one, would give it."""
    return _start(data) is not None


def read_fapi(data: bytes) -> tuple[Array, int]:
    """The samples, [ports, antennas, PRGs, 2], and the PRG size in resource blocks."""
    start = _start(data)
    header = _header(data, start or 0)
    if start is None and len(data) <= _OFFSET_TLV_BYTES:
        raise Invalid(
            f"the body has {len(data)} bytes, too few for a FAPI matrix. Aerial's report TLV holds only an "
            "offset into the NVIPC data buffer; send the matrix that lies there"
        )
    if header is None:
        raise Invalid(
            "the body does not begin with the 9-byte header of a FAPI normalised I/Q matrix "
            "(representation 0 or 1, then antennas, ports, PRG size and PRGs); "
            "send the report TLV's value, and nothing else of the SRS.indication"
        )
    if start is None:
        raise Invalid(
            f"the FAPI header gives {header.ports} ports, {header.antennas} antennas and {header.prgs} PRGs "
            f"in representation {header.representation}, which take {header.length} bytes, "
            f"but the body has {len(data)}; send one whole report, with or without its TLV's tag and length"
        )
    if not 1 <= header.prg_size <= _MAX_PRG_SIZE:
        raise Invalid(
            f"the FAPI header gives a PRG size of {header.prg_size}; it must be 1 to {_MAX_PRG_SIZE}"
        )
    shape = (header.ports, header.antennas, header.prgs, 2)
    check_claim(shape, is_complex=False, what="the FAPI matrix")
    dtype = "<i2" if header.representation else "i1"
    return np.ndarray(shape, dtype, data, start + _HEADER_BYTES), header.prg_size


def _start(data: bytes) -> int | None:
    """Where a whole matrix begins: at once, or after a tag and a length that fits."""

    def fills(start: int, length: int) -> bool:
        return 0 <= len(data) - start - length <= _MAX_PADDING_BYTES

    tagged = (
        head.size
        for head in _TLV_HEADS
        if len(data) > head.size and fills(head.size, head.unpack_from(data)[1])
    )
    for start in chain([0], tagged):
        if (header := _header(data, start)) and fills(start, header.length):
            return start
    return None


def _header(data: bytes, start: int) -> _Header | None:
    if len(data) < start + _HEADER_BYTES or data[start] > 1:
        return None
    headers = (_Header(*struct.unpack_from(order + "BHHHH", data, start)) for order in "<>")
    return next((header for header in headers if 1 <= header.ports <= _MAX_PORTS), None)
