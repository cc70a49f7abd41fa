"""Array types, and their forms on the wire."""

import io
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Complex: TypeAlias = NDArray[np.complex128]
Real: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]

NPY = "application/x-npy"


def to_npy(array: ArrayLike) -> bytes:
    """The bytes of a .npy file that holds the array."""
    buffer = io.BytesIO()
    np.save(buffer, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()


def from_npy(body: bytes) -> Complex:
    """The complex array in the bytes of a .npy file."""
    return np.asarray(np.load(io.BytesIO(body), allow_pickle=False), dtype=np.complex128)


def to_parts(array: ArrayLike) -> dict[str, Any]:
    """A complex array as JSON's `{"real": ..., "imag": ...}`."""
    values = np.asarray(array, dtype=np.complex128)
    return {"real": values.real.tolist(), "imag": values.imag.tolist()}


def from_parts(parts: Mapping[str, Any]) -> Complex:
    """The complex array in JSON's `{"real": ..., "imag": ...}`."""
    values = np.array(parts["real"], dtype=np.complex128)
    values.imag = parts["imag"]
    return values
