"""Every stored record begins with a 4-byte kind and its format version, a little-endian u32."""

import struct

HEADER = struct.Struct("<4sI")


class RecordError(ValueError):
    """A stored record is damaged, or comes from a release with another format."""


def version_of(record: bytes, kind: bytes, newest: int) -> int:
    if len(record) < HEADER.size or not record.startswith(kind):
        raise RecordError("it is not a blindbeam record of that kind")
    version: int = HEADER.unpack_from(record)[1]
    if not 1 <= version <= newest:
        raise RecordError(f"it has format version {version}, and this release reads up to {newest}")
    return version
