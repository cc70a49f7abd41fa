"""Complex numbers from real and imaginary parts, wherever a tool keeps them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from blindbeam.errors import Invalid
from blindbeam.inputs.limits import Array

_IMAGINARY_FOR = {"real": ("imag", "imaginary", "img"), "re": ("im",), "r": ("i",), "i": ("q",)}
_WORD_OF_REAL = re.compile(r"real|re|(?<![a-z])[ri](?![a-z])|[ri]$", re.IGNORECASE)


def has_parts_last(shape: Sequence[int]) -> bool:
    """Whether a real array of this shape can be a sounding with I/Q pairs on its last axis longer than 1."""
    lengths = [length for length in shape if length > 1]
    return len(lengths) >= 3 and lengths[-1] == 2


def has_parts_first(shape: Sequence[int]) -> bool:
    """Whether it can be a sounding's real part, followed by its imaginary part."""
    return sum(length > 1 for length in shape) >= 3 and shape[0] == 2


def from_parts_last(array: Array) -> Array:
    """The complex array of one for which `has_parts_last` holds."""
    last = max(axis for axis, length in enumerate(array.shape) if length > 1)
    single = _fits_single(array)
    with np.errstate(invalid="ignore"):  # NaN is reported later, with its place
        pairs = np.ascontiguousarray(array.reshape(array.shape[: last + 1]), "f4" if single else "f8")
    return pairs.view(np.complex64 if single else np.complex128)[..., 0]


def from_parts_first(array: Array) -> Array:
    """The complex array of one for which `has_parts_first` holds."""
    return from_parts(array[0], array[1])


def from_parts(real: Array, imag: Array) -> Array:
    """The complex array of two real ones of one shape."""
    array = np.empty(real.shape, np.complex64 if _fits_single(real) & _fits_single(imag) else np.complex128)
    with np.errstate(invalid="ignore"):
        array.real, array.imag = real, imag
    return array


def from_records(array: Array) -> Array:
    """The complex array of one whose records hold the two parts. Any other array is returned as it is."""
    names = part_names(array.dtype)
    return from_parts(array[names[0]], array[names[1]]) if names else array


def part_names(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The fields of a record that hold a real and an imaginary part."""
    names = dtype.names or ()
    if len(names) != 2 or dtype.itemsize > 16 or any(dtype[name].kind not in "fi" for name in names):
        return None
    real, imag = names
    return next((pair for pair in ((real, imag), (imag, real)) if pair[1] in imaginary_names(pair[0])), None)


def imaginary_names(real_name: str) -> set[str]:
    """What the imaginary part may be called beside a real part of this name: `H_im` for `H_re`."""
    names = set()
    for match in _WORD_OF_REAL.finditer(real_name[-64:]):
        start, end = (max(len(real_name) - 64, 0) + at for at in match.span())
        for word in _IMAGINARY_FOR.get(match[0].lower(), ()):
            names |= {
                real_name[:start] + cased + real_name[end:] for cased in (word, word.title(), word.upper())
            }
    return names


def _fits_single(parts: Array) -> bool:
    if parts.dtype.kind == "u":
        raise Invalid(f"the I/Q pairs are unsigned ({parts.dtype.name}); send signed integers or floats")
    return bool(np.can_cast(parts.dtype, np.float32))
