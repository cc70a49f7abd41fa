"""The normalised channel I/Q matrix of SCF FAPI's `SRS.indication`.

A packed header (u8 representation; u16 antennas, UE ports, blocks per PRG and PRGs) precedes I/Q pairs
ordered [port, antenna, PRG]. Samples are little-endian. The header's byte order depends on the stack that
packed it, and only one order gives a possible number of ports.
"""

import struct
from typing import NamedTuple

import numpy as np

from blindbeam.errors import Invalid
from blindbeam.inputs.limits import Array, check_claim

AXES = "port,antenna,pilot"
_HEADER_BYTES = 9
_MAX_PADDING_BYTES = 3  # a TLV's value is padded to a multiple of four bytes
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
    """Whether `data` has just the length that a FAPI header at its start would give it."""
    header = _header(data)
    return header is not None and 0 <= len(data) - header.length <= _MAX_PADDING_BYTES


def read_fapi(data: bytes) -> tuple[Array, int]:
    """The samples, [ports, antennas, PRGs, 2], and the PRG size in resource blocks."""
    header = _header(data)
    if header is None:
        raise Invalid(
            "the body does not begin with the 9-byte header of a FAPI normalised I/Q matrix "
            "(representation 0 or 1, then antennas, ports, PRG size and PRGs); "
            "send the report TLV's value, without its tag and length"
        )
    if not is_fapi(data):
        raise Invalid(
            f"the FAPI header gives {header.ports} ports, {header.antennas} antennas and {header.prgs} PRGs "
            f"in representation {header.representation}, which take {header.length} bytes, "
            f"but the body has {len(data)}"
        )
    if not 1 <= header.prg_size <= _MAX_PRG_SIZE:
        raise Invalid(
            f"the FAPI header gives a PRG size of {header.prg_size}; it must be 1 to {_MAX_PRG_SIZE}"
        )
    shape = (header.ports, header.antennas, header.prgs, 2)
    check_claim(shape, is_complex=False, what="the FAPI matrix")
    return np.ndarray(shape, "<i2" if header.representation else "i1", data, _HEADER_BYTES), header.prg_size


def _header(data: bytes) -> _Header | None:
    if len(data) < _HEADER_BYTES or data[0] > 1:
        return None
    headers = (_Header(*struct.unpack_from(order + "BHHHH", data)) for order in "<>")
    return next((header for header in headers if 1 <= header.ports <= _MAX_PORTS), None)
