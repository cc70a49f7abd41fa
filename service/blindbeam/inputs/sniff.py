"""Telling a body's format from its first bytes and its content type."""

from collections.abc import Mapping
from typing import Literal

from blindbeam.errors import Invalid, UnknownFormat
from blindbeam.inputs import fapi, npy
from blindbeam.inputs.text import encoding_of

Format = Literal["json", "npy", "npz", "mat5", "hdf5", "fapi"]

MEDIA_TYPES: Mapping[str, str] = {
    "application/json": "The fields, with `srs` as real and imaginary parts",
    "application/x-npy": "A NumPy .npy array: complex, or I/Q pairs on a first or last axis of 2",
    "application/x-npz": "A NumPy .npz archive; `variable` chooses among several arrays",
    "application/x-matlab-data": "A MATLAB .mat file, v5 to v7.3; `variable` chooses among several arrays",
    "application/x-fapi-srs": "The normalised I/Q matrix of a FAPI SRS.indication",
    "application/octet-stream": "Any of these, recognised by content",
}
_DECLARED: dict[str, Format] = {
    "application/json": "json",
    "text/json": "json",
    "application/x-npy": "npy",
    "application/npy": "npy",
    "application/x-numpy": "npy",
    "application/x-npz": "npz",
    "application/zip": "npz",
    "application/x-zip-compressed": "npz",
    "application/x-matlab-data": "mat5",
    "application/x-matlab": "mat5",
    "application/matlab-mat": "mat5",
    "application/x-hdf5": "hdf5",
    "application/x-hdf": "hdf5",
    "application/x-fapi-srs": "fapi",
}
_GENERIC = frozenset(
    (
        "",
        "*/*",
        "application/octet-stream",
        "binary/octet-stream",
        "application/x-www-form-urlencoded",
        "text/plain",
    )
)
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_NEAR_MISSES = (
    (b"# Created by Octave", "Octave's text format; write it with save -v7"),
    (b"Octave-1-", "Octave's binary format; write it with save -v7"),
    (b"\x1f\x8b", "compressed with gzip; send it uncompressed, or use numpy.savez_compressed"),
    (b"\x80", "probably a pickle, which is never read; write the array with numpy.save"),
)
_ACCEPTED = "send JSON, .npy, .npz, .mat (v5 to v7.3) or a FAPI I/Q matrix"
_QUICK_BYTES = 2**18


def is_quick(body: bytes) -> bool:
    """Whether decoding takes about a millisecond at most, and so needs no thread."""
    return len(body) <= _QUICK_BYTES and _by_magic(body) in ("npy", None)


def format_of(body: bytes, content_type: str | None) -> Format:
    """The body's format. A file's own signature outranks the declared type, since it cannot be a guess."""
    media_type = (content_type or "").partition(";")[0].strip().lower()
    declared = _DECLARED.get(media_type, "json" if media_type.endswith("+json") else None)
    if declared is None and media_type not in _GENERIC:
        form = " as the body itself (with curl, --data-binary @FILE)" if "multipart" in media_type else ""
        raise UnknownFormat(
            f"the content type {media_type[:64]!r} is not read; {_ACCEPTED}{form}, "
            f"as one of {', '.join(MEDIA_TYPES)}"
        )
    if not body:
        raise Invalid(f"the body is empty; {_ACCEPTED}")
    if found := _by_magic(body):
        return found
    if declared == "fapi" or (fapi.is_fapi(body) and not (declared == "json" and _opens_json(body))):
        return "fapi"
    if declared == "json" or _opens_json(body):
        return "json"
    for start, advice in _NEAR_MISSES:
        if body.startswith(start):
            raise UnknownFormat(f"the body is {advice}")
    if body.startswith(b"MATLAB"):
        raise Invalid("the .mat file has a damaged header; with curl, use --data-binary, not -d")
    if declared:
        raise Invalid(
            f"the body is declared as {media_type} but lacks that format's header; "
            "write it with numpy.save, numpy.savez or MATLAB's save -v7"
        )
    raise UnknownFormat(f"the body's format is not recognised (it begins {body[:16]!r}); {_ACCEPTED}")


def _opens_json(body: bytes) -> bool:
    return (
        body[:1024].decode(encoding_of(body), "replace").lstrip("\ufeff \t\r\n").startswith(("{", "[", "/"))
    )


def _by_magic(body: bytes) -> Format | None:
    if body.startswith(npy.MAGIC):
        return "npy"
    if body.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if body.startswith(_HDF5_MAGIC) or body.startswith(_HDF5_MAGIC, 512):
        return "hdf5"
    # A level 5 file starts with text, which tells it from FAPI samples that happen to spell its mark.
    if body.startswith((b"\x00\x01IM", b"\x01\x00MI"), 124) and min(body[:4]) > 1:
        return "mat5"
    return None
