"""From a request's bytes to validated soundings."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from blindbeam.errors import Invalid, TooLarge
from blindbeam.inputs import fapi
from blindbeam.inputs.axes import layout_of
from blindbeam.inputs.hdf5 import read_hdf5
from blindbeam.inputs.json_body import read_json
from blindbeam.inputs.limits import MAX_BODY_BYTES, Array
from blindbeam.inputs.mat5 import read_mat5
from blindbeam.inputs.npy import read_npy, read_npz
from blindbeam.inputs.screening import screen
from blindbeam.inputs.sniff import format_of
from blindbeam.phy.cell import Cell

_CONTAINERS = {"npz": read_npz, "mat5": read_mat5, "hdf5": read_hdf5}
_MAX_AXES_CHARACTERS = 200


class Reading(NamedTuple):
    """One user's sounding, fit for the physical layer.

    Attributes:
        samples: [pilots, antennas], complex64 or complex128: finite, writable and in C order.
        warnings: What was left out or assumed.
        pilot_spacing_hz: The spacing that the format implies, if it does.
    """

    samples: Array
    warnings: tuple[str, ...]
    pilot_spacing_hz: float | None


@dataclass(slots=True)
class Upload:
    """A decoded body, whose axes have not yet been matched to a cell.

    Attributes:
        array: Complex, in the shape that was sent.
        fields: A JSON body's other fields, not validated.
        prg_size: Resource blocks per pilot, in a FAPI report.
    """

    array: Array
    fields: dict[str, Any] = field(default_factory=dict)
    prg_size: int | None = None

    def sounding(self, cell: Cell, axes: str | None = None, port: int | None = None) -> Reading:
        """The body as one user's sounding; `axes` names the axes, and `port` picks a UE port."""
        array, warnings = self._arranged(cell, 1, axes, port)
        return self._reading(array, warnings, cell)

    def soundings(
        self, cell: Cell, user_ids: Sequence[str], axes: str | None = None, port: int | None = None
    ) -> list[Reading]:
        """The body as one sounding for each of `user_ids`. One bad sounding refuses them all."""
        if not user_ids:
            raise Invalid("user_ids is empty; send one id for each sounding")
        arrays, warnings = self._arranged(cell, len(user_ids), axes, port)
        readings = []
        for user_id, array in zip(user_ids, arrays if arrays.ndim == 3 else [arrays], strict=True):
            try:
                readings.append(self._reading(array, warnings, cell))
            except Invalid as error:
                raise Invalid(f"user {user_id!r}: {error}") from None
        return readings

    def _arranged(
        self, cell: Cell, users: int, axes: str | None, port: int | None
    ) -> tuple[Array, tuple[str, ...]]:
        if self.prg_size is not None:
            if axes is not None:
                raise Invalid("a FAPI report fixes its own order of axes; leave out `axes`")
            axes = fapi.AXES
        if axes is not None and len(axes) > _MAX_AXES_CHARACTERS:
            raise Invalid("axes is too long; send one name for each axis, such as axes=antenna,pilot")
        layout = layout_of(self.array.shape, cell.antennas, users, axes, port)
        return self.array[layout.picks].transpose(layout.order), layout.warnings

    def _reading(self, array: Array, warnings: tuple[str, ...], cell: Cell) -> Reading:
        samples = np.array(array, np.complex64 if array.itemsize == 8 else np.complex128, order="C")
        spacing_hz = None if self.prg_size is None else self.prg_size * cell.rb_spacing_hz
        return Reading(samples, warnings + screen(samples), spacing_hz)


def decode_upload(body: bytes, content_type: str | None, variable: str | None = None) -> Upload:
    """Decode a body in any format; `variable` chooses among the arrays of a .npz or .mat file."""
    if len(body) > MAX_BODY_BYTES:
        raise TooLarge(f"the body has {len(body)} bytes; send at most {MAX_BODY_BYTES}")
    kind = format_of(body, content_type)
    if kind in _CONTAINERS:
        return Upload(_as_complex(_CONTAINERS[kind](body, variable)))
    if variable is not None:
        raise Invalid(f"`variable` is for .npz and .mat files, but the body is {kind}; leave it out")
    if kind == "npy":
        return Upload(_as_complex(read_npy(body)))
    if kind == "json":
        return Upload(*read_json(body))
    pairs, prg_size = fapi.read_fapi(body)
    return Upload(_as_complex(pairs), prg_size=prg_size)


def _as_complex(array: Array) -> Array:
    if array.dtype.kind == "c":
        return array
    long_axes = [axis for axis, length in enumerate(array.shape) if length > 1]
    if len(long_axes) < 3 or array.shape[long_axes[-1]] != 2:
        raise Invalid(
            f"the array is real ({array.dtype.name}, shape {list(array.shape)}), so its imaginary part has "
            "probably been lost; send a complex [pilots, antennas] array, or I/Q pairs on a last axis of 2"
        )
    if array.dtype.kind == "u":
        raise Invalid(f"the I/Q pairs are unsigned ({array.dtype.name}); send signed integers or floats")
    pairs = array.reshape(array.shape[: long_axes[-1] + 1])
    single = np.can_cast(array.dtype, np.float32)
    with np.errstate(invalid="ignore"):  # NaN is reported later, with its place
        parts = np.ascontiguousarray(pairs, np.float32 if single else np.float64)
    return parts.view(np.complex64 if single else np.complex128)[..., 0]
