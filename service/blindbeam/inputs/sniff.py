"""Telling a body's format from its first bytes."""

from collections.abc import Mapping
from typing import Literal

from blindbeam.errors import Invalid, UnknownFormat
from blindbeam.inputs import fapi, npy

Format = Literal["JSON", ".npy", ".npz", ".mat", "HDF5", "FAPI"]

MEDIA_TYPES: Mapping[str, str] = {
    "application/json": "The fields, with `srs` as real and imaginary parts",
    "application/x-npy": "A NumPy .npy array: complex, or I/Q pairs on a first or last axis of 2",
    "application/x-npz": "A NumPy .npz archive; `variable` chooses among several arrays",
    "application/x-matlab-data": "A MATLAB .mat file, v5 to v7.3; `variable` chooses among several arrays",
    "application/x-fapi-srs": "The normalised I/Q matrix of a FAPI SRS.indication",
    "application/octet-stream": "Any of these",
}
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_BEFORE_JSON = b" \t\r\n\x00\xef\xbb\xbf\xfe\xff"  # blanks and byte-order marks, in UTF-8, -16 and -32
_NEAR_MISSES = {
    b"# Created by Octave": "Octave's text format; write it with save -v7",
    b"Octave-1-": "Octave's binary format; write it with save -v7",
    b"MATLAB": "a .mat file with a damaged header; with curl, use --data-binary, not -d",
    b"--": "probably a multipart form; send the file as the body itself (with curl, --data-binary @FILE)",
    b"\x1f\x8b": "compressed with gzip; send it uncompressed, or use numpy.savez_compressed",
    b"\x80": "probably a pickle, which is never read; write the array with numpy.save",
}
_ACCEPTED = "send JSON, .npy (by numpy.save, not tobytes), .npz, .mat (v5 to v7.3) or a FAPI I/Q matrix"
_QUICK_JSON_BYTES = 2**18  # parsed within about a millisecond


def is_quick(body: bytes) -> bool:
    """Whether the body is decoded in this process. Any other waits for a child, and so needs a thread."""
    kind = _by_content(body)
    return kind in (".npy", "FAPI") or (kind in ("JSON", None) and len(body) <= _QUICK_JSON_BYTES)


def format_of(body: bytes, content_type: str | None) -> Format:
    """The body's format. The declared type only chooses the reader that will say what is wrong with it."""
    if not body:
        raise Invalid(f"the body is empty; {_ACCEPTED}")
    if found := _by_content(body):
        return found
    declared = (content_type or "no content type").lower()
    if "fapi" in declared:
        return "FAPI"
    if "json" in declared:
        return "JSON"
    for start, advice in _NEAR_MISSES.items():
        if body.startswith(start):
            raise UnknownFormat(f"the body is {advice}")
    raise UnknownFormat(
        f"the body's format is not recognised (it begins {body[:16]!r}, with {declared[:64]}); {_ACCEPTED}"
    )


def _by_content(body: bytes) -> Format | None:
    if body.startswith(npy.MAGIC):
        return ".npy"
    if body.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return ".npz"
    if body.startswith(_HDF5_MAGIC) or body.startswith(_HDF5_MAGIC, 512):
        return "HDF5"
    # A level 5 file starts with text, which tells it from FAPI samples that happen to spell its mark.
    if body.startswith((b"\x00\x01IM", b"\x01\x00MI"), 124) and min(body[:4]) > 1:
        return ".mat"
    if fapi.is_fapi(body):
        return "FAPI"
    return "JSON" if body[:1024].lstrip(_BEFORE_JSON).startswith((b"{", b"[", b"/")) else None
